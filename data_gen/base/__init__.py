"""Utilities that every other package uses: errors, files, locks, processes, records, names and units."""

import sys

from data_gen.base.installation import MissingLibraryFinder

sys.meta_path.append(MissingLibraryFinder)

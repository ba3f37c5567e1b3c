"""Utilities that every other package uses: errors, files, locks, processes, records, names and units."""

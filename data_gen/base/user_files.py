"""Running a user's file for something that it defines."""

import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError, listing, user_code


def defined_in(source: str, what: str, default: str, accepts: Callable[[object], bool]) -> Any:
    """What `FILE.py:NAME` names. This runs the file, and lets it import its neighbours."""
    file, name = source, default
    if ":" in source:
        file, _, name = source.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file {file}. Name a {what} as FILE.py:NAME.")
    sys.path.append(str(path.resolve().parent))
    with user_code(f"in {file}"):
        namespace = runpy.run_path(str(path), run_name=f"lilan_user_{what}")
    found = {key: value for key, value in namespace.items() if accepts(value)}
    if name not in found:
        raise InputError(
            f"{file} has no {what} called '{name}' (found: {listing(found) or 'none'}). Name one as FILE.py:NAME."
        )
    return found[name]

"""Loading an object that a user's Python file defines."""

import re
import runpy
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError, listing, user_code


def defined_in(source: str, what: str, default: str, accepts: Callable[[object], bool]) -> Any:
    """Run the file of `FILE.py:NAME`, letting it import its neighbours, and return the object called NAME."""
    file, name = source, default
    if re.search(r":[^/\\]*$", source):  # The colon of a Windows drive has a path after it, not a name.
        file, _, name = source.rpartition(":")
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file {file}. Name a {what} as FILE.py:NAME.")
    sys.path.append(str(path.resolve().parent))
    if theirs := PathFinder.find_spec("data_gen", sys.path[-1:]):
        warn_if_hidden(theirs)
    with user_code(f"in {file}"):
        namespace = runpy.run_path(str(path), run_name=f"lilan_user_{what}")
    found = {key: value for key, value in namespace.items() if accepts(value)}
    if name not in found:
        raise InputError(
            f"{file} has no {what} called '{name}' (found: {listing(found) or 'none'}). Name one as FILE.py:NAME."
        )
    return found[name]


def warn_if_hidden(found: ModuleSpec) -> None:
    """Warn if our package hides a user's own module called data_gen. A folder without Python files does not count."""
    place = Path(found.origin or next(iter(found.submodule_search_locations or ()), "")).resolve()
    if place == Path(__file__).resolve().parents[1] / "__init__.py" or (place.is_dir() and not any(place.glob("*.py"))):
        return
    warnings.warn(
        f"lilan has a package called data_gen, so `import data_gen` does not give your {place}. Rename yours.",
        stacklevel=4,
    )

"""Matching the names that a user gives to the names of columns and states."""

import re
from collections.abc import Sequence

from data_gen.base.errors import InputError, listing


def find_column(names: Sequence[str], wanted: str, source: object, remedy: str) -> int:
    """Return the index of the column with exactly this name, or else with this name up to letter case and spaces."""
    for key in (str, folded):
        found = [index for index, name in enumerate(names) if key(name) == key(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{source} has {len(found)} columns that could be '{wanted}'. Rename all but one.")
    raise InputError(f"{source} has no column '{wanted}' (found: {listing(names, 12)}). {remedy}")


def matching(given: object, names: Sequence[str]) -> str | None:
    """Return the one name that equals `given`, exactly or else up to letter case, spaces and a [unit], or None."""
    alike = [name for name in names if name == given]
    if not alike:
        alike = [name for name in names if folded(name) == folded(str(given))]
    if not alike:
        alike = [name for name in names if folded(re.sub(r"\s+\[[^]]*\]$", "", name)) == folded(str(given))]
    return alike[0] if len(alike) == 1 else None


def folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", name.strip().casefold())

"""The reading of time stamps, such as 2026-03-01 12:00:00.5, as seconds."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from data_gen.base.errors import InputError
from data_gen.importers.text import is_number


def as_stamp(cell: str) -> datetime | None:
    """Return the date and time that a cell gives in ISO 8601, or None. A plain number is never one."""
    try:
        return None if is_number(cell) else datetime.fromisoformat(cell.replace("/", "-"))
    except ValueError:
        return None


def seconds_since(first: datetime, cells: Sequence[str], lines: Sequence[int], source: object) -> np.ndarray:
    """Return the seconds from `first` to each time stamp. Stamps with a time zone are compared as instants."""
    seconds = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            seconds[row] = (datetime.fromisoformat(cell.replace("/", "-")) - first).total_seconds()
        except (ValueError, TypeError):
            raise InputError(
                f"{source} line {lines[row]}: {cell[:40]!r} is no time stamp of the form {first}. Correct that cell."
            ) from None
    return seconds

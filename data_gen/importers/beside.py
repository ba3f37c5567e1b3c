"""The reading of times and arrays that an option names separately from the source."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.units import Conversions, is_unit
from data_gen.importers.arrays import describe_arrays, holds_arrays, list_arrays, named_array
from data_gen.importers.roles import row_numbers, time_unit
from data_gen.importers.series import Stored
from data_gen.importers.table import Dialect, Table
from data_gen.importers.whole import numbers_of, read_whole

MAX_TIMES = 10_000_000  # A generated grid has at most this many times (80 MB), so that a slip cannot exhaust memory.


def read_times(spec: str, dialect: Dialect, unit: str | None = None) -> np.ndarray:
    """Return the times of linspace:START:STOP:COUNT, logspace:FIRST:LAST:COUNT, a list such as 0,0.5,1, or a file.

    If the file states their unit, they are converted into `unit`.
    """
    try:
        if spaced := re.fullmatch(r"(lin|log)(?:space)?:([^:]+):([^:]+):(\d+)", spec):
            first, last, count = float(spaced[2]), float(spaced[3]), int(spaced[4])
            if not 0 < count <= MAX_TIMES or (spaced[1] == "log" and min(first, last) <= 0):
                raise InputError(
                    f"--times {spec}: give 1 to {MAX_TIMES:,} times; log takes the times, not their exponents."
                )
            return np.linspace(first, last, count) if spaced[1] == "lin" else np.geomspace(first, last, count)
        return np.array([float(cell) for cell in spec.replace(",", " ").split()])
    except InputError:
        raise
    except ValueError:
        if not Path(spec).exists() and not Path(spec.rpartition(":")[0] or spec).exists():
            raise InputError(
                f"--times {spec} is no file or array. "
                "Give a file, numbers, lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT."
            ) from None
    if stored := separate_array(spec):
        times, stated = stored.read(), stored.unit or ""
    else:
        dialect = replace(dialect, sheet=None)
        whole = read_whole(Table(Path(spec), dialect), dialect)
        index = row_numbers(whole, whole.names)
        name = next((name for column, name in enumerate(whole.names or []) if column not in index), "")
        times, stated = numbers_of(whole, index), whole.units.get(name) or time_unit(name)
    if unit and is_unit(stated):
        times = Conversions(spec).apply("the times", times, stated, unit)
    return np.atleast_1d(times.squeeze())


def separate_array(spec: str) -> Stored | None:
    """Return the array that FILE or FILE:NAME names, or None if the file is a table."""
    file, name = spec, ""
    if ":" in spec and not Path(spec).exists():
        file, _, name = spec.rpartition(":")
    if not holds_arrays(Path(file)):
        return None
    arrays = list_arrays(Path(file))
    if not name and len(arrays) != 1:
        raise InputError(f"{file} holds {describe_arrays(arrays)}. Name one as {file}:NAME.")
    return named_array(arrays, name or next(iter(arrays)), Path(file))

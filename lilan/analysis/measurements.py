"""A table of measurements: from a file, a data frame or a dict of columns."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.importers.table import Dialect, Table
from data_gen.importers.text import number
from data_gen.problems.inputs import positions
from lilan.analysis.box import FRONT_TIME, Box, known_rows, matching
from lilan.surrogate.calls import column_keys, is_table
from lilan.surrogate.surrogate import Surrogate

MAX_ROWS = 5000
OWN_COLUMNS = ("quantity", "time", "value", "sigma")
FRONT = -1  # in place of a state's number


@dataclass(frozen=True)
class Measurements:
    quantities: list[str]
    states: np.ndarray  # the number of each one's state, or FRONT
    times: np.ndarray  # NaN for a front's time
    values: np.ndarray
    sigmas: np.ndarray
    known: dict[str, np.ndarray]  # inputs
    inputs: np.ndarray  # a whole row for each measurement, in which the unknown inputs are to be filled in

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """How far each row of values lies from the measurements, in units of sigma."""
        return (values - self.values) / self.sigmas

    def misfit(self, values: np.ndarray) -> np.ndarray:
        """Chi squared, for each row of values."""
        return np.sum(self.residuals(values) ** 2, axis=-1)


@dataclass(frozen=True)
class _Columns:
    """Cells as they were given, with the words for each row's place."""

    source: str
    cells: dict[str, list[Any]]
    places: list[str]
    decimal: str = "."

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        cells = self.cells[name]
        values = np.array([number(str(cell), self.decimal) for cell in cells], float)
        if (row := first_true(needed & ~np.isfinite(values))) is not None:
            self.refuse(row, f"{name} is {str(cells[row])[:40]!r}, which is no finite number. Correct that cell")
        return np.where(needed, values, np.nan)

    def refuse(self, row: int, reason: str) -> None:
        raise InputError(f"{self.source} {self.places[row]}: {reason}.")


def read_measurements(given: Any, surrogate: Surrogate, dialect: Dialect | None = None) -> Measurements:
    is_file = isinstance(given, str | os.PathLike)
    as_given = _from_file(Path(given), dialect or Dialect()) if is_file else _from_memory(given)
    table = _named(as_given, surrogate)
    names = [*surrogate.state_names, FRONT_TIME]
    quantities = [matching(str(cell).strip(), names) or "" for cell in table.cells["quantity"]]
    if "" in quantities:
        row = quantities.index("")
        remedy = f"Give {FRONT_TIME}, or one of {listing(surrogate.state_names)}"
        table.refuse(row, f"there is no quantity '{str(table.cells['quantity'][row])[:40]}'. {remedy}")
    states = np.array([names.index(name) if name in surrogate.state_names else FRONT for name in quantities])
    if "time" not in table.cells and np.any(states != FRONT):
        raise InputError(f"{table.source} has no column 'time', which a measurement of a state needs. Add it.")
    times = table.numbers("time", states != FRONT) if "time" in table.cells else np.full(len(states), np.nan)
    choices = surrogate._metadata.choices
    if unknown := [name for name, options in choices.items() if name not in table.cells and len(options) > 1]:
        raise InputError(f"{table.source} has no column '{unknown[0]}', and a choice cannot be inferred. Add it.")
    known = {
        name: positions(name, choices[name], table.cells[name]) if name in choices else table.numbers(name)
        for name in surrogate.input_names
        if name in table.cells
    }
    inputs = known_rows(surrogate, known, len(states))
    found = Measurements(quantities, states, times, table.numbers("value"), table.numbers("sigma"), known, inputs)
    _check_ranges(found, table, surrogate)
    return found


def _check_ranges(found: Measurements, table: _Columns, surrogate: Surrogate) -> None:
    box, time = Box.of(surrogate), surrogate._metadata.scaling.time
    span = time.end - time.start
    for row in range(len(found.values)):
        if found.sigmas[row] <= 0:
            table.refuse(row, f"sigma is {found.sigmas[row]:g}. Give the standard deviation, in the value's own unit")
        if found.states[row] == FRONT and not 0 < found.values[row] <= span:
            table.refuse(
                row, f"a front at {found.values[row]:g} is outside the trained times (0, {span:g}]. Check its unit"
            )
        if found.states[row] != FRONT and not time.limits[0] <= found.times[row] <= time.limits[1]:
            limits = f"[{time.start:g}, {time.end:g}]"
            table.refuse(row, f"time = {found.times[row]:g} is outside the trained range {limits}. Remove the row")
    for name, values in found.known.items():
        if (outside := first_true(box.is_outside(name, values))) is not None:
            low, high = box.range_of(name)
            fault = f"{name} = {values[outside]:g} is outside the trained range [{low:.6g}, {high:.6g}]"
            table.refuse(outside, f"{fault}. Check its unit, or remove the row")


def _named(table: _Columns, surrogate: Surrogate) -> _Columns:
    """With the columns under our names."""
    if clash := set(OWN_COLUMNS) & set(surrogate.input_names):
        raise InputError(
            f"an input is called {listing(clash)}, as is a column of the measurements. Train with another name."
        )
    cells, unused = {}, []
    for key, column in table.cells.items():
        name = matching(key, [*OWN_COLUMNS, *surrogate.input_names])
        if name in cells:
            raise InputError(f"{table.source} has two columns that could be '{name}'. Rename one.")
        if name is not None:
            cells[name] = column
        elif key and number(str(column[0]), table.decimal) is not None:
            unused.append(key)
    for name in ("quantity", "value", "sigma"):
        if name not in cells:
            raise InputError(
                f"{table.source} has no column '{name}' (found: {listing(table.cells, 12)}). Add or rename it."
            )
    if unused:  # a known input under another name would be inferred instead
        inputs = listing(surrogate.input_names)
        warnings.warn(
            f"{table.source}: the columns {listing(unused)} name no input ({inputs}), and are ignored.", stacklevel=4
        )
    return _Columns(table.source, cells, table.places, table.decimal)


def _from_file(path: Path, dialect: Dialect) -> _Columns:
    table = Table(path.expanduser(), dialect)
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns {listing(OWN_COLUMNS)}.")
    if len(set(table.names)) < len(table.names):
        raise InputError(f"{path} has two columns of one name. Rename one.")
    lines, rows = [], []
    for block in table.blocks():
        lines += block.lines
        rows += block.cells
        _check_count(len(rows), str(path))
    cells = {name: [row[index] for row in rows] for index, name in enumerate(table.names)}
    return _Columns(str(path), cells, [f"line {line}" for line in lines], table.decimal)


def _from_memory(given: Any) -> _Columns:
    if not is_table(given):
        raise InputError(f"measurements is a {type(given).__name__}. Give a file, a data frame or a dict of columns.")
    keys = column_keys(given)
    try:
        columns = np.broadcast_arrays(*(np.atleast_1d(np.asarray(given[key], object)) for key in keys))
        (count,) = columns[0].shape
    except (ValueError, IndexError):
        raise InputError(
            "the columns of measurements differ in length. Give each one value, or one for every row."
        ) from None
    _check_count(count, "measurements")
    cells = {str(key): column.tolist() for key, column in zip(keys, columns, strict=True)}
    return _Columns("measurements", cells, [f"row {row}" for row in range(count)])


def _check_count(count: int, source: str) -> None:
    if not 0 < count <= MAX_ROWS:
        raise InputError(f"{source} has {'no' if count == 0 else 'too many'} rows. Give 1 to {MAX_ROWS} measurements.")

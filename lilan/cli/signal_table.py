"""A text table of signals, for `lilan predict`: a row for each time of each history."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column
from data_gen.importers.from_tables import TRAJECTORY_NAMES, named_like
from data_gen.importers.roles import time_by_name
from data_gen.importers.table import Dialect, Rows, Table
from data_gen.importers.text import number
from data_gen.sets.hdf5 import check_size
from lilan.cli.columns import check_unit, input_numbers, sources_of, without_unit
from lilan.saved.file import Metadata

MAX_VALUES = 100_000_000  # of the table, which is held in memory
TIME, TRAJECTORY = "time", "trajectory"


@dataclass(frozen=True)
class TableHistory:
    label: str
    line: int  # of its first row
    inputs: np.ndarray  # (n_in,), or none if they come from elsewhere
    times: np.ndarray
    signals: np.ndarray  # (T, n_signals)


def read_histories(
    path: Path, dialect: Dialect, metadata: Metadata, renamed: list[str], times: np.ndarray | None, with_inputs: bool
) -> list[TableHistory]:
    """Histories are told apart by a column such as `trajectory`, or else by their inputs. `times` replace a column."""
    table = Table(path, dialect)
    input_names = metadata.input_names if with_inputs else []
    wanted = [*input_names, *metadata.signal_names]
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns {listing([TIME, *wanted])}.")
    sources = sources_of([*metadata.input_names, *metadata.signal_names, TIME, TRAJECTORY], renamed)
    columns = [without_unit(table, name, sources[name], metadata.units) for name in wanted]
    others = [name if column not in columns else "" for column, name in enumerate(table.names)]
    time_column = _time_column(table, others, sources[TIME], metadata, has_times=times is not None)
    label_column = named_like(others, TRAJECTORY_NAMES)
    if sources[TRAJECTORY] != TRAJECTORY:
        label_column = find_column(table.names, sources[TRAJECTORY], path, "Check --column.")
    if time_column is not None:
        columns.append(time_column)
    if len(set(columns)) < len(columns):
        raise InputError(f"{path} has one column for two names. Add the other, or check --column.")

    blocks, lines, labels = [], [], []
    for rows in table.blocks():
        blocks.append(input_numbers(table, rows, columns, input_names, metadata.choices))
        lines += rows.lines
        if label_column is not None:
            labels += _labels(table, rows, label_column)
        check_size((len(lines), len(columns)), str(path), MAX_VALUES)
    values, count = np.vstack(blocks), len(input_names)
    if label_column is None:
        changes = np.append(0, np.diff(values[:, :count], axis=0).any(axis=1)).cumsum()
        labels = changes.astype(str).tolist()
    histories = []
    for label, places in _grouped(labels).items():
        histories.append(_checked(path, label, values[places], [lines[at] for at in places], input_names, times))
    return histories


def _time_column(table: Table, names: list[str], source: str, metadata: Metadata, has_times: bool) -> int | None:
    found = time_by_name(names)
    if source != TIME:
        found = find_column(names, source, table.path, "Check --column.")
    if (found is None) == (not has_times):
        remedy = "Leave out --times." if has_times else "Name it with --column time=COLUMN, or give --times."
        raise InputError(
            f"{table.path} has {'a' if has_times else 'no'} column of times (found: {listing(table.names or [], 12)}). "
            f"{remedy}"
        )
    if found is not None and source == TIME:
        check_unit(table, names[found], TIME, metadata.units)
    return found


def _labels(table: Table, rows: Rows, column: int) -> list[str]:
    """1 and 1.0 are one history."""
    plain: dict[str, str] = {}
    for line, cells in zip(rows.lines, rows.cells, strict=True):
        if (cell := cells[column]) not in plain:
            if not cell:
                raise InputError(f"{table.path} line {line} has an empty trajectory column. Fill it in.")
            value = None if cell.isdigit() else number(cell, table.decimal)
            plain[cell] = cell if value is None else repr(value).removesuffix(".0")
    return [plain[cells[column]] for cells in rows.cells]


def _grouped(labels: list[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, label in enumerate(labels):
        places.setdefault(label, []).append(place)
    return places


def _checked(
    path: Path, label: str, values: np.ndarray, lines: list[int], input_names: list[str], times: np.ndarray | None
) -> TableHistory:
    """`values` are the inputs, the signals and, unless `times` are given, the time."""
    inputs, signals = values[:, : len(input_names)], values[:, len(input_names) :]
    for name, column in zip(input_names, inputs.T, strict=True):
        if (row := first_true(column != column[0])) is not None:
            raise InputError(
                f"{path} line {lines[row]}: the input {name} changes within a history, and only signals may. "
                "Give each history a trajectory of its own."
            )
    if times is None:
        signals, times = signals[:, :-1], signals[:, -1]
        if (row := first_true(np.diff(times) < 0)) is not None:
            raise InputError(
                f"{path} line {lines[row + 1]}: the time {times[row + 1]:.10g} comes after {times[row]:.10g}. "
                "Sort the rows, or tell the histories apart by a column called trajectory."
            )
    elif len(times) != len(values):
        raise InputError(
            f"--times gives {len(times)} times, but the history at {path} line {lines[0]} has {len(values)}."
        )
    return TableHistory(label, lines[0], inputs[0], times, signals)

"""Read the histories of an analysis from a table, and pair each measurement with one of them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.base.units import Conversions
from data_gen.importers.columns import Columns, Match, from_memory, match_columns, read_blocks
from data_gen.importers.labels import TRAJECTORY_NAMES, group_rows, match_labels, named_like
from data_gen.importers.roles import time_by_name, time_unit
from data_gen.importers.table import Dialect
from data_gen.importers.text import number
from lilan.analysis.histories import TRAJECTORY, Drive, GivenHistories
from lilan.surrogate.calls import column_keys, is_table

MAX_ROWS = 1_000_000  # Every sample follows every row of a history, so a longer one would take hours.


def open_history_table(given: Any, signal_names: Sequence[str], dialect: Dialect | None = None) -> Columns:
    """Return all rows of a file, a data frame or a dict of histories."""
    if isinstance(given, Columns):
        return given
    if isinstance(given, str | os.PathLike):
        blocks, count = [], 0
        for block in read_blocks(Path(given), dialect or Dialect(), [*signal_names, "time", "t"], [TRAJECTORY]):
            blocks.append(block)
            _check_length(block.source, count := count + len(block))
        _check_length(str(given), count)
        cells: dict[str, Sequence[Any]] = {
            key: [cell for block in blocks for cell in block.cells[key]] for key in blocks[0].cells
        }
        return replace(blocks[0], cells=cells, lines=[line for block in blocks for line in block.lines])
    if not is_table(given):
        raise InputError(
            f"signals is a {type(given).__name__}. Give a file, a data frame or a dict with the columns "
            f"{listing(['time', *signal_names])}."
        )
    columns = {str(key): given[key] for key in column_keys(given)}
    if nested := [key for key, column in columns.items() if getattr(column, "ndim", 1) > 1]:
        raise InputError(
            f"signals has {columns[nested[0]].ndim} axes in '{nested[0]}', but is a table with a row for each time. "
            f"Put several histories one after another, and name them in a column '{TRAJECTORY}'."
        )
    table = from_memory("signals", columns)
    _check_length(table.source, len(table))
    return table


def read_given_histories(
    given: Any, signal_names: Sequence[str], input_names: Sequence[str], units: Mapping[str, str], same_row: bool
) -> GivenHistories:
    """Check a table of times and signals, convert it into the model's `units`, and split it by its labels."""
    if TRAJECTORY in (*input_names, *signal_names):
        raise InputError(f"an input is called {TRAJECTORY}, as is the column that names a history. Rename the input.")
    table = open_history_table(given, signal_names)
    matches = match_columns(table, [*signal_names, *input_names], units)
    spare = [header for header in table.cells if header not in {match.header for match in matches.values()}]
    if (place := time_by_name(spare)) is not None:
        matches["time"] = Match(spare[place], time_unit(spare[place]))
    if (place := named_like(spare, TRAJECTORY_NAMES)) is not None:
        matches[TRAJECTORY] = Match(spare[place])
    for name in ("time", *signal_names):
        if name not in matches:
            raise InputError(
                f"{table.source} has no column '{name}' (found: {listing(table.cells, 12)}). Add or rename it."
            )
    table, conversions = table.renamed(matches), Conversions(table.source)
    times, *signals = (table.quantities(name, units.get(name), conversions) for name in ("time", *signal_names))
    labels, codes = list[str](), np.zeros(len(table), int)
    if TRAJECTORY in matches:
        cells = np.array(table.texts(TRAJECTORY), object)
        labels, codes = group_rows([cells], times, np.array(table.lines), table.source)
    drives, values = [], np.column_stack(signals)
    for rows in np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]):
        own = times[rows]
        if (row := first_true(np.diff(own) < 0)) is not None:
            remedy = f"Sort the rows, or tell the histories apart by a column called {TRAJECTORY}"
            table.refuse(rows[row + 1], f"the time {own[row + 1]:.10g} comes after {own[row]:.10g}. {remedy}")
        if own[0] == own[-1]:
            table.refuse(rows[0], f"this history has the one time {own[0]:.10g}. Add a row for the time of its end")
        drives.append(Drive(own, values[rows]))
    unread = [name for name in input_names if name in matches]
    return GivenHistories(table.source, drives, labels, same_row, unread, conversions.remarks, conversions.cautions)


def pair_with_histories(table: Columns, spare: list[str], histories: GivenHistories) -> tuple[np.ndarray, str | None]:
    """Return the position of each measurement's history, and the header among the `spare` ones that gave it."""
    labels = histories.labels
    # Beside one history, a column such as `id` or `sample` may well number the measurements.
    place = named_like(spare, TRAJECTORY_NAMES if len(labels) > 1 else [TRAJECTORY])
    if place is None and len(labels) > 1:
        raise InputError(
            f"{histories.source} has {len(labels)} histories, and {table.source} has no column '{TRAJECTORY}'. "
            f"Add one that names each measurement's history: {listing(labels)}."
        )
    if place is None:
        return np.zeros(len(table)), None
    texts = table.texts(spare[place])
    keys = list(dict.fromkeys(texts))
    if not labels:
        if len(keys) > 1:
            raise InputError(
                f"{table.source} names {len(keys)} trajectories, and {histories.source} has no column '{TRAJECTORY}'. "
                "Add it there, or remove it from the measurements if they all have the same history."
            )
        return np.zeros(len(table)), spare[place]
    by_number = {number(label, "."): position for position, label in enumerate(labels)}
    positions = {}
    for key, found in zip(keys, match_labels(keys, labels), strict=True):
        value = number(key, table.decimal)
        positions[key] = by_number.get(value) if found is None and value is not None else found
        if positions[key] is None:
            missing = f"{histories.source} has no history '{key[:40]}' (found: {listing(labels)})"
            table.refuse(texts.index(key), f"{missing}. Correct the label")
    return np.array([positions[text] for text in texts], float), spare[place]


def check_times_in_histories(
    table: Columns, times: np.ndarray, positions: np.ndarray, histories: GivenHistories
) -> None:
    """Refuse a measurement from before its history's first time or after its last, where the signals are unknown."""
    for position, drive in enumerate(histories.drives):
        own, (first, last) = drive.snapped(times), drive.times[[0, -1]]
        if (row := first_true((positions == position) & ((own < first) | (own > last)))) is not None:
            fault = f"time = {own[row]:.10g} is outside {histories.name(position)}, from {first:.10g} to {last:.10g}"
            table.refuse(row, f"{fault}. Extend the history, or remove the row")


def _check_length(source: str, count: int) -> None:
    if not 0 < count <= MAX_ROWS:
        raise InputError(f"{source} has {'too many' if count else 'no'} rows. Give 2 to {MAX_ROWS:,} times.")

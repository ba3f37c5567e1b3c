"""The tables that `lilan predict` takes: rows of inputs, and histories with a row for each time."""

import itertools
import logging
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column
from data_gen.base.units import Conversions, converts
from data_gen.importers.columns import Columns, Match, match_columns, read_blocks
from data_gen.importers.headers import name_and_unit
from data_gen.importers.labels import (
    LABEL_NAMES,
    TRAJECTORY_NAMES,
    check_distinct,
    group_rows,
    match_labels,
    named_like,
)
from data_gen.importers.layout import is_marked
from data_gen.importers.roles import time_by_name, time_unit
from data_gen.importers.stamps import as_stamp, seconds_since
from data_gen.importers.table import Dialect
from data_gen.sets.hdf5 import check_size
from lilan.saved.file import Metadata

MAX_VALUES = 100_000_000  # A table of histories is held in memory, where this many values take 800 MB.
TIME, TRAJECTORY = "time", "trajectory"
_MISSING = re.compile(r"|[-+]?nan|n/?a", re.IGNORECASE)
log = logging.getLogger("lilan")


@dataclass(frozen=True)
class TableRows:
    """Rows of a table in the surrogate's units, with each choice as its position."""

    values: np.ndarray  # (row, name)
    lines: np.ndarray
    labels: np.ndarray | None  # the cells of the column that names the trajectories, if there is one


@dataclass(frozen=True)
class TableHistory:
    label: str
    line: int  # the line of its first row in the file
    inputs: np.ndarray  # (n_in,), or empty if the inputs come from another table
    times: np.ndarray
    signals: np.ndarray  # (T, n_signals)
    observed: np.ndarray  # the states (K, n_x) in the first rows, with no rows unless --observed asks for some


@dataclass(frozen=True)
class TableReader:
    """The reader of a surrogate's inputs, signals and times from tables."""

    metadata: Metadata
    dialect: Dialect
    headers: dict[str, str] = field(default_factory=dict)  # the column that --column chose for each name
    n_observed: int = 0  # the number of rows at the start of each history whose states are read too

    @classmethod
    def with_columns(
        cls, metadata: Metadata, dialect: Dialect, pairs: Sequence[str], n_observed: int = 0
    ) -> "TableReader":
        """Build a reader from the values of --column, which have the form NAME=COLUMN."""
        names = [*metadata.input_names, *((*metadata.signal_names, TIME, TRAJECTORY) if metadata.signal_names else ())]
        if n_observed < 0:
            raise InputError(f"--observed {n_observed} is negative. Give the number of rows whose states are known.")
        names += metadata.predicted_names if n_observed else []
        headers = {}
        for name, _, header in (pair.partition("=") for pair in pairs):
            if name not in names or not header:
                raise InputError(
                    f"--column {name}={header} names no input. Write INPUT=COLUMN, with one of {listing(names)}."
                )
            headers[name] = header
        return cls(metadata, dialect, headers, n_observed)

    def blocks(self, path: Path, names: Sequence[str], has_times: bool | None = None) -> Iterator[TableRows]:
        """Yield the columns `names` of a table, block by block.

        If `has_times` is true, the times follow as a last column. If it is false, the table must have none.
        """
        metadata, conversions = self.metadata, Conversions(str(path))
        expected = [self.headers.get(name, name) for name in names]
        if has_times is not None:
            expected += [self.headers[TIME]] if TIME in self.headers else [TIME, "t", "timestamp", "datetime"]
        marked = [name for name, options in metadata.choices.items() if any(is_marked(str(one)) for one in options)]
        labels = [self.headers.get(name, name) for name in (*marked, TRAJECTORY)]
        matches: dict[str, Match] = {}
        first_stamp = None
        # A history's states may be missing. They come after its inputs and signals.
        n_needed = len(names) - len(self._observed_names) if has_times is not None else len(names)
        for block in read_blocks(path, self.dialect, expected, labels):
            matches = matches or self._matches(block, names, has_times)
            table, columns = block.renamed(matches), []
            for place, name in enumerate([*names, TIME] if has_times else names):
                if name in metadata.choices:
                    columns.append(table.choices(name, metadata.choices[name]))
                elif n_needed <= place < len(names):
                    is_given = np.array([not _MISSING.fullmatch(cell) for cell in table.texts(name)])
                    columns.append(table.quantities(name, self._target(table, name), conversions, is_given))
                elif place == len(names) and (first_stamp := first_stamp or as_stamp(table.texts(name)[0])):
                    seconds = seconds_since(first_stamp, table.texts(name), table.lines, path)
                    columns.append(conversions.apply(name, seconds, "s", metadata.units.get(TIME)))
                else:
                    columns.append(table.quantities(name, self._target(table, name), conversions))
            is_labelled = TRAJECTORY in matches and TRAJECTORY not in names
            own = np.array(table.texts(TRAJECTORY), object) if is_labelled else None
            yield TableRows(np.column_stack(columns), np.array(table.lines), own)
        for remark in conversions.remarks:
            print(f"{path}: {remark}")
        for caution in conversions.cautions:
            log.warning(caution)

    @property
    def _observed_names(self) -> list[str]:
        return self.metadata.predicted_names if self.n_observed else []

    def whole(self, path: Path, names: Sequence[str], has_times: bool | None = None) -> TableRows:
        """Return all the rows that `blocks` yields."""
        blocks, count = [], 0
        for block in self.blocks(path, names, has_times):
            blocks.append(block)
            count += len(block.lines)
            check_size((count, block.values.shape[1]), str(path), MAX_VALUES)
        labels = [block.labels for block in blocks if block.labels is not None]
        return TableRows(
            np.vstack([block.values for block in blocks]),
            np.concatenate([block.lines for block in blocks]),
            np.concatenate(labels) if labels else None,
        )

    def histories(self, path: Path, times: np.ndarray | None, with_inputs: bool) -> tuple[list[TableHistory], bool]:
        """Return a table's histories, and whether a column labels them. `times` take the place of a column.

        Without labels, a new history starts wherever the inputs change.
        """
        input_names = self.metadata.input_names if with_inputs else []
        rows = self.whole(
            path, [*input_names, *self.metadata.signal_names, *self._observed_names], has_times=times is None
        )
        if rows.labels is None:
            codes = np.append(0, np.diff(rows.values[:, : len(input_names)], axis=0).any(axis=1)).cumsum()
            labels = list(map(str, range(codes[-1] + 1)))
        else:
            own_times = rows.values[:, -1] if times is None else None
            labels, codes = group_rows([rows.labels], own_times, rows.lines, str(path))
        places = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        histories = [
            _checked(path, label, rows.values[own], rows.lines[own], input_names, times)
            for label, own in zip(labels, places, strict=True)
        ]
        return [self._with_observed(path, one) for one in histories], rows.labels is not None

    def _with_observed(self, path: Path, history: TableHistory) -> TableHistory:
        """Move a history's states, which were read as further signals, to their own field."""
        if len(history.times) < self.n_observed:
            raise InputError(
                f"the history at {path} line {history.line} has {len(history.times)} rows, but --observed asks for "
                f"{self.n_observed}. Lower it."
            )
        signals, states = np.split(history.signals, [len(self.metadata.signal_names)], axis=1)
        return replace(history, signals=signals, observed=states[: self.n_observed])

    def _matches(self, table: Columns, names: Sequence[str], has_times: bool | None) -> dict[str, Match]:
        """Find the column of each name, of the times and of the labels."""
        headers, matches = list(table.cells), {}
        for name in (*names, *([] if has_times is None else [TIME])):
            if name in self.headers:
                header = headers[find_column(headers, self.headers[name], table.source, "Check --column.")]
                matches[name] = Match(header, time_unit(header) if name == TIME else name_and_unit(header)[1])
        # A column that --column chose may serve under its own name too.
        matches |= match_columns(table, [name for name in names if name not in matches], self.metadata.units)
        taken = {match.header for match in matches.values()}
        spare = [header for header in headers if header not in taken]
        for name in names:
            if name not in matches:
                raise InputError(
                    f"{table.source} has no column '{name}' (found: {listing(headers, 12)}). "
                    f"Rename it or pass --column {shlex.quote(name + '=' + (spare[0] if spare else 'COLUMN'))}."
                )
        if has_times is not None and TIME not in matches and (place := time_by_name(spare)) is not None:
            matches[TIME] = Match(spare[place], time_unit(spare[place]))
        if has_times is not None and has_times != (TIME in matches):
            remedy = "Name it with --column time=COLUMN, or give --times." if has_times else "Leave out --times."
            raise InputError(
                f"{table.source} has {'no' if has_times else 'a'} column of times (found: {listing(headers, 12)}). "
                f"{remedy}"
            )
        if has_times and len({match.header for match in matches.values()}) < len(matches):
            raise InputError(f"{table.source} has one column for two names. Add the other, or check --column.")
        return self._label_match(table, spare, is_history=has_times is not None) | matches

    def _label_match(self, table: Columns, spare: list[str], is_history: bool) -> dict[str, Match]:
        """Find the column of labels. A table of inputs needs one only if it is to be paired with histories."""
        headers = list(table.cells)
        if TRAJECTORY in self.headers and (is_history or self.headers[TRAJECTORY] in headers):
            chosen = find_column(headers, self.headers[TRAJECTORY], table.source, "Check --column.")
            return {TRAJECTORY: Match(headers[chosen])}
        place = named_like(spare, TRAJECTORY_NAMES if is_history else (*TRAJECTORY_NAMES, *LABEL_NAMES))
        return {} if place is None or not self.metadata.signal_names else {TRAJECTORY: Match(spare[place])}

    def _target(self, table: Columns, name: str) -> str | None:
        """Return the unit into which a column is converted, or None if it is read as it is.

        By choosing a column with --column, a user vouches for a unit that cannot be converted.
        """
        unit, target = table.units[name], self.metadata.units.get(name)
        if name in self.headers and unit and target and not converts(unit, target):
            return None
        return target


def read_histories(
    reader: TableReader, table: Path, signals: Path | None, times: np.ndarray | None
) -> list[TableHistory]:
    """Read the histories. With `signals`, one history may serve every row of inputs, or one row every history."""
    histories, are_labelled = reader.histories(signals or table, times, not signals)
    if not (signals and reader.metadata.input_names):
        return histories
    rows = reader.whole(table, reader.metadata.input_names)
    inputs = rows.values
    if len(histories) == 1:
        return [replace(histories[0], label=str(index), inputs=row) for index, row in enumerate(inputs)]
    if len(inputs) not in (1, len(histories)):
        raise InputError(
            f"{table} has {len(inputs)} rows, and {signals} {len(histories)} histories. "
            "Give one of either, or as many of both."
        )
    if len(inputs) > 1 and are_labelled and rows.labels is not None:
        inputs = inputs[_rows_by_label([one.label for one in histories], rows.labels.tolist(), table, signals)]
    return [replace(one, inputs=row) for one, row in zip(histories, itertools.cycle(inputs), strict=False)]


def _rows_by_label(keys: list[str], labels: list[str], table: Path, signals: Path) -> list[int]:
    """Return the row of inputs that belongs to each history. Tables that share no label are paired in order."""
    found = match_labels(keys, labels)
    rows = [row for row in found if row is not None]
    if len(rows) == len(keys):
        return rows
    if rows or not set(keys).isdisjoint(labels):
        check_distinct(labels, table, "Give each history one row.")
        raise InputError(
            f"{table} has no row for the history '{keys[found.index(None)]}' of {signals} (found: "
            f"{listing(labels)}). Correct the label, or remove that column to pair the rows in order."
        )
    log.warning("%s and %s have no label in common, so their rows and histories are paired in order.", table, signals)
    return list(range(len(keys)))


def _checked(
    path: Path, label: str, values: np.ndarray, lines: np.ndarray, input_names: list[str], times: np.ndarray | None
) -> TableHistory:
    """Build one history from its rows, which hold the inputs, the signals and, unless `times` are given, the time."""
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
    return TableHistory(label, int(lines[0]), inputs[0], times, signals, np.empty(0))

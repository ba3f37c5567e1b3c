"""Trajectories from text tables: one file each, or one long table with a trajectory column."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_gen.errors import InputError, listing
from data_gen.hdf5 import check_size
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options, Series, pick_column
from data_gen.importers.table import Table
from data_gen.importers.text import number
from data_gen.names import find_column

TRAJECTORY_NAMES = ("trajectory", "traj", "trajectory_id", "traj_id", "run", "run_id", "case", "sample", "id")
MAX_TEXT_BYTES = 2_000_000_000


def check_text_size(paths: Sequence[Path]) -> None:
    if sum(path.stat().st_size for path in paths if path.is_file()) > MAX_TEXT_BYTES:
        raise InputError(f"{paths[0]}: the text is larger than the limit of {MAX_TEXT_BYTES:,} bytes. Use HDF5.")


@dataclass
class Whole:
    """A table in memory. `values` has NaN where a cell is no number."""

    values: np.ndarray
    lines: list[int]
    labels: list[str]  # the text of the label column
    faults: dict[int, str]  # the first of each column but that one
    text_columns: list[int]

    def numbers(self, without: int | None = None) -> np.ndarray:
        for fault in self.faults.values():
            raise InputError(fault)
        return self.values if without is None else np.delete(self.values, without, axis=1)


def read_whole(table: Table, label_column: int | None = None) -> Whole:
    check_text_size([table.path])
    blocks, whole = [], Whole(np.empty(0), [], [], {}, list(range(table.width)))
    for rows in table.blocks():
        values, faults = table.numbers(rows, range(table.width))
        blocks.append(values)
        whole.lines += rows.lines
        whole.labels += [] if label_column is None else [row[label_column] for row in rows.cells]
        whole.faults = {column: fault for column, fault in faults.items() if column != label_column} | whole.faults
        whole.text_columns = [c for c in whole.text_columns if _is_text([row[c] for row in rows.cells])]
        check_size((len(whole.lines), table.width), str(table.path), MAX_IMPORT_VALUES)
    whole.values = np.concatenate(blocks)
    return whole


def _is_text(cells: list[str]) -> bool:
    """Words, as in a column of remarks. Misspelt numbers and NaN are faults instead."""
    return any(cells) and all(not cell or (cell[0].isalpha() and number(cell, ".") is None) for cell in cells)


def natural_order(path: Path) -> list[str | int]:
    """run_2 before run_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def read_table_files(paths: Sequence[Path], options: Options) -> Collection:
    check_text_size(paths)
    collection = Collection([])
    for path in paths:
        table = Table(path, options.dialect)
        series, names, text_columns = _transposed(table) if options.transpose else _upright(table)
        series.label = path.name
        if not collection.series:
            collection.names, collection.labels = names, text_columns
        first = collection.series[0] if collection.series else series
        if series.values.shape[1] != first.values.shape[1] or (names is None) != (collection.names is None):
            raise InputError(
                f"{path} has the columns {listing(names or []) or series.values.shape[1]}, but {first.source} has "
                f"{listing(collection.names or []) or first.values.shape[1]}. Give every file the same columns."
            )
        if names != collection.names:  # the same columns may come in another order
            remedy = f"Give it the columns of {first.source}."
            order = [find_column(names or [], name, path, remedy) for name in collection.names or []]
            series.values = series.values[:, order]
            series.faults = {new: series.faults[old] for new, old in enumerate(order) if old in series.faults}
        collection.series.append(series)
    collection.notes.append(f"{len(paths)} tables, one for each trajectory, from {paths[0].name} to {paths[-1].name}")
    return collection


def trajectory_column(table: Table, options: Options) -> int | None:
    names = list(options.names) if len(options.names) == table.width else table.names or [""] * table.width
    if options.trajectory_column:
        return pick_column(names, options.trajectory_column, table.path, "--trajectory-column")
    folded = [re.sub(r"\W+", "_", name.casefold()) for name in names]
    return next((folded.index(name) for name in TRAJECTORY_NAMES if name in folded), None)


def read_long_table(path: Path, options: Options) -> Collection:
    table = Table(path, options.dialect)
    column = trajectory_column(table, options)
    if column is None or options.transpose:
        raise InputError(
            f"{path} is one table, so it needs a column that tells the trajectories apart (found: "
            f"{listing(table.names or []) or 'no header'}). "
            "Name it with --trajectory-column, or give a folder of tables."
        )
    whole = read_whole(table, column)
    groups = defaultdict(list)
    for row, label in enumerate(whole.labels):
        if not label:
            raise InputError(f"{path} line {whole.lines[row]} has an empty trajectory column. Fill it in.")
        value = number(label, table.decimal)  # 1 and 1.0 are one trajectory
        groups[label if value is None or label.isdigit() else repr(value).removesuffix(".0")].append(row)
    series = [
        Series(str(path), whole.values[rows], [whole.lines[row] for row in rows], label, whole.faults)
        for label, rows in groups.items()
    ]
    return Collection(series, table.names, labels=[column, *whole.text_columns], notes=[f"{path}: one long table"])


def _upright(table: Table) -> tuple[Series, list[str] | None, list[int]]:
    whole = read_whole(table)
    return Series(str(table.path), whole.values, whole.lines, faults=whole.faults), table.names, whole.text_columns


def _transposed(table: Table) -> tuple[Series, list[str] | None, list[int]]:
    """Each row is a quantity, and may start with its name."""
    if table.names:
        raise InputError(f"{table.path} has a header, which a transposed table cannot have. Leave out --transpose.")
    column = 0 if table.starts_with_text() else None
    whole = read_whole(table, column)
    return Series(str(table.path), whole.numbers(without=column).T), whole.labels or None, []

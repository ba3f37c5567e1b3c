"""Trajectories from text tables: one file each, or one long table with a trajectory column."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_gen.errors import InputError, listing
from data_gen.hdf5 import check_size
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options, Series, pick_column
from data_gen.importers.table import Table, find_column
from data_gen.importers.text import number

TRAJECTORY_NAMES = ("trajectory", "traj", "trajectory_id", "traj_id", "run", "run_id", "case", "sample", "id")
MAX_TEXT_BYTES = 2_000_000_000


def check_text_size(paths: Sequence[Path]) -> None:
    if sum(path.stat().st_size for path in paths if path.is_file()) > MAX_TEXT_BYTES:
        raise InputError(f"{paths[0]}: the text is larger than the limit of {MAX_TEXT_BYTES:,} bytes. Use HDF5.")


def read_whole(table: Table, label_column: int | None = None) -> tuple[np.ndarray, list[int], list[str]]:
    """The numbers, each row's line, and the text of `label_column`, which the numbers leave out."""
    check_text_size([table.path])
    columns = [column for column in range(table.width) if column != label_column]
    values, lines, labels = [], [], []
    for rows in table.blocks():
        values.append(table.numbers(rows, columns))
        lines += rows.lines
        labels += [] if label_column is None else [row[label_column] for row in rows.cells]
        check_size((len(lines), table.width), str(table.path), MAX_IMPORT_VALUES)
    return np.concatenate(values), lines, labels


def natural_order(path: Path) -> list[str | int]:
    """run_2 before run_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", str(path)))]


def read_table_files(paths: Sequence[Path], options: Options) -> Collection:
    check_text_size(paths)
    collection = Collection([])
    for path in paths:
        table = Table(path, options.dialect)
        series, names = (
            _transposed(table) if options.transpose else (Series(str(path), *read_whole(table)[:2]), table.names)
        )
        series.label = path.name
        if not collection.series:
            collection.names = names
        first = collection.series[0] if collection.series else series
        if series.values.shape[1] != first.values.shape[1] or (names is None) != (collection.names is None):
            raise InputError(
                f"{path} has the columns {listing(names or []) or series.values.shape[1]}, but {first.source} has "
                f"{listing(collection.names or []) or first.values.shape[1]}. Give every file the same columns."
            )
        if names != collection.names:  # the same columns may come in another order
            remedy = f"Give it the columns of {first.source}."
            series.values = series.values[
                :, [find_column(names or [], name, path, remedy) for name in collection.names or []]
            ]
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
    values, lines, labels = read_whole(table, column)
    groups = defaultdict(list)
    for row, label in enumerate(labels):
        if not label:
            raise InputError(f"{path} line {lines[row]} has an empty trajectory column. Fill it in.")
        value = number(label, table.decimal)  # 1 and 1.0 are one trajectory
        groups[label if value is None or label.isdigit() else repr(value).removesuffix(".0")].append(row)
    series = [Series(str(path), values[rows], [lines[row] for row in rows], label) for label, rows in groups.items()]
    # The column stays, as a constant, so that positions in the options count as they do in the file.
    for one in series:
        one.values = np.insert(one.values, column, 0, axis=1)
    return Collection(series, table.names, label_column=column, notes=[f"{path}: one long table"])


def _transposed(table: Table) -> tuple[Series, list[str] | None]:
    """Each row is a quantity, and may start with its name."""
    first = next(table.blocks()).cells[0][0]
    named = number(first, table.decimal) is None
    if table.names:
        raise InputError(f"{table.path} has a header, which a transposed table cannot have. Leave out --transpose.")
    values, _, names = read_whole(table, 0 if named else None)
    return Series(str(table.path), values.T), names or None

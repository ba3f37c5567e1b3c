"""The import of trajectories from tables: one file, sheet or folder for each, or one long table for all."""

from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column
from data_gen.importers.labels import TRAJECTORY_NAMES, group_rows, named_like
from data_gen.importers.layout import Expected
from data_gen.importers.roles import check_options, column_names, named_time
from data_gen.importers.series import Collection, Options, joined, pick_column, pick_columns
from data_gen.importers.stamps import as_stamp, seconds_since
from data_gen.importers.table import Table
from data_gen.importers.whole import numbers_of, read_like, read_whole, side_by_side, word_columns


def read_runs(
    runs: dict[str, list[Path]], options: Options, times: np.ndarray | None, by_sheet: bool = False
) -> Collection:
    """Read each trajectory from its files. `runs` has them by its name, which with `by_sheet` is that of its sheet."""
    parts: list[Collection] = []
    model: Table | None = None
    for key, paths in runs.items():
        dialect = replace(options.dialect, sheet=key) if by_sheet else options.dialect
        tables = []
        for path in paths:
            whole = read_like(path, model) if model and len(paths) == 1 and not options.name_column else None
            if whole is None or model is None:
                model = Table(path, dialect)
                whole = read_whole(model, dialect, _own_labels(model, options))
            if model.doubt and not options.names:
                whole.doubts.append(model.doubt)
            tables.append(_transposed(whole) if options.transpose else whole)
        part = reduce(side_by_side, tables)
        _read_stamps(part, options)
        part.keys = [key]
        if not parts:
            check_options(part, options)
            if times is not None and times.ndim == 1 and len(part.values) not in (0, len(times)):
                raise InputError(
                    f"--times gives {len(times)} times, but {part.source(0)} has {len(part.values)}. Check it, and "
                    "--transpose."
                )
        parts.append(_in_order_of(parts[0], part) if parts else part)
    collection, keys = joined_tables(parts), list(runs)
    column = named_like(collection.names or [], TRAJECTORY_NAMES)
    if column is not None and np.ptp(parts[0].values[:, column]) == 0:
        collection.labels = [*collection.labels, column]
    collection.notes.append(f"{len(keys)} tables, one for each trajectory, from {keys[0]} to {keys[-1]}")
    return collection


def joined_tables(parts: list[Collection]) -> Collection:
    """Join tables with the same columns. A column holds remarks only if it does so in all of them together."""
    collection, remarks = joined(parts), word_columns(parts[0])
    labels = [column for column in parts[0].labels if column not in remarks]
    return replace(collection, labels=[*labels, *word_columns(collection)])


def _own_labels(table: Table, options: Options) -> list[int]:
    if options.transpose:
        return [0] if table.starts_with_text() else []
    if options.name_column:
        return [pick_column(_names(table, options), options.name_column, table.path, "--name-column")]
    return []


def _names(table: Table, options: Options) -> list[str]:
    return column_names(table.names, table.width, options, table.path)


def _in_order_of(first: Collection, part: Collection) -> Collection:
    """Return a table with its columns in the order of the first table's, and refuse it if they are other columns."""
    if part.values.shape[1] != first.values.shape[1] or (part.names is None) != (first.names is None):
        found, expected = (listing(one.names or []) or one.values.shape[1] for one in (part, first))
        raise InputError(
            f"{part.source(0)} has the columns {found}, but {first.source(0)} has {expected}. "
            "Give every file the same columns."
        )
    if part.names == first.names:
        return part
    remedy = f"Give it the columns of {first.source(0)}."
    order = [find_column(part.names or [], name, part.source(0), remedy) for name in first.names or []]
    faults = {new: part.faults[old] for new, old in enumerate(order) if old in part.faults}
    texts = {new: part.texts[old] for new, old in enumerate(order) if old in part.texts}
    return replace(part, values=part.values[:, order], names=first.names, faults=faults, texts=texts)


def _transposed(whole: Collection) -> Collection:
    """Transpose a table in which each row is a quantity, and may start with that quantity's name."""
    if whole.names:
        raise InputError(
            f"{whole.source(0)} has a header, which a transposed table cannot have. Leave out --transpose."
        )
    names = whole.texts[0].tolist() if 0 in whole.labels else None
    values = numbers_of(whole, [0] if names else []).T
    return Collection(values, np.array([len(values)]), whole.source, names=names)


def read_long_table(path: Path, options: Options) -> Collection:
    """Read a table of many trajectories, which a label column, the input columns or gaps between blocks tell apart."""
    wanted = options.trajectory_column
    table = Table(path, options.dialect, expected=Expected(labels=[wanted, *wanted.split(",")] if wanted else []))
    names = _names(table, options)
    if wanted:
        columns = pick_columns(names, [wanted] if wanted in names else wanted.split(","), path, "--trajectory-column")
    elif (usual := named_like(names, TRAJECTORY_NAMES)) is not None:
        columns = [usual]
    else:
        columns = pick_columns(names, options.input_columns, path, "--input-columns")
    if options.transpose:
        raise _needs_a_column(table)
    header = Collection(np.empty((0, table.width)), np.array([0]), lambda index: str(path), names=table.names)
    check_options(header, options)
    whole = read_whole(table, options.dialect, [*columns, *_own_labels(table, options)])
    if table.doubt and not options.names:
        whole.doubts.append(table.doubt)
    _read_stamps(whole, options)
    if not columns and options.signals and not len(_restarts(whole, table, options)):
        return whole  # This is one measured record.
    whole.notes.append(f"{path}: one long table, told apart by {listing(names[c] for c in columns) or 'its blocks'}")
    if not columns:
        return _by_blocks(whole, table, options)
    inputs, time = pick_columns(names, options.input_columns, path, "--input-columns"), named_time(names, options, path)
    whole.keys, codes = group_rows(
        [_as_input(whole, column) if column in inputs else whole.texts[column] for column in columns],
        None if time is None else whole.values[:, time],
        np.asarray(whole.lines),
        str(path),
    )
    whole.lengths = np.bincount(codes)
    if np.any(np.diff(codes) < 0):
        whole.take(np.argsort(codes, kind="stable"), whole.lengths)
    return whole


def _as_input(whole: Collection, column: int) -> np.ndarray:
    """Return labels for a column that is an input. Unlike other labels, its 0.5 and 0.50 are the same number."""
    if column in whole.faults:
        return whole.texts[column]
    values, places = np.unique(whole.values[:, column], return_inverse=True)
    return np.array([repr(value).removesuffix(".0") for value in values.tolist()], object)[places]


def _by_blocks(whole: Collection, table: Table, options: Options) -> Collection:
    """Split a table where its time restarts. An empty line, a comment or the header must precede each restart."""
    restarts = _restarts(whole, table, options)
    if len(restarts) == 0 or np.any(np.diff(np.asarray(whole.lines))[restarts - 1] == 1):
        if options.signals and (options.record or options.sort_times):  # The check of the times deals with them.
            return whole
        raise _needs_a_column(table)
    whole.lengths = np.diff([0, *restarts, len(whole.values)])
    return whole


def _restarts(whole: Collection, table: Table, options: Options) -> np.ndarray:
    """Return the rows at which the time goes back. A table whose times are given separately has none."""
    time = named_time(column_names(whole.names, whole.values.shape[1], options, table.path), options, table.path)
    if time is None and options.times and options.signals:
        return np.empty(0, int)
    return 1 + np.flatnonzero(np.diff(whole.values[:, time or 0]) < 0)


def _read_stamps(whole: Collection, options: Options) -> None:
    """Under signals, replace a column of time stamps by the seconds since its first."""
    if not options.signals:
        return
    source = whole.source(0)
    names = column_names(whole.names, whole.values.shape[1], options, source)
    time = named_time(names, options, source)
    if time is not None and time in whole.texts and (first := as_stamp(whole.texts[time][0])):
        whole.values[:, time] = seconds_since(
            first, whole.texts.pop(time).tolist(), np.asarray(whole.lines).tolist(), source
        )
        whole.faults.pop(time, None)
        whole.units[names[time]] = "s"
        whole.notes.append(f"{source}: the time counts in seconds from {first}")


def _needs_a_column(table: Table) -> InputError:
    return InputError(
        f"{table.path} is one table, so it needs a column that tells the trajectories apart (found: "
        f"{listing(table.names or []) or 'no header'}). "
        "Name it with --trajectory-column or --input-columns, or give a folder of tables. If each row is a whole run "
        "without time, give --output-columns."
    )

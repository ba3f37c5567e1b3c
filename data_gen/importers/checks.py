"""The extraction of each row's time, and the checks that every row of an import must pass."""

import re

import numpy as np

from data_gen.base.arrays import first_true, first_true_cell
from data_gen.base.errors import InputError
from data_gen.importers.roles import Roles
from data_gen.importers.series import Collection, Options

_NO_VALUE = re.compile(r": '\s*([-+]?nan|n/?a)?\s*' is not", re.IGNORECASE)  # It matches an empty cell's fault.


def checked_times(collection: Collection, roles: Roles, options: Options, allows_gaps: bool = False) -> np.ndarray:
    """Check the rows, and return the time of each. The options may sort the rows, or drop those of a repeated time.

    With `allows_gaps`, states and signals may be missing anywhere.
    """
    times = _row_times(collection, roles)
    if not allows_gaps:
        times = _drop_rows_after_end(collection, roles, times)
    _check_numbers(collection, roles, times, roles.states + roles.signals if allows_gaps else [])
    times = _sort_and_deduplicate(collection, times, options)
    if (short := first_true(collection.lengths < 2)) is not None:
        fault = ": this is the only time of its trajectory"
        remedy = "Check how it is spelt, and the options."
        if collection.lengths.max() < 2:
            remedy = "If each row is a whole run without time, give --output-columns."
        raise collection.complaint(collection.starts[short], fault, remedy)
    follows_another = np.ones(len(times), bool)  # Only the first row of a trajectory follows no other.
    follows_another[collection.starts] = False
    if (row := first_true(follows_another & (np.diff(times, prepend=0) <= 0))) is not None:
        raise _out_of_order(collection, times, row)
    inputs = collection.values[:, roles.inputs]
    if change := first_true_cell(follows_another[:, None] & (inputs != np.roll(inputs, 1, axis=0))):
        row, column = change
        fault = f": the input '{roles.names[roles.inputs[column]]}' changes along a trajectory"
        remedy = "Make it a state or one of the --signals, or add it to --trajectory-column."
        raise collection.complaint(row, fault, remedy)
    return times


def _drop_rows_after_end(collection: Collection, roles: Roles, times: np.ndarray) -> np.ndarray:
    """Drop each trajectory's trailing rows that have a time but no states, and return the remaining times."""
    is_gap = np.isnan(collection.values[:, roles.states[0]]) & np.isfinite(times)
    is_gap[is_gap] = np.isnan(collection.values[is_gap][:, roles.states]).all(axis=1)
    faults = [collection.faults[column][1] for column in roles.states if column in collection.faults]
    if not is_gap.any() or not all(map(_NO_VALUE.search, faults)):
        return times
    place = np.arange(len(times)) - np.repeat(collection.starts, collection.lengths)
    lengths = np.maximum.reduceat(np.where(is_gap, 0, place + 1), collection.starts)
    is_ended = lengths < collection.lengths
    if not is_ended.any() or lengths.min() < 2:
        return times
    longest = int(collection.lengths.argmax())
    planned = np.unique(times[collection.starts[longest] :][: collection.lengths[longest]])
    if not np.isin(times, planned).all():
        planned = np.unique(np.quantile(times, np.linspace(0, 1, len(planned))))
    collection.planned_times = planned
    collection.notes.append(f"{is_ended.sum()} trajectories end early, and the surrogate will learn when")
    kept = np.flatnonzero(place < np.repeat(lengths, collection.lengths))
    collection.take(kept, lengths)
    return times[kept]


def _check_numbers(collection: Collection, roles: Roles, times: np.ndarray, may_lack: list[int]) -> None:
    """Refuse the first cell that is no finite number, unless it is empty or NaN in one of the columns `may_lack`."""
    used = roles.states + roles.inputs + roles.signals
    lacking = {column for column in may_lack if _NO_VALUE.search(collection.faults.get(column, (0, ""))[1])}
    if fault := collection.first_fault({roles.time, *used} - lacking):
        raise collection.complaint(*fault, "Correct that cell, or choose the states with --columns.")
    is_finite = np.isfinite(collection.values)[:, used]
    if may_lack:
        is_finite |= np.isnan(collection.values)[:, used] & np.isin(used, may_lack)
    if (row := first_true(~(np.isfinite(times) & is_finite.all(axis=1)))) is not None:
        place = first_true(~is_finite[row])
        name = "the time" if place is None else f"'{roles.names[used[place]]}'"
        remedy = "Correct it, or choose the states with --columns."
        if roles.signals and not may_lack:
            remedy = "Correct it. Only measured records may have gaps, and --record says that these are such."
        raise collection.complaint(row, f": {name} is NaN, infinite or a fill value", remedy)


def _row_times(collection: Collection, roles: Roles) -> np.ndarray:
    times, lengths = collection.times, collection.lengths
    if roles.time is not None or times is None:
        return collection.values[:, roles.time]
    if isinstance(times, list):
        rows = [own[~np.isnan(own)] for own in times]
        counts, flat = np.array(list(map(len, rows))), np.concatenate(rows)
    elif times.ndim == 1:
        counts, flat = np.full(len(lengths), len(times)), times
    else:
        counts, flat = (~np.isnan(times)).sum(axis=-1), times[~np.isnan(times)]
    if counts.shape != lengths.shape or np.any(counts != lengths):
        index = int(np.argmax(counts != lengths)) if counts.shape == lengths.shape else 0
        shape = times[index].shape if isinstance(times, list) else times.shape
        raise InputError(
            f"the times have the shape {shape}, but {collection.source(index)} has {lengths[index]} times in "
            f"{collection.name_of(index)}. Check --times, and --time-axis or --transpose."
        )
    return np.tile(flat, len(lengths)) if flat is times else flat


def _sort_and_deduplicate(collection: Collection, times: np.ndarray, options: Options) -> np.ndarray:
    if not (options.sort_times or options.repeated_times):
        return times
    owner = np.repeat(np.arange(len(collection)), collection.lengths)
    rows = np.lexsort((times, owner)) if options.sort_times else np.arange(len(times))
    if options.repeated_times:
        differs = (np.diff(times[rows]) != 0) | (np.diff(owner) != 0)
        is_first, is_last = np.append(True, differs), np.append(differs, True)
        rows = rows[is_first if options.repeated_times == "first" else is_last]
        collection.notes.append(f"rows left out, of a repeated time: {len(times) - len(rows)}")
    collection.take(rows, np.bincount(owner[rows]))
    return times[rows]


def _out_of_order(collection: Collection, times: np.ndarray, row: int) -> InputError:
    start = collection.starts[np.searchsorted(collection.starts, row, side="right") - 1]
    several = (
        "If these are several trajectories or quantities, name the column that tells them apart with "
        "--trajectory-column or --name-column."
    )
    if times[row] == times[row - 1]:
        remedy = f"{several} If the solver wrote it twice, add --repeated-times first or last."
        return collection.complaint(row, f": the time {times[row]:.10g} is repeated", remedy)
    remedy = several if times[row] == times[start] else "If the rows are only out of order, add --sort-times."
    return collection.complaint(row, f": the time {times[row]:.10g} comes after {times[row - 1]:.10g}", remedy)

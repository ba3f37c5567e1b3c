"""The pivoting of a melted table, in which a column names the quantity of each row."""

from dataclasses import replace

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError
from data_gen.importers.labels import coded
from data_gen.importers.roles import column_names, find_roles, named_time
from data_gen.importers.series import Collection, Options, pick_column


def name_column(collection: Collection, options: Options) -> int | None:
    """Return the column that names each row's quantity: the given one, or words that tell a time's rows apart."""
    names = column_names(collection.names, collection.values.shape[1], options, collection.source(0))
    if options.name_column:
        return pick_column(names, options.name_column, collection.source(0), "--name-column")
    time = named_time(names, options, collection.source(0))
    if time is None:
        return None
    times = collection.values[: collection.lengths[0], time].tolist()
    if 2 * len(set(times)) > len(times):  # Most times have only one row.
        return None
    for column, cells in collection.texts.items():
        if column in collection.labels and len(set(zip(times, cells, strict=False))) == len(times):
            return column
    return None


def pivoted(collection: Collection, column: int, options: Options) -> tuple[Collection, Options]:
    """Pivot a melted table to one column for each quantity, and return it with the options that then apply."""
    roles = find_roles(collection, replace(options, columns=()))
    if roles.time is None:
        raise InputError("a melted table needs a column of times. Name it with --time-column, and leave out --times.")
    if first_fault := collection.first_fault([roles.time, *roles.states]):
        raise collection.complaint(*first_fault, "Correct that cell.")
    quantities, which = coded(collection.texts[column])
    owner = np.repeat(np.arange(len(collection)), collection.lengths)
    order = np.lexsort((which, collection.values[:, roles.time], owner))
    times, count = collection.values[order, roles.time], len(quantities)
    firsts = np.flatnonzero(np.append(True, (np.diff(times) != 0) | (np.diff(owner[order]) != 0)))
    sizes = np.diff(firsts, append=len(order))
    place_in_time = np.arange(len(order)) - np.repeat(firsts, sizes)  # It should equal the quantity's number.
    is_wrong = np.repeat(sizes != count, sizes) | (which[order] != place_in_time)
    if (place := first_true(is_wrong)) is not None:
        fault = (
            f": the time {times[place]:.10g} does not have one row for each of the {count} values of "
            f"'{roles.names[column]}'"
        )
        raise collection.complaint(int(order[place]), fault, "Give every quantity the same times.")
    kept, rows = [roles.time, *roles.inputs], order[firsts]
    spread = collection.values[order][:, roles.states].reshape(len(firsts), -1)
    names = quantities
    if len(roles.states) > 1:
        names = [f"{roles.names[state]}_{quantity}" for quantity in quantities for state in roles.states]
    result = replace(
        collection,
        values=np.hstack([collection.values[rows][:, kept], spread]),
        lengths=np.bincount(owner[rows]),
        lines=None if collection.lines is None else collection.lines[rows],
        names=[*(roles.names[c] for c in kept), *names],
        faults={},
        labels=[],
        texts={},
        notes=[*collection.notes, f"the column '{roles.names[column]}' names the quantity of each row"],
    )
    inputs = [roles.names[c] for c in roles.inputs]
    return result, replace(options, names=(), time_column=roles.names[roles.time], input_columns=inputs)

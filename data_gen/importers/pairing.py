"""The pairing of each trajectory with its inputs, which come from a table, an array or the name of its file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.importers.beside import separate_array
from data_gen.importers.labels import LABEL_NAMES, check_distinct, match_labels, named_like, numbers_in
from data_gen.importers.layout import Expected
from data_gen.importers.roles import row_numbers
from data_gen.importers.series import Collection, Options, natural_order, pick_column
from data_gen.importers.table import Table
from data_gen.importers.whole import numbers_of, read_whole

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class GivenInputs:
    source: str
    values: np.ndarray
    names: list[str] | None = None
    labels: list[str] | None = None  # the label of the trajectory that each row belongs to
    index: list[str] | None = None  # pandas's row numbers, which may serve as labels
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_inputs(spec: str, options: Options) -> GivenInputs:
    """Read the array or table that --inputs names, and find the column that labels its rows."""
    if stored := separate_array(spec):
        return GivenInputs(spec, stored.read())
    labels = [name for name in (options.match, options.trajectory_column) if name]
    table = Table(Path(spec), replace(options.dialect, sheet=None), expected=Expected(labels=labels))
    names = table.names or [""] * table.width
    if options.match not in (None, "order"):
        column: int | None = pick_column(names, str(options.match), spec, "--match")
    elif options.trajectory_column in names:
        column = names.index(options.trajectory_column)
    else:
        column = named_like(names, LABEL_NAMES)
    if column is None and table.starts_with_text() and next(table.blocks()).cells[0][0]:
        column = 0
    whole = read_whole(table, options.dialect, [] if column is None else [column])
    # A column of words with empty cells holds notes. One without them may be an input, and is refused if it is.
    remarks = [own for own in whole.labels if own != column and "" in whole.texts[own]]
    words = [own for own in whole.labels if own not in remarks]
    if column is None and words and len(set(whole.texts[words[0]])) == len(whole.values):
        column = words[0]
    index = row_numbers(whole, table.names)
    # A column of numbers that --match names, such as k, pairs the rows and is an input too.
    is_input = column is not None and column not in whole.faults and named_like([names[column]], LABEL_NAMES) is None
    without = {*index, *remarks}
    if column is not None and not (options.match and is_input):
        without.add(column)
    notes = [f"{spec}: columns left out: {listing(names[own] for own in remarks)}"] if remarks else []
    kept = [name for place, name in enumerate(whole.names or []) if place not in without] if table.names else None
    row_labels = whole.texts[column].tolist() if column is not None and options.match != "order" else None
    numbering = [f"{value:.0f}" for value in whole.values[:, index[0]]] if index and not options.match else None
    return GivenInputs(spec, numbers_of(whole, sorted(without)), kept, row_labels, numbering, table.units, notes)


def attach_inputs(collection: Collection, given: GivenInputs, options: Options) -> None:
    """Give each trajectory its row of the inputs: by label where the rows have labels, and otherwise in order."""
    values, count = given.values, len(collection)
    if values.ndim == 1:
        values = values[:, None]
    elif len(values) != count and values.shape[-1] == count and not given.names:
        values = values.T
    order = None
    if given.labels is not None:
        order = _matched(collection, given.labels, given.source, strict=True)
    elif given.index is not None:
        order = _matched(collection, given.index, given.source, strict=False)
    if order is None and options.match != "order":
        _check_order(collection, given, values)
    how = "in order" if order is None else "by name"
    collection.inputs = values if order is None else values[order]
    collection.input_names = given.names
    collection.units = given.units | collection.units
    collection.notes += [f"{given.source}: its rows are matched to the trajectories {how}", *given.notes]
    if order is not None and (spare := sorted(set(range(len(values))) - set(order))):
        labels = given.labels or given.index or []
        collection.doubts.append(
            f"the rows {listing(labels[row] for row in spare)} of {given.source} name no trajectory, and are left out. "
            "Check whether their files or rows are missing."
        )


def _matched(collection: Collection, labels: list[str], source: str, strict: bool) -> list[int] | None:
    """Return the row that has each trajectory's label, or None if the rows are to be taken in their order."""
    check_distinct(labels, source, "Give each one row, or --match COLUMN or order.")
    if collection.keys is None:  # An array's trajectories have only positions, counted from 0 or from 1.
        numbers = list(map(float, numbers_in(labels) or []))
        if sorted(numbers) in (list(range(len(labels))), list(range(1, len(labels) + 1))):
            return np.argsort(numbers).tolist()
        if labels == sorted(labels, key=natural_order) or not strict:
            return None
        raise InputError(
            f"the trajectories have no names to match with those of {source}. If its rows are in their order, add "
            "--match order."
        )
    found = match_labels(collection.keys, labels)
    if None not in found:
        return [row for row in found if row is not None]
    if strict:
        raise InputError(
            f"{source} has no row for the trajectory '{collection.keys[found.index(None)]}' (found: "
            f"{listing(labels)}). Add one, or --match COLUMN or order."
        )
    return None


def _check_order(collection: Collection, given: GivenInputs, values: np.ndarray) -> None:
    """Refuse to pair unlabelled rows in order if the numbers in the trajectories' names suggest another order."""
    numbers = list(map(float, numbers_in(collection.keys or []) or []))
    if not numbers or values.ndim != 2 or len(values) != len(collection):
        return
    for column, own in enumerate(values.T.tolist()):
        if own != numbers and sorted(own) == sorted(numbers):
            name = given.names[column] if given.names else column
            raise InputError(
                f"the column {name} of {given.source} holds the numbers in the trajectories' names, in another order. "
                f"Add --match {name} to pair them by it, or --match order."
            )
    if numbers != sorted(numbers) and numbers not in values.T.tolist():
        raise InputError(
            f"the trajectories come as {listing(collection.keys or [], 4)}, not in the order of their numbers, "
            f"and the rows of {given.source} have no names. "
            "Give it a column 'run', or add --match order to pair them as they come."
        )


def inputs_from_names(keys: Sequence[str], pattern: str) -> tuple[np.ndarray, list[str]]:
    """Parse inputs from names by a pattern such as T{T}_p{p}.csv, where braces match a number and * any text."""
    pieces = re.split(r"\{([^{}]+)\}", pattern)
    texts, names = [re.escape(text).replace(r"\*", "[^/]*?") for text in pieces[::2]], pieces[1::2]
    if not names:
        raise InputError(f"--name-pattern {pattern} names no input. Put each in braces, as in 'run_{{k}}.csv'.")
    start = r"(?<![\d.])" if texts[0] == "" else ""
    expression, rows = re.compile(start + f"({_NUMBER})".join(texts)), []
    for key in keys:
        found = [match.groups() for match in expression.finditer(key.replace("\\", "/"))]
        if len(found) != 1:
            raise InputError(
                f"--name-pattern {pattern} fits '{key}' {len(found)} times. Give the text around each number, so "
                "that it fits once."
            )
        rows.append(list(map(float, found[0])))
    return np.array(rows), names

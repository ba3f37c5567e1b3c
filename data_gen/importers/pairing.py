"""Giving each trajectory its own inputs: from a table or an array beside it, or from its file's name."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.importers.beside import separate_array
from data_gen.importers.from_tables import TRAJECTORY_NAMES, named_like
from data_gen.importers.roles import row_numbers
from data_gen.importers.series import Collection, Options, natural_order, pick_column
from data_gen.importers.table import Table
from data_gen.importers.text import number
from data_gen.importers.whole import numbers_of, read_whole

LABEL_NAMES = ("file", "filename", "file_name", "path", "folder", "directory", "dir", "name", *TRAJECTORY_NAMES)
_DIGITS = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"


@dataclass(frozen=True)
class GivenInputs:
    source: str
    values: np.ndarray
    names: list[str] | None = None
    labels: list[str] | None = None  # by which the rows name their trajectories
    index: list[str] | None = None  # pandas's row numbers, which may do so


def read_inputs(spec: str, options: Options) -> GivenInputs:
    if stored := separate_array(spec):
        return GivenInputs(spec, stored.read())
    table = Table(Path(spec), replace(options.dialect, sheet=None))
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
    if column is None and whole.labels and len(set(whole.texts[whole.labels[0]])) == len(whole.values):
        column = whole.labels[0]
    index = row_numbers(whole, table.names)
    # A column of numbers that --match names, such as k, pairs the rows and is an input too.
    is_input = column is not None and column not in whole.faults and named_like([names[column]], LABEL_NAMES) is None
    without = set(index)
    if column is not None and not (options.match and is_input):
        without.add(column)
    given = GivenInputs(spec, numbers_of(whole, sorted(without)))
    if table.names:
        given = replace(given, names=[name for place, name in enumerate(whole.names or []) if place not in without])
    if column is not None and options.match != "order":
        given = replace(given, labels=whole.texts[column].tolist())
    if index and not options.match:
        given = replace(given, index=[f"{value:.0f}" for value in whole.values[:, index[0]]])
    return given


def attach_inputs(collection: Collection, given: GivenInputs, options: Options) -> None:
    values, count = given.values, len(collection)
    if values.ndim == 1:
        values = values[:, None]
    elif len(values) != count and values.shape[-1] == count and not given.names:
        values = values.T
    order, how = None, "by name"
    if given.labels is not None:
        order = _matched(collection, given.labels, given.source, strict=True)
    elif given.index is not None:
        order = _matched(collection, given.index, given.source, strict=False)
    if order is None:
        how = "in order"
        if options.match != "order":
            _check_order(collection, given, values)
    collection.inputs = values if order is None else values[order]
    collection.input_names = given.names
    collection.notes.append(f"{given.source}: its rows are matched to the trajectories {how}")


def _matched(collection: Collection, labels: list[str], source: str, strict: bool) -> list[int] | None:
    """The row of each trajectory, by the first way of reading their names in which every one has its own."""
    if len(set(labels)) < len(labels):
        twice = next(label for index, label in enumerate(labels) if label in labels[:index])
        raise InputError(
            f"{source} names the trajectory '{twice}' twice. Give each one row, or --match COLUMN or order."
        )
    if collection.keys is None:  # an array's trajectories have only their places, counted from 0 or 1
        from_zero, from_one = list(range(len(labels))), list(range(1, len(labels) + 1))
        for view in _number_views(labels):
            if sorted(view) in (from_zero, from_one):
                return np.argsort(view).tolist()
        if labels == sorted(labels, key=natural_order) or not strict:
            return None
        raise InputError(
            f"the trajectories have no names to match with those of {source}. If its rows are in their order, add "
            "--match order."
        )
    missing, most = collection.keys[0], 0  # for the message: a name that the best reading lacks, and its matches
    for views in (_text_views, _number_views):
        for rows in ({label: row for row, label in enumerate(view)} for view in views(labels)):
            for keys in views(collection.keys):
                found = [key in rows for key in keys]
                if all(found):
                    return [rows[key] for key in keys]
                if sum(found) > most:
                    most, missing = sum(found), collection.keys[found.index(False)]
    if strict:
        raise InputError(
            f"{source} has no row for the trajectory '{missing}' (found: {listing(labels)}). "
            "Add one, or --match COLUMN or order."
        )
    return None


def _text_views(names: Sequence[str]) -> list[list[Any]]:
    """Whole, as a file, and as each of the folders above it; only those in which no two are alike."""
    paths = [PurePath(name.replace("\\", "/") or ".") for name in names]
    readers: list[Callable[[PurePath], str]] = [str, lambda path: path.name, lambda path: path.stem]
    views = [list(names), *([read(path) for path in paths] for read in readers)]
    fewest_parts = min(len(path.parts) for path in paths)
    for depth in range(2, fewest_parts + 1):
        views.append([path.parts[-depth] for path in paths])
    views += [[text.casefold() for text in view] for view in views]
    return [view for view in views if len(set(view)) == len(view)]


def _number_views(names: Sequence[str]) -> list[list[Any]]:
    """The one number in which the names differ, such as 3 in runs/run3.csv."""
    plain = [number(name, ".") for name in names]
    found: list[list[Any]] = [[value] for value in plain]
    if None in plain:
        found = [[float(digits) for digits in _DIGITS.findall(name)] for name in names]
    if len(set(map(len, found))) != 1:
        return []
    varying = {view for view in zip(*found, strict=True) if len(set(view)) > 1}
    if len(varying) != 1:
        return []
    return [list(view) for view in varying if len(set(view)) == len(view)]


def _check_order(collection: Collection, given: GivenInputs, values: np.ndarray) -> None:
    """Rows without names go in order, unless the names suggest another."""
    numbers = [] if collection.keys is None else _number_views(collection.keys)
    if not numbers or values.ndim != 2 or len(values) != len(collection):
        return
    for column, own in enumerate(values.T.tolist()):
        if own != numbers[0] and sorted(own) == sorted(numbers[0]):
            name = given.names[column] if given.names else column
            raise InputError(
                f"the column {name} of {given.source} holds the numbers in the trajectories' names, in another order. "
                f"Add --match {name} to pair them by it, or --match order."
            )
    if numbers[0] != sorted(numbers[0]) and numbers[0] not in values.T.tolist():
        raise InputError(
            f"the trajectories come as {listing(collection.keys or [], 4)}, not in the order of their numbers, "
            "and the rows of "
            f"{given.source} have no names. Give it a column 'run', or add --match order to pair them as they come."
        )


def inputs_from_names(keys: Sequence[str], pattern: str) -> tuple[np.ndarray, list[str]]:
    """In a pattern such as T{T}_p{p}.csv, each name in braces stands for a number, and * for any text."""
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

"""The labels of trajectories: grouping a table's rows by them, and matching them between two tables."""

import logging
import re
from collections.abc import Hashable, Sequence
from decimal import Decimal
from pathlib import PurePosixPath

import numpy as np

from data_gen.base.errors import InputError

_TRAJECTORY_WORDS = ("trajectory", "traj", "run", "case", "sample", "simulation", "sim", "realization", "member")
TRAJECTORY_NAMES = (*(word + end for word in _TRAJECTORY_WORDS for end in ("", "_id", "_number", "_no", "_name")), "id")
LABEL_NAMES = ("file", "filename", "file_name", "path", "folder", "directory", "dir", "name", *TRAJECTORY_NAMES)
_DIGITS = re.compile(r"\d+(?:\.\d+)?(?:[eE][-+]?\d{1,4})?")
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,4})?")
_INTEGER_AS_FLOAT = re.compile(r"^(-?\d+)[.,]0+$")
_EXTENSION = re.compile(r"(?<=.)\.[^\W\d_]\w*$")  # The ending of 1.10 or of T0.5 is not an extension.


def named_like(names: Sequence[str], usual: Sequence[str]) -> int | None:
    """Return the position of the column that has the earliest of the `usual` names, or None."""
    folded = [re.sub(r"\W+", "_", name.casefold()).strip("_") for name in names]
    return next((folded.index(name) for name in usual if name in folded), None)


def coded(cells: np.ndarray) -> tuple[list, np.ndarray]:
    """Return the distinct cells in the order of their first appearance, and each cell's position among them."""
    every = cells.tolist()
    places = {cell: place for place, cell in enumerate(dict.fromkeys(every))}
    return list(places), np.fromiter(map(places.__getitem__, every), int, len(every))


def group_rows(
    columns: Sequence[np.ndarray], times: np.ndarray | None, lines: np.ndarray, source: str
) -> tuple[list[str], np.ndarray]:
    """Return the label of each trajectory, and for each row the position of its trajectory among them.

    A label is the text of a row's cells in the `columns`, so 1.1 and 1.10 are two labels. The exception is a label
    that software has respelt part of the way through a trajectory: see `_join_respelt`.
    """
    keys: list[tuple[str, ...]] = [()]
    codes = np.zeros(len(lines), int)
    for cells in columns:
        labels, own = coded(cells)
        if "" in labels:
            line = lines[np.argmax(own == labels.index(""))]
            raise InputError(f"{source} line {line} has an empty trajectory column. Fill it in.")
        pairs, codes = coded(codes * len(labels) + own)
        keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
    if times is not None:
        kept, joined = coded(_join_respelt(keys, codes, times, source))
        keys, codes = [keys[place] for place in kept], joined[codes]
    return [", ".join(key) for key in keys], codes


def _join_respelt(keys: list[tuple[str, ...]], codes: np.ndarray, times: np.ndarray, source: str) -> np.ndarray:
    """Return, for each label, the position of the label under which its rows belong.

    1 and 1.0, or two labels that differ only in their kind of space, are one trajectory if they share no time.
    """
    owners, order = np.arange(len(keys)), np.argsort(codes, kind="stable")
    bounds = np.append(0, np.bincount(codes).cumsum())
    firsts: dict[tuple[str, ...], int] = {}
    for place, key in enumerate(keys):
        first = firsts.setdefault(tuple(_INTEGER_AS_FLOAT.sub(r"\1", _plain_spaces(part)) for part in key), place)
        if first != place:
            earlier, later = (times[order[bounds[at] : bounds[at + 1]]] for at in (first, place))
            owners[place] = place if np.isin(later, earlier).any() else first
    if len(respelt := np.flatnonzero(owners != np.arange(len(keys)))):
        logging.getLogger("lilan").warning(
            "%s: labels such as %r and %r are read as one trajectory, because they look alike and share no time. "
            "Rename one of them if they are two.",
            source,
            *(", ".join(keys[place]) for place in (owners[respelt[0]], respelt[0])),
        )
    return owners


def match_labels(keys: Sequence[str], labels: Sequence[str]) -> list[int | None]:
    """Return, for each trajectory's key, the row of another table that has its label, or None if no row has.

    The two lists are compared as text, then as paths, and last by the one number in which their entries differ.
    The first comparison that finds every key decides, or else the one that finds most. A comparison is only made
    if it keeps all keys apart, and all labels too.
    """
    best: list[int | None] = [None] * len(keys)
    for views in (_text_views, _number_views):
        key_views = views(keys)
        for view in views(labels):
            rows = {label: row for row, label in enumerate(view)}
            for key_view in key_views:
                found = [rows.get(key) for key in key_view]
                if None not in found:
                    return found
                best = min(best, found, key=lambda matches: matches.count(None))
    return best


def check_distinct(labels: Sequence[str], source: object, remedy: str) -> None:
    seen: set[str] = set()
    for label in labels:
        if label in seen:
            raise InputError(f"{source} names the trajectory '{label}' twice. {remedy}")
        seen.add(label)


def numbers_in(labels: Sequence[str]) -> list[Decimal] | None:
    """Return the one number in which the labels differ, such as 3 in runs/run3.csv, or None if there is none."""
    if all(map(_NUMBER.fullmatch, labels)):
        found = [[Decimal(label.replace(",", "."))] for label in labels]
    else:
        found = [list(map(Decimal, _DIGITS.findall(label))) for label in labels]
    if len(set(map(len, found))) != 1:
        return None
    varying = {numbers for numbers in zip(*found, strict=True) if len(set(numbers)) > 1}
    if len(varying) != 1:
        return None
    numbers = list(varying.pop())
    return numbers if len(set(numbers)) == len(numbers) else None


def _number_views(labels: Sequence[str]) -> list[Sequence[Hashable]]:
    numbers = numbers_in(labels)
    return [] if numbers is None else [numbers]


def _text_views(labels: Sequence[str]) -> list[Sequence[Hashable]]:
    """Return the labels as they are, as file names and as each folder above, wherever that keeps them apart."""
    paths = [PurePosixPath(_plain_spaces(label).replace("\\", "/") or ".") for label in labels]
    names = [path.name for path in paths]
    views = [list(labels), list(map(str, paths)), names, [_EXTENSION.sub("", name) for name in names]]
    for depth in range(2, min(len(path.parts) for path in paths) + 1):
        views.append([path.parts[-depth] for path in paths])
    views += [[text.casefold() for text in view] for view in views]
    return [view for view in dict.fromkeys(map(tuple, views)) if len(set(view)) == len(view)]


def _plain_spaces(label: str) -> str:
    return " ".join(label.split())

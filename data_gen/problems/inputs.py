"""The kinds of input that a problem may have: a range, a fixed number, or a choice."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing

MOST_OPTIONS = 64
Option = str | int | bool
Choices = Mapping[str, Sequence[Option]]  # by the input's name


class Choice:
    """An input that takes one of a few names or whole numbers, and nothing between them.

    A problem's functions get the value itself as `p[name]`. A dict, frame or table of inputs holds a choice by its
    value, and an array by its position, counted from 0.

    Parameters
    ----------
    *values : str, int or bool
        Up to 64 different ones, as in `Choice("slow", "fast")` or `Choice(1, 2, 3)`. One list of them does too.
    """

    def __init__(self, *values: Option | Iterable[Option]) -> None:
        given: Sequence[Any] = values
        if len(values) == 1 and isinstance(values[0], Iterable) and not isinstance(values[0], str):
            given = sorted(values[0], key=str) if isinstance(values[0], set | frozenset) else list(values[0])
        self.values = tuple(map(_option, given))
        texts = {str(value).strip() for value in self.values}
        if not 0 < len(self.values) <= MOST_OPTIONS or min(len(texts), len(set(self.values))) < len(self.values):
            raise InputError(
                f"a Choice got {listing(self.values) or 'nothing'}. Give 1 to {MOST_OPTIONS} different values."
            )

    def __repr__(self) -> str:
        return f"Choice({', '.join(map(repr, self.values))})"


def _option(value: Any) -> Option:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if not isinstance(value, str | int):
        raise InputError(
            f"a Choice holds names or whole numbers, not {value!r}. Give that one a name, or use a range (low, high)."
        )
    return value


@dataclass(frozen=True)
class Range:
    """An input's range, with the scale in which it is sampled.

    Parameters
    ----------
    low, high : float
        Its ends, in the input's own unit.
    log : bool, optional
        Whether samples are even in the logarithm. By default they are if the range spans a decade or more, as for a
        plain pair (low, high).
    """

    low: float
    high: float
    log: bool | None = None

    def __post_init__(self) -> None:
        are_numbers = isinstance(self.low, Real) and isinstance(self.high, Real)
        if not (are_numbers and -np.inf < self.low <= self.high < np.inf and self.log in (None, True, False)):
            raise InputError(f"{self} is impossible. Give finite numbers with low < high, and log=True or False.")
        if self.log and self.low <= 0:
            raise InputError(f"{self} has no logarithm at its low end. Start it above 0, or leave out log.")


def is_of_booleans(limits: Any) -> bool:
    ends = (limits.low, limits.high) if isinstance(limits, Range) else np.ravel(np.array(limits, object))
    return len(ends) == 2 and ends[0] != ends[1] and all(isinstance(end, bool | np.bool_) for end in ends)


def warn_of_whole_numbers(name: str, low: float, high: float) -> None:
    warnings.warn(
        f"input '{name}' is cast to an integer, but its range is sampled as real numbers, so {high:g} is hardly ever "
        f"seen and the jumps are blurred. Give it as lilan.Choice(range({int(low)}, {int(high) + 1})).",
        stacklevel=3,
    )


def option_at(options: Sequence[Option], position: float) -> Option:
    """The nearest one, since the middle of the box may lie between two."""
    return options[int(np.clip(np.floor(position + 0.5), 0, len(options) - 1))]


def named_values(names: Sequence[str], row: np.ndarray, choices: Choices) -> dict[str, Any]:
    """One row of inputs as plain numbers, and each choice as its own value."""
    pairs = zip(names, row.tolist(), strict=False)
    return {name: option_at(choices[name], value) if name in choices else value for name, value in pairs}


def positions(name: str, options: Sequence[Option], cells: Any) -> np.ndarray:
    """Of a column that holds a choice by value. Text stands for the number or the truth value that it spells."""
    exact = {str(option): place for place, option in enumerate(options)}
    loose = {_spelling(option): place for place, option in enumerate(options)}
    texts, order = np.unique(np.atleast_1d(np.asarray(cells, object)).astype(str), return_inverse=True)
    found = [exact.get(text, loose.get(_spelling(text))) for text in texts.tolist()]
    if None in found:
        stranger = str(texts[found.index(None)])[:40]
        raise InputError(f"input {name} is {stranger!r}, which is none of its choices. Use {listing(options, 12)}.")
    return np.array(found, float)[order]


def _spelling(value: Option) -> str | float:
    text = str(value).strip().casefold()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
    return number if np.isfinite(number) else text


def check_positions(names: Sequence[str], inputs: np.ndarray, choices: Choices) -> None:
    """Refuses rows (N, n_in) that hold something else than a position for a choice."""
    for name, options in choices.items():
        column = inputs[:, names.index(name)]
        is_stranger = ~np.isin(column, np.arange(len(options)))
        if is_stranger.any():
            raise InputError(f"{no_position(name, options, column[is_stranger][0])}. Or give the inputs as a dict.")


def no_position(name: str, options: Sequence[Option], value: float) -> str:
    places = listing(f"{place} for {option}" for place, option in enumerate(options))
    return f"{name} = {value:g} is no choice, which an array holds by position: {places}"

"""A problem's inputs: their kinds (range, fixed number or choice), their checks, and the `p` that functions get."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from data_gen.base.durations import refuse_clock_values
from data_gen.base.errors import InputError, listing

MAX_OPTIONS = 64  # A choice has at most this many options. Each needs training runs and a traced branch of its own.
MAX_SIGNALS = 64  # A problem has at most this many signals. Each adds a dimension that the drawn histories must cover.
Option = str | int | bool
Choices = Mapping[str, Sequence[Option]]  # the options of each choice, by the input's name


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
        if not 0 < len(self.values) <= MAX_OPTIONS or min(len(texts), len(set(self.values))) < len(self.values):
            raise InputError(
                f"a Choice got {listing(self.values) or 'nothing'}. Give 1 to {MAX_OPTIONS} different values."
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


class Parameters(np.ndarray):
    """The `p` that a problem's functions get: an array of the inputs, which p["name"] indexes too.

    A choice appears as its value. The array stores a name's position, but gives the name when indexed or unpacked.
    """

    named: dict[str, Any]
    objects: dict[int, Any] = {}  # the inputs that the array cannot hold, by their position

    def __new__(cls, names: Sequence[str], values: np.ndarray, choices: Choices | None = None) -> "Parameters":
        self = np.array(values).view(cls)
        self.named = dict(zip(names, values, strict=True))
        for name, options in (choices or {}).items():
            place = list(names).index(name)
            self.named[name] = option = option_at(options, np.ravel(values[place])[0])
            if isinstance(option, str):
                self.objects = self.objects | {place: option}
            else:
                self[place] = option
        return self

    def fresh(self) -> "Parameters":
        """Return a copy, which a user's function may change."""
        other = self.copy()
        other.named, other.objects = self.named, self.objects
        return other

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.named[key]
        if self.objects and isinstance(key, int | np.integer) and range(len(self))[key] in self.objects:
            return self.objects[range(len(self))[key]]
        return self.view(np.ndarray)[key]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self))) if self.objects else iter(self.view(np.ndarray))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def keys(self) -> Any:
        return self.named.keys()


def signal_ranges(signals: Any, inputs: Mapping[str, Any], random_signals: Any) -> dict[str, tuple[float, float]]:
    """Check the `signals` and `random_signals` of a problem, and return the range of each signal."""
    example = "such as signals={'current': (-5, 10)}"
    if signals is not None and not (isinstance(signals, Mapping) and len(signals) <= MAX_SIGNALS):
        raise InputError(f"signals must be a dict of up to {MAX_SIGNALS} ranges, {example}.")
    if random_signals is not None and not (signals and callable(random_signals)):
        raise InputError(f"random_signals must be a function of (times, rng), and needs the ranges too, {example}.")
    ranges = {}
    for name, given in (signals or {}).items():
        if name in inputs:
            raise InputError(f"'{name}' is both an input and a signal. Leave it out of the inputs.")
        is_range = isinstance(given, Range) or (isinstance(given, tuple | list | np.ndarray) and len(given) == 2)
        low, high = input_limits(name, given) if is_range else (0, 0)
        if low == high:
            raise InputError(f"signal '{name}' has no range. Give (low, high) with low < high, {example}.")
        ranges[str(name)] = low, high
    return ranges


def input_limits(name: str, given: Any) -> tuple[float, float]:
    """Check the definition of an input, and return the lowest and the highest value that it takes in an array."""
    if isinstance(given, Choice):
        return 0.0, len(given.values) - 1.0
    if is_of_booleans(given):
        warnings.warn(
            f"input '{name}' is a range of booleans, which is sampled as real numbers from 0 to 1. "
            "Give it as lilan.Choice(False, True).",
            stacklevel=2,
        )
    if isinstance(given, str) or (isinstance(given, list | tuple) and any(isinstance(one, str) for one in given)):
        try:
            np.array(given, float)
        except ValueError:
            raise InputError(f"input '{name}' is {given!r}. Give names as lilan.Choice('slow', 'fast').") from None
    limits = as_vector((given.low, given.high) if isinstance(given, Range) else given, f"the range of input '{name}'")
    if len(limits) not in (1, 2) or limits[0] > limits[-1]:
        raise InputError(
            f"input '{name}' has the range {given}. Give (low, high) with low < high, one fixed number, or a "
            "lilan.Choice."
        )
    return float(limits[0]), float(limits[-1])


# Convert a user's values to a flat array of finite floats, or refuse them.
# Every ODE's fingerprint covers this function's code and docstring, so any edit invalidates its cached data.
def as_vector(values: Any, what: str) -> np.ndarray:
    refuse_clock_values(values, what)
    try:
        if np.iscomplexobj(values):
            raise TypeError
        vector = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(
            f"{what} must be a flat list of finite real numbers, not {' '.join(repr(values).split())[:80]}."
        )
    return vector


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
    """Return the option nearest to a position, since the centre of the box may lie between two."""
    return options[int(np.clip(np.floor(position + 0.5), 0, len(options) - 1))]


def named_values(names: Sequence[str], row: np.ndarray, choices: Choices) -> dict[str, Any]:
    """Return one row of inputs by name, as plain numbers and with each choice as its value."""
    pairs = zip(names, row.tolist(), strict=False)
    return {name: option_at(choices[name], value) if name in choices else value for name, value in pairs}


def positions(name: str, options: Sequence[Option], cells: Any) -> np.ndarray:
    """Convert a column of a choice's values to positions. Text stands for the number or truth value that it spells."""
    exact = {str(option): place for place, option in enumerate(options)}
    loose = {_spelling(option): place for place, option in enumerate(options)}
    texts, order = np.unique(np.atleast_1d(np.asarray(cells, object)).astype(str), return_inverse=True)
    found = [exact.get(text, loose.get(_spelling(text))) for text in texts.tolist()]
    if None in found:
        unknown = str(texts[found.index(None)])[:40]
        raise InputError(f"input {name} is {unknown!r}, which is none of its choices. Use {listing(options, 12)}.")
    return np.array(found, float)[order]


def _spelling(value: Option) -> str | float:
    text = str(value).strip().casefold()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
    return number if np.isfinite(number) else text


def check_positions(names: Sequence[str], inputs: np.ndarray, choices: Choices) -> None:
    """Refuse rows (N, n_in) that hold anything other than a position for a choice."""
    for name, options in choices.items():
        column = inputs[:, names.index(name)]
        is_unknown = ~np.isin(column, np.arange(len(options)))
        if is_unknown.any():
            raise InputError(f"{no_position(name, options, column[is_unknown][0])}. Or give the inputs as a dict.")


def no_position(name: str, options: Sequence[Option], value: float) -> str:
    places = listing(f"{place} for {option}" for place, option in enumerate(options))
    return f"{name} = {value:g} is no choice, which an array holds by position: {places}"

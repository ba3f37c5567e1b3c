"""The conversion of whatever a simulator returns into a checked trajectory."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from data_gen.base.durations import holds_clock_values
from data_gen.base.errors import listing
from data_gen.base.shapes import MOST_STATES, Shapes, count_states, places_of, shapes_of_array

TEXT_ROUNDING = 1e-5  # A time that went through a text file with six digits is off by less than this fraction.
FORMS = "Return an array (T, n_x), a dict of arrays (T, ...), or a pair of your own times and one of those"


class BadResult(Exception):
    """The error for an unusable result. Its message is a clause that says what is wrong."""


@dataclass(frozen=True)
class Result:
    """One run's finite times (T,) and states (T, n_x). The times stop short if the run ended early."""

    times: np.ndarray
    states: np.ndarray
    shapes: Shapes
    signals: np.ndarray | None = None  # (T, n_signals)
    scalars: tuple[str, ...] = ()  # These last outputs are per-run numbers, which are repeated at each time.

    def under(self, times: np.ndarray, signals: np.ndarray) -> "Result":
        """Return the result with its signals, at those of the signals' times that the run reached."""
        if self.scalars:
            raise BadResult(
                f"it returned one number for {listing(self.scalars)}, and under signals a run may be of any length. "
                "Return its value at each time, such as the peak or the total so far"
            )
        count = int(np.sum(times <= self.times[-1]))
        if count < 2:
            raise BadResult(f"it ended at t = {self.times[-1]:g}, within its first step")
        return Result(times[:count], self.at(times[:count]), self.shapes, signals[:count])

    def arranged(self, shapes: Shapes) -> "Result":
        """Return the result with its outputs in the order of `shapes`, which must name the same outputs."""
        if dict(shapes) != dict(self.shapes):
            raise BadResult(f"it returned {describe_shapes(self.shapes)}, and others {describe_shapes(shapes)}")
        if list(shapes) == list(self.shapes):
            return self
        places = places_of(self.shapes)
        return replace(self, states=np.hstack([self.states[:, places[name]] for name in shapes]), shapes=shapes)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the states at any times from the first on, by a monotone cubic. After the last they are NaN."""
        states = np.full((len(times), self.states.shape[1]), np.nan)
        is_own = np.isin(times, self.times)
        states[is_own] = self.states[np.searchsorted(self.times, times[is_own])]
        is_between = ~is_own & (times < self.times[-1])
        if is_between.any():
            from scipy.interpolate import PchipInterpolator  # It is slow to import, and few workers need it.

            with np.errstate(all="ignore"):
                states[is_between] = PchipInterpolator(self.times, self.states)(times[is_between])
        return states


def describe_shapes(shapes: Shapes) -> str:
    return listing(f"{name} {tuple(shape)}" if shape else name for name, shape in shapes.items())


def checked_result(returned: Any, times: np.ndarray, names: list[str] | None) -> Result:
    """Check what `simulate(p, times)` returned, and convert it. `names` are the user's state_names."""
    own_times, scalars = times, tuple[str, ...]()
    if _is_pair(returned):
        own_times, returned = real_numbers(returned[0], "its times"), returned[1]
        if own_times.ndim != 1:
            raise BadResult(f"its times have the shape {own_times.shape}. {FORMS}")
    if isinstance(returned, Mapping) or hasattr(returned, "columns"):
        shapes, states, scalars = _of_table(returned, len(own_times), names)
    else:
        shapes, states = _of_array(_time_series(returned, "the states", len(own_times)), names)
    if not 0 < count_states(shapes) <= MOST_STATES:
        raise BadResult(f"it returned {count_states(shapes):,} values for each time. Return 1 to {MOST_STATES:,}")
    result = _without_trailing_nan(Result(own_times, states, shapes, scalars=scalars))
    return result if own_times is times else _within(result, times)


def _is_pair(returned: Any) -> bool:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        return False
    return isinstance(returned, tuple) or isinstance(returned[1], Mapping) or np.ndim(returned[1]) > 1


def real_numbers(values: Any, what: str, forms: str = FORMS) -> np.ndarray:
    """Convert part of a result to an array of float64. `forms` says what to return instead of anything else."""
    if holds_clock_values(values):
        raise BadResult(f"it returned durations or dates for {what}. Return plain numbers, in the problem's own units")
    try:
        array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
        if values is None or array.dtype.kind not in "fiubO":
            raise TypeError
        return array.astype(float)
    except (TypeError, ValueError, RuntimeError):
        shown = " ".join(repr(values).split())[:60]
        raise BadResult(f"it returned {shown} for {what}, which is no array of real numbers. {forms}") from None


def _time_series(values: Any, what: str, n_times: int) -> np.ndarray:
    array = real_numbers(values, what)
    if array.shape[:1] == (n_times,):
        return array
    remedy = "To end early, fill the rest with NaN or return your own times too"
    if array.ndim == 0:
        remedy = "If it has no time series, give the Simulator no times, and a function of p alone"
    elif array.shape[-1:] == (n_times,):
        remedy = "Put time on the first axis, as .T does"
    raise BadResult(f"it returned the shape {array.shape} for {what}, at {n_times} times. {remedy}")


def _of_table(table: Any, n_times: int, names: list[str] | None) -> tuple[Shapes, np.ndarray, tuple[str, ...]]:
    """Return the shapes and the states of named outputs, and the names of the per-run numbers, which come last."""
    keys = {str(key): key for key in (table if isinstance(table, Mapping) else table.columns)}
    if not keys or set(names or ()) - set(keys):
        raise BadResult(f"it returned {listing(keys) or 'nothing'}, and state_names are {listing(names or ['none'])}")
    given = {name: real_numbers(table[keys[name]], f"'{name}'") for name in names or keys}
    has_series = any(array.ndim for array in given.values())
    scalars = {name: array for name, array in given.items() if has_series and array.ndim == 0}
    if faulty := [name for name, value in scalars.items() if not np.isfinite(value)]:
        raise BadResult(f"it returned NaN or infinity for {listing(faulty)}")
    arrays = {name: _time_series(array, f"'{name}'", n_times) for name, array in given.items() if name not in scalars}
    arrays |= {name: np.full(n_times, value) for name, value in scalars.items()}
    shapes = {name: () if array.shape[1:] == (1,) else array.shape[1:] for name, array in arrays.items()}
    states = np.hstack([array.reshape(n_times, math.prod(shapes[name])) for name, array in arrays.items()])
    return shapes, states, tuple(scalars)


def _of_array(array: np.ndarray, names: list[str] | None) -> tuple[Shapes, np.ndarray]:
    shapes = shapes_of_array(array.shape[1:], names)
    if shapes is None:
        raise BadResult(f"it returned the shape {array.shape}, which does not fit {len(names or ())} state_names")
    return shapes, array.reshape(len(array), count_states(shapes))


def _without_trailing_nan(result: Result) -> Result:
    """Drop the trailing rows of NaN, which mean that the run has ended. Refuse any other NaN or infinity."""
    is_gap = np.isnan(result.states).any(axis=1) | np.isnan(result.times)
    length = int(is_gap.argmax()) if is_gap.any() else len(is_gap)
    if not is_gap[length:].all():
        raise BadResult(f"it has NaN at t = {result.times[length]:g}, and numbers again after it")
    if length < 2:
        raise BadResult("it has numbers at fewer than two times")
    times, states = result.times[:length], result.states[:length]
    if np.isinf(states).any() or np.isinf(times).any():
        raise BadResult(f"it is infinite at t = {times[np.isinf(states).any(axis=1).argmax()]:g}")
    return replace(result, times=times, states=states)


def _within(result: Result, asked: np.ndarray) -> Result:
    """Restrict a run's own times to the span of those that were asked for, and thin them if they are many."""
    times = _snapped(result.times, asked)
    if np.any(np.diff(times) < 0):
        raise BadResult("its times go back. Return them in order")
    if not times[0] <= asked[0] < times[-1]:
        raise BadResult(f"its times run from {times[0]:g} to {times[-1]:g}. They must start by {asked[0]:g} and go on")
    is_first = np.append(True, np.diff(times) > 0)
    result = replace(result, times=times[is_first], states=result.states[is_first])
    end = min(times[-1], asked[-1])
    kept = result.times[(result.times > asked[0]) & (result.times < end)]
    if len(kept) > 2 * len(asked):  # Of a solver's every step, keep as many as were asked for, and the asked times.
        spread = np.linspace(0, len(kept) - 1, len(asked)).round().astype(int)
        kept = np.union1d(kept[spread], asked[asked < end])
    kept = np.union1d(kept, [asked[0], end])
    return replace(result, times=kept, states=result.at(kept))


def _snapped(times: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Replace each time that differs from an asked time only by rounding with that asked time."""
    places = np.interp(times, asked, np.arange(len(asked))).round().astype(int)
    slack = np.minimum(TEXT_ROUNDING * np.abs(asked), 1e-2 * np.gradient(asked))
    return np.where(np.abs(times - asked[places]) <= slack[places], asked[places], times)

"""The definition and timing of a trajectory's front, which is its one steep change, such as a gas's ignition."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import matching

# A slope counts once the state has made this fraction of its rise, since at closely spaced early times it is noise. A
# peak counts once the state has fallen from it by the same fraction.
MIN_RISE = 0.01
PRESSURE = "p"


@dataclass(frozen=True)
class Front:
    """The event at which a state first crosses a level, rises most steeply, or peaks.

    The level lies `rise` above the state's first value, or else at half of its largest change. `moles` holds the
    reciprocal molecular weights of a gas's species. If it is given, the pressure at constant volume replaces the state.
    """

    state: int
    rise: float | None = None
    kind: Literal["level", "steepest", "peak"] = "level"
    moles: tuple[float, ...] = ()

    def fits(self, n_states: int) -> bool:
        has_its_species = len(self.moles) in (0, n_states - 1)
        return 0 <= self.state < n_states and has_its_species and (self.rise is None or self.rise > 0)

    def watched(self, state_names: Sequence[str]) -> str:
        return PRESSURE if self.moles else state_names[self.state]

    def describe(self, state_names: Sequence[str]) -> str:
        name = self.watched(state_names)
        if self.kind == "steepest":
            return f"the steepest rise of {name}"
        if self.kind == "peak":
            return f"the peak of {name}"
        return f"a rise of {name} by {self.rise:g} K" if self.rise else f"half of the change of {name}"

    def series(self, states: np.ndarray) -> np.ndarray:
        """Return the monitored quantity of one trajectory (T, n_x), as its change since the start."""
        values = states[:, 0] * (states[:, 1:] @ self.moles) if self.moles else states[:, self.state]
        return values - values[0]

    def level(self, states: np.ndarray) -> float:
        change = self.series(states)
        return self.rise or float(change[np.abs(change).argmax()]) / 2

    def time(self, times: np.ndarray, states: np.ndarray) -> float:
        """Return the time from `times[0]` to the front, or infinity if the front has not come by the last time."""
        series = self.series(states)
        if self.kind == "level":
            return crossing(times, series, self.level(states))
        around = self.deciding_points(times, states)
        if len(around) == 0:
            return np.inf
        times, series = times[around] - times[0], series[around]
        if self.kind == "peak":
            return _vertex(times, series)
        if len(around) == 2:  # The first interval is the steepest.
            return float(times.mean())
        return _steepest_of_cubic(times, series)

    def deciding_points(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the indices of the few points around a peak or a steepest rise, which alone determine its time."""
        series, none = self.series(states), np.empty(0, int)
        if self.kind == "level" or not series.max() > 0:
            return none
        if self.kind == "peak":
            top = int(series.argmax())
            has_fallen = series[-1] < (1 - MIN_RISE) * series[top]
            return np.arange(top - 1, top + 2) if has_fallen else none
        gaps = np.diff(times)
        counts = (series[1:] > MIN_RISE * series.max()) & (gaps > 0)
        top = int(np.divide(np.diff(series), gaps, out=np.full(len(gaps), -np.inf), where=counts).argmax())
        if top == len(gaps) - 1:  # The series is still getting steeper.
            return none
        return np.arange(top - 1, top + 3) if top else np.arange(2)


def crossing(times: np.ndarray, series: np.ndarray, level: float) -> float:
    """Return the time since the start at which a series first crosses a level of either sign, or else infinity."""
    passed = np.flatnonzero(series * np.sign(level) > abs(level))
    if len(passed) == 0 or passed[0] == 0:
        return np.inf
    before, after = passed[0] - 1, passed[0]
    fraction = (level - series[before]) / (series[after] - series[before])
    return float(times[before] + fraction * (times[after] - times[before]) - times[0])


def _vertex(times: np.ndarray, values: np.ndarray) -> float:
    """Return the time of the maximum of the parabola through three points, of which the middle one is highest."""
    middles, slopes = (times[1:] + times[:-1]) / 2, np.diff(values) / np.diff(times)
    return float(np.interp(0, -slopes, middles))


def _steepest_of_cubic(times: np.ndarray, values: np.ndarray) -> float:
    """Return the time of the inflection of the cubic through four points, whose middle interval is the steepest."""
    slopes = np.diff(values) / np.diff(times).clip(1e-300)
    curvatures = np.diff(slopes) / (times[2:] - times[:-2])
    return float(np.interp(0, -curvatures, [times[:3].mean(), times[1:].mean()]))


def named_front(argument: str, given: Any, names: Sequence[str]) -> Front:
    """Parse "steepest NAME", "peak NAME" or "half NAME" into a front. A name alone means "half NAME"."""
    text, kind = str(given).strip(), "half"
    if text not in names and (parts := re.fullmatch(r"(?i:(steepest|peak|half))[\s_:]+(.+)", text)):
        kind, text = parts[1].lower(), parts[2]
    name = matching(text, names) if isinstance(given, str) else None
    if name is None:
        raise InputError(
            f"cannot read {argument}={given!r}. Write 'steepest NAME', 'peak NAME' or 'half NAME', "
            f"with one of {listing(names, 12)}."
        )
    kinds: dict[str, Any] = {"half": "level", "steepest": "steepest", "peak": "peak"}
    return Front(state=list(names).index(name), kind=kinds[kind])

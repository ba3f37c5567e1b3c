"""Check whether a simulator's stored times resolve its outputs, from one run at further times between them.

Validation only sees the stored times, so it cannot find a peak or an oscillation that lies between two of them.
"""

from dataclasses import dataclass

import numpy as np

from data_gen.base.shapes import places_of
from data_gen.simulators.results import Result

ADDED_TIMES = 3  # The check adds this many times to each interval, and so may cost four times as much as a usual run.
GOLDEN_RATIO = (1 + 5**0.5) / 2  # Its multiples modulo 1 spread evenly, and never repeat.
# These are fractions of an output's range. The times do not resolve an output if it leaves the span of its two
# neighbouring stored values by the first, or if interpolation misses it by the second on average or by the third
# anywhere. A small jump between two stored times, as when a current is switched, stays below all three.
MAX_OVERSHOOT, MAX_MEAN_ERROR, MAX_ERROR = 0.1, 0.03, 0.75
MAX_FIRST_ERROR = 0.25  # The limit is lower in the first interval, where stiff systems have their fast transients.
NOISE_FACTOR = 3  # An error counts only if it is this many times the difference of the two runs at their common times.
MIN_RANGE = 1e-6  # An output whose range is below this fraction of its size is constant, but for rounding.


@dataclass(frozen=True)
class Miss:
    """The largest error of interpolating one output, as a fraction of that output's range."""

    output: str
    time: float
    error: float


def refined_times(times: np.ndarray) -> np.ndarray:
    """Return the times with further ones in each interval, at irrational offsets that no period lines up with."""
    offsets = 0.1 + 0.8 * (GOLDEN_RATIO * np.arange(1, len(times)) % 1)
    fractions = (np.arange(ADDED_TIMES) + offsets[:, None]) / ADDED_TIMES
    return np.union1d(times, times[:-1, None] + fractions * np.diff(times)[:, None])


def roughness(result: Result) -> float:
    """Return the largest second difference of any output, as a fraction of that output's range."""
    outputs = (result.states[:, columns] for columns in places_of(result.shapes).values())
    return max(np.abs(np.diff(states, 2, axis=0)).max(initial=0) / _range(states) for states in outputs)


def worst_miss(stored: Result, refined: Result) -> Miss | None:
    """Compare a stored run with the same run at refined times. Return None if the stored times resolve it."""
    from scipy.interpolate import CubicSpline, PchipInterpolator  # These are slow to import.

    times = stored.times[stored.times <= refined.times[-1]]
    is_between = ~np.isin(refined.times, times) & (refined.times < times[-1])
    if not is_between.any():
        return None
    refined = refined.arranged(stored.shapes)
    between, at_stored_times = refined.times[is_between], refined.at(times)
    right = np.searchsorted(times, between)
    misses = []
    for name, columns in places_of(stored.shapes).items():
        known, truth = at_stored_times[:, columns], refined.states[is_between][:, columns]
        size = _range(refined.states[:, columns])
        # A spline follows a smooth peak better, and a monotone cubic follows a jump better.
        spline, monotone = (np.abs(kind(times, known)(between) - truth) for kind in (CubicSpline, PchipInterpolator))
        errors = np.minimum(spline, monotone) / size
        overshoot = np.abs(truth - np.median([known[right - 1], known[right], truth], axis=0)) / size
        noise = np.abs(known - stored.states[: len(times), columns]).max() / size
        is_missed = np.minimum(errors, overshoot).max() > MAX_OVERSHOOT or errors.mean() > MAX_MEAN_ERROR
        is_missed |= np.any(errors.max(axis=1) > np.where(right == 1, MAX_FIRST_ERROR, MAX_ERROR))
        if is_missed and errors.max() > NOISE_FACTOR * noise:
            misses.append(Miss(name, float(between[errors.max(axis=1).argmax()]), float(errors.max())))
    return max(misses, key=lambda miss: miss.error, default=None)


def _range(states: np.ndarray) -> float:
    return max(float(np.ptp(states)), MIN_RANGE * float(np.abs(states).max()), np.finfo(float).tiny)

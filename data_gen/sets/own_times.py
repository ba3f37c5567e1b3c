"""Adaptive times for each trajectory, which are used where the problem's own times do not resolve it."""

from collections.abc import Iterator

import numpy as np

from data_gen.problems.base import Problem

EXTRA_TIMES = 256  # A trajectory gets this many times of its own. More resolve sharper fronts, and take more memory.
# Interpolation may miss by this fraction of a state's largest size. A larger miss would limit the surrogate's accuracy.
MAX_INTERPOLATION_ERROR = 0.02
SKIPPED_START = 1e-4  # A first interval below this fraction of the span is one that the user chose not to resolve.
KNEE = 1e-8  # A state's decades count above this fraction of its largest size. Below it they are solver noise.
# A state's extremes are taken to lie this fraction of its range further out. That limits the gain of `_phases` on the
# noise of a plateau to about 30, and leaves a corner of only this height on a peak.
EXTREME_MARGIN = 1e-4


def arc_length(
    clock: np.ndarray, states: np.ndarray, sizes: np.ndarray | None = None, round_peaks: bool = False
) -> np.ndarray:
    """Return the arc length from 0 to 1 along a trajectory (T, n_x), in its `clock`, states and states' decades.

    `sizes` are the states' largest values in any trajectory, and by default in this one. A state that leads the arc
    is a straight line of it on both sides of its peak, so the peak is a corner, which a network cuts off. With
    `round_peaks`, the arc counts the states' phases instead, and such a peak is the crest of a cosine.
    """
    own = np.abs(states).max(axis=0)
    sizes = own if sizes is None else sizes
    ranges = np.maximum.reduce([np.ptp(states, axis=0), 1e-3 * own, 1e-4 * sizes])
    linear = (_phases(states) if round_peaks else states) / ranges.clip(1e-300)
    signed = states.min(axis=0) < -1e-3 * own  # Passing through zero is no event.
    knees = np.where(signed, 1e-2, KNEE) * sizes
    decades = np.arcsinh(states / knees.clip(1e-300)) / 20
    state_moves = (np.diff(linear, axis=0) ** 2 + np.diff(decades, axis=0) ** 2).mean(axis=1)
    clock_moves = (np.diff(clock) / (clock[-1] - clock[0])) ** 2
    length = np.append(0, np.cumsum(np.sqrt(state_moves + clock_moves)))
    return length / length[-1]


def _phases(states: np.ndarray) -> np.ndarray:
    """Return the arcsine transform of each state within its range, scaled to that range.

    A state moves quadratically through an extreme, where the transform is a square root, so its phase keeps its speed.
    """
    ranges = np.ptp(states, axis=0)
    fractions = (states - states.min(axis=0)) / ranges.clip(1e-300)
    return ranges * np.arcsin(np.sqrt((fractions + EXTREME_MARGIN) / (1 + 2 * EXTREME_MARGIN))) / (np.pi / 2)


def solve_with_own_times(
    problem: Problem, inputs: np.ndarray, solver: str, max_times: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each row at the problem's times and up to EXTRA_TIMES more, spaced evenly in arc length.

    NaN pads the returned times and states. If there is room for only `max_times`, the problem's own get a sixth of it.
    The few times that locate a front are always kept.
    """
    given, extra, per_step = problem.times, EXTRA_TIMES, 3
    if max_times:
        given = given[np.unique(np.linspace(1, len(given) - 1, max_times // 6).round().astype(int))]
        given = np.append(problem.times[0], given)
        extra, per_step = max_times - len(given), 2
    all_times = np.full((len(inputs), len(given) + extra), np.nan)
    all_states = np.full((*all_times.shape, len(problem.state_names)), np.nan)
    for row, (times, states) in enumerate(_solved_densely(problem, inputs, solver, per_step)):
        # The solver's own steps count too, since they crowd wherever something happens.
        length = arc_length(np.arange(len(times), dtype=float), states)
        kept = np.isin(times, given)
        around_front = problem.front.deciding_points(times, states) if problem.front else np.empty(0, int)
        kept[around_front] = True
        kept[np.searchsorted(length, np.linspace(0, 1, extra - len(around_front)))] = True
        all_times[row, : kept.sum()], all_states[row, : kept.sum()] = times[kept], states[kept]
    return all_times, all_states


def solve_at_some_times(problem: Problem, inputs: np.ndarray, solver: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Solve each row, and keep `count` times: the first two, the last, and a stratified sample of the others."""
    rng = np.random.default_rng(list(inputs[0].tobytes()))
    edges = np.linspace(2, len(problem.times) - 1, count - 2).astype(int)
    drawn = rng.integers(edges[:-1], edges[1:], (len(inputs), count - 3))
    columns = np.sort(np.hstack([np.tile([0, 1, len(problem.times) - 1], (len(inputs), 1)), drawn]), axis=1)
    states = problem.solve(inputs, problem.times, solver)
    return problem.times[columns], np.take_along_axis(states, columns[:, :, None], axis=1)


def needs_own_times(problem: Problem, inputs: np.ndarray, solver: str) -> bool:
    """Return whether a monotone cubic through the problem's times misses any of these trajectories."""
    from scipy.interpolate import PchipInterpolator

    for times, states in _solved_densely(problem, inputs, solver):
        given, elapsed = np.isin(times, problem.times), times - times[0]
        sizes = np.abs(states).max(axis=0)
        changes = np.ptp(states, axis=0) > 0
        sizes = np.where(changes, np.maximum(sizes, 1e-12 * sizes.max()), sizes).clip(1e-300)
        clocks = (elapsed, np.log(elapsed + elapsed[given][1]))
        misses = [np.abs(PchipInterpolator(clock[given], states[given])(clock) - states) / sizes for clock in clocks]
        if min(miss.max() for miss in misses) > MAX_INTERPOLATION_ERROR:
            return True
    return False


def _solved_densely(
    problem: Problem, inputs: np.ndarray, solver: str, per_step: int = 3
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield dense solutions without the solver's earliest steps, which come before anything that the user asked for."""
    given = problem.times
    span, gap = given[-1] - given[0], given[1] - given[0]
    earliest = given[1] if gap < SKIPPED_START * span else given[0] + 1e-6 * gap
    for times, states in problem.solve_densely(inputs, solver, per_step):
        kept = (times >= earliest) | (times == given[0])
        yield times[kept], states[kept]

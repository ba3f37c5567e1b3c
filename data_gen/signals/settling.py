"""The test of whether an equation settles under constant signals. If it does, its training runs can show that."""

from dataclasses import replace

import numpy as np

from data_gen.problems.base import Probes
from data_gen.problems.ode import ODEProblem
from data_gen.signals.solve import solve_histories

PAUSE_SPANS = 8  # An equation that settles gets steps of up to this many spans of its times, to show its steady state.
RTOL = 1e-5  # The test only needs the solution's trend, so it solves to no tighter a relative tolerance than this.
# A settled state moves after a pause, and in all, by at most these multiples of its range over the first span. The
# first admits a slow tail, and the second excludes unbounded growth.
MAX_DRIFT, MAX_GROWTH = 1e-2, 3


def longest_pause(problem: ODEProblem) -> float | None:
    """Return the longest step for an equation that settles at two corners and a few inner points, or else None."""
    if problem.is_forced:
        return None
    rows, span = np.vstack([problem.corners, problem.sample(Probes(6), "test")]), float(np.ptp(problem.times))
    times = problem.start + span * np.array([0, 0.1, 0.3, 1, PAUSE_SPANS, 1.37 * PAUSE_SPANS, 2 * PAUSE_SPANS])
    signals = rows[:, None, np.isin(problem.input_names, list(problem.signals))].repeat(len(times), axis=1)
    states = np.empty((len(rows), len(times), len(problem.state_names)))
    control = replace(problem.compiled_control, rtol=max(RTOL, problem.compiled_rtol))
    try:
        failures = solve_histories(
            problem, problem.without_signals(rows), times, signals, states, control, hands_over=False
        )
    except Exception:  # So long after its times, the user's function may refuse the state in any way.
        return None
    if failures:
        return None
    early = np.ptp(states[:, :4], axis=(0, 1)) + RTOL * np.abs(states).max(axis=(0, 1))
    is_bounded = np.all(np.ptp(states, axis=(0, 1)) <= MAX_GROWTH * early)
    return PAUSE_SPANS * span if is_bounded and np.all(np.ptp(states[:, 4:], axis=1) <= MAX_DRIFT * early) else None

"""Whether an equation comes to rest under signals that hold. If it does, its training runs can show those rests."""

from dataclasses import replace

import numpy as np

from data_gen.problems.base import Probes
from data_gen.problems.ode import ODEProblem
from data_gen.signals.solve import solve_histories

PAUSE = 8  # spans of the problem's times: the longest step that an equation that settles then gets
RTOL = 1e-5
SETTLED, MOST_GROWTH = 1e-2, 3  # over a state's range in one span: what it may still move after a pause, and in all


def longest_pause(problem: ODEProblem) -> float | None:
    """Tried at the two outer corners of the box and a few points inside, until the first that does not settle."""
    if problem.is_forced:
        return None
    rows, span = np.vstack([problem.corners, problem.sample(Probes(6), "test")]), float(np.ptp(problem.times))
    times = problem.start + span * np.array([0, 0.1, 0.3, 1, PAUSE, 1.37 * PAUSE, 2 * PAUSE])
    signals = rows[:, None, np.isin(problem.input_names, list(problem.signals))].repeat(len(times), axis=1)
    states = np.empty((len(rows), len(times), len(problem.state_names)))
    control = replace(problem.compiled_control, rtol=max(RTOL, problem.compiled_rtol))
    try:
        failures = solve_histories(
            problem, problem.without_signals(rows), times, signals, states, control, hands_over=False
        )
    except Exception:  # so long after its times, the user's function may refuse the state in any way
        return None
    if failures:
        return None
    early = np.ptp(states[:, :4], axis=(0, 1)) + RTOL * np.abs(states).max(axis=(0, 1))
    is_bounded = np.all(np.ptp(states, axis=(0, 1)) <= MOST_GROWTH * early)
    return PAUSE * span if is_bounded and np.all(np.ptp(states[:, 4:], axis=1) <= SETTLED * early) else None

"""The real solver or simulator under a caller's signals."""

from typing import TYPE_CHECKING, cast

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.processes import available_cores
from data_gen.problems.base import Problem
from data_gen.problems.inputs import check_positions
from data_gen.problems.ode import ODEProblem
from data_gen.signals.solve import solve_histories
from data_gen.solvers.control import Control
from lilan.surrogate.signals.arguments import History

if TYPE_CHECKING:  # its workers are slow to import, and a solver needs none
    from data_gen.simulators.simulator import Simulator


def solve_history(
    problem: Problem, history: History, control: Control | None, states: np.ndarray, threads: int | None
) -> dict[int, str]:
    """Fills `states`. Returns the rows that failed, which are NaN from then on, each with the reason."""
    if states.size == 0:
        return {}
    inputs, times, signals = history.rows(np.arange(len(states)))
    check_positions(problem.constant_names, inputs, problem.choices)
    if isinstance(problem, ODEProblem):
        return solve_histories(problem, inputs, times, signals, states, control, threads)
    if np.any(times[:, 0] == times[:, -1]):
        raise InputError("a simulator's run needs two different times. Give a later one too.")
    return cast("Simulator", problem).solve_into(states, inputs, times, threads or available_cores(), signals)

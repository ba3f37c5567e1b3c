"""Solving many trajectories at the times that a caller gives: in any order, and each row at its own."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError, SolveError
from data_gen.base.processes import available_cores, share_out
from data_gen.problems.base import Problem, Summed
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.inputs import check_positions
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import LEAST_RTOL
from data_gen.solvers.stiff import LIBRARY_RTOL_SHARE
from lilan.surrogate.calls import check_finite

if TYPE_CHECKING:  # its workers are slow to import, and a solver needs none
    from data_gen.simulators.simulator import Simulator

CHUNK_VALUES = 1_000_000  # of the cells' states, where they must be rearranged into the result
LEAST_CHUNK = 48  # rows, so that few lanes idle


def solve_trajectories(
    problem: Problem,
    inputs: np.ndarray,
    times: np.ndarray,
    control: Control | None,
    states: np.ndarray,
    threads: int | None,
) -> dict[int, str]:
    """Fills `states`, at the data's tolerances if there is no `control`.

    Returns the rows that failed, which are NaN, each with the reason.
    """
    if states.size == 0:
        return {}
    inputs, times = np.asarray(inputs, float), np.asarray(times, float)
    _check(problem, inputs, times)
    if problem.is_simulator:
        return cast("Simulator", problem).solve_into(states, inputs, times, threads or available_cores())
    equation = problem.solved_problem
    is_left = np.ones(len(inputs), bool)
    if isinstance(equation, CellProblem) and equation.cells.compiled(control or equation.compiled_control):
        is_left = _by_compiled(problem, equation, inputs, times, control or equation.compiled_control, states, threads)
        if is_left.any() and not equation.cells.is_gas:
            control = control or equation.compiled_control
            control = replace(control, rtol=max(LIBRARY_RTOL_SHARE * control.rtol, LEAST_RTOL))
    failures = {}
    for row in np.flatnonzero(is_left).tolist():
        distinct, order = np.unique(times[row] if times.ndim == 2 else times, return_inverse=True)
        try:
            if isinstance(equation, CellProblem):
                found = equation.solve_by_library(inputs[row], distinct, equation.library_solver, control)
            else:
                found = equation.solve(inputs[row : row + 1], distinct)[0]
        except SolveError as error:
            states[row], failures[row], is_left[row] = np.nan, str(error), False
            continue
        if isinstance(problem, Summed):
            found = problem.sum(found)
        states[row] = found[order]
    if isinstance(equation, CellProblem):
        equation.say_handed_over(inputs, is_left)
    return failures


def _by_compiled(
    problem: Problem,
    equation: CellProblem,
    inputs: np.ndarray,
    times: np.ndarray,
    control: Control,
    states: np.ndarray,
    threads: int | None,
) -> np.ndarray:
    """Returns for each row whether the solver failed on it."""
    is_sorted = bool(np.all(times[..., 1:] >= times[..., :-1]))
    is_as_solved = problem.state_names == equation.cells.state_names and states.dtype == float
    if is_sorted and is_as_solved:
        return equation.solve_compiled(inputs, times, control, states, threads)[1]

    has_failed = np.zeros(len(inputs), bool)

    def solve_chunk(chunk: slice) -> int:
        own = times if times.ndim == 1 else times[chunk]
        order = own.argsort(axis=-1)
        found, has_failed[chunk] = equation.solve_compiled(inputs[chunk], np.sort(own, axis=-1), control)
        if isinstance(problem, Summed):
            found = problem.sum(found)
        if is_sorted:
            states[chunk] = found
        else:
            states[chunk][np.arange(len(found))[:, None], order] = found
        return 0

    workers = min(threads or available_cores(), 1 + len(inputs) // LEAST_CHUNK)
    rows = min(CHUNK_VALUES // (times.shape[-1] * len(equation.cells.state_names)), divide_up(len(inputs), workers))
    share_out(solve_chunk, len(inputs), max(rows, LEAST_CHUNK), workers)
    return has_failed


def _check(problem: Problem, inputs: np.ndarray, times: np.ndarray) -> None:
    check_finite(inputs, times, problem.input_names)
    if times.min() < problem.start:
        raise InputError(f"time = {times.min():g} is before the initial state at {problem.start:g}. Leave it out.")
    check_positions(problem.input_names, inputs, problem.choices)
    problem.check_inputs(inputs)

"""The solution of many trajectories or histories, at times that may differ between the rows."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError, SolveError
from data_gen.base.processes import available_cores, share_out
from data_gen.problems.base import Problem
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.inputs import check_positions
from data_gen.problems.ode import ODEProblem
from data_gen.signals.solve import solve_histories
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import LEAST_RTOL
from data_gen.solvers.stiff import LIBRARY_RTOL_SHARE
from lilan.surrogate.calls import Arrays, check_finite
from lilan.surrogate.signals.arguments import History

if TYPE_CHECKING:  # A simulator's workers are slow to import, and a solver needs none.
    from data_gen.simulators.simulator import Simulator

CHUNK_VALUES = 1_000_000  # States that must be rearranged are solved this many at a time, which takes 8 MB.
MIN_CHUNK_ROWS = 48  # A chunk has at least this many rows, so that few of the solver's SIMD lanes are idle.


def solve_arrays(
    problem: Problem, arrays: Arrays, control: Control | None, states: np.ndarray, threads: int | None
) -> dict[int, str]:
    """Fill `states`, and return the reason for each row that failed. A history is NaN from its failure onwards.

    Without signals, the times may be in any order, a failed row is NaN throughout, and the library solver takes over
    the rows on which the compiled one fails. Without a `control`, the tolerances are those of the training data.
    """
    if states.size == 0:
        return {}
    if isinstance(arrays, History):
        inputs, times, signals = arrays.rows(np.arange(len(states)))
        check_positions(problem.constant_names, inputs, problem.choices)
        if isinstance(problem, ODEProblem):
            return solve_histories(problem, inputs, times, signals, states, control, threads)
        if np.any(times[:, 0] == times[:, -1]):
            raise InputError("a simulator's run needs two different times. Give a later one too.")
        return cast("Simulator", problem).solve_into(states, inputs, times, threads or available_cores(), signals)

    inputs, times = np.asarray(arrays[0], float), np.asarray(arrays[1], float)
    check_finite(inputs, times, problem.input_names)
    if times.min() < problem.start:
        raise InputError(f"time = {times.min():g} is before the initial state at {problem.start:g}. Leave it out.")
    check_positions(problem.input_names, inputs, problem.choices)
    problem.check_inputs(inputs)
    if problem.is_simulator:
        return cast("Simulator", problem).solve_into(states, inputs, times, threads or available_cores())
    equation = problem.solved_problem
    needs_library = np.ones(len(inputs), bool)
    if isinstance(equation, CellProblem) and equation.cells.compiled(used := control or equation.compiled_control):
        needs_library = _solve_compiled(problem, equation, inputs, times, used, states, threads)
        if needs_library.any() and not equation.cells.is_gas:
            control = replace(used, rtol=max(LIBRARY_RTOL_SHARE * used.rtol, LEAST_RTOL))
    failures = {}
    for row in np.flatnonzero(needs_library).tolist():
        distinct, order = np.unique(times[row] if times.ndim == 2 else times, return_inverse=True)
        try:
            if isinstance(equation, CellProblem):
                found = equation.solve_by_library(inputs[row], distinct, equation.library_solver, control)
            else:
                found = equation.solve(inputs[row : row + 1], distinct)[0]
        except SolveError as error:
            states[row], failures[row], needs_library[row] = np.nan, str(error), False
            continue
        states[row] = problem.from_solved(inputs[row : row + 1], distinct, found[None])[0, order]
    if isinstance(equation, CellProblem):
        equation.say_handed_over(inputs, needs_library)
    return failures


def _solve_compiled(
    problem: Problem,
    equation: CellProblem,
    inputs: np.ndarray,
    times: np.ndarray,
    control: Control,
    states: np.ndarray,
    threads: int | None,
) -> np.ndarray:
    """Fill `states` by the compiled solver, and return a mask of the rows on which it failed."""
    is_sorted = bool(np.all(times[..., 1:] >= times[..., :-1]))
    is_as_solved = problem.state_names == equation.cells.state_names and states.dtype == float
    if is_sorted and is_as_solved:
        return equation.solve_compiled(inputs, times, control, states, threads)[1]

    has_failed = np.zeros(len(inputs), bool)

    def solve_chunk(chunk: slice) -> int:
        own = times if times.ndim == 1 else times[chunk]
        order = own.argsort(axis=-1)
        rising = np.sort(own, axis=-1)
        found, has_failed[chunk] = equation.solve_compiled(inputs[chunk], rising, control)
        found = problem.from_solved(inputs[chunk], rising, found)
        if is_sorted:
            states[chunk] = found
        else:
            states[chunk][np.arange(len(found))[:, None], order] = found
        return 0

    workers = min(threads or available_cores(), 1 + len(inputs) // MIN_CHUNK_ROWS)
    rows = min(CHUNK_VALUES // (times.shape[-1] * len(equation.cells.state_names)), divide_up(len(inputs), workers))
    share_out(solve_chunk, len(inputs), max(rows, MIN_CHUNK_ROWS), workers)
    return has_failed

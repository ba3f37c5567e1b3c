"""SUNDIALS' CVODE as a peer, through the optional scikit-sundae."""

import contextlib
import ctypes
import io
import os
from collections.abc import Callable
from functools import partial

import numpy as np

from data_gen.errors import SolveError
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.rosenbrock import Rosenbrock


def cvode(
    problem: ODEProblem, compiled: Rosenbrock, inputs: np.ndarray, times: np.ndarray, rtol: float, atol: float
) -> Callable[[], np.ndarray]:
    """One solver serves all rows. scikit-sundae calls the compiled slope and Jacobian through Python."""
    from sksundae.cvode import CVODE

    os.environ.setdefault("SUNLOGGER_WARNING_FILENAME", os.devnull)  # loose settings would fill the screen
    size, systems = compiled.size, [problem.system(row) for row in inputs]
    all_parameters = [problem.c_parameters(row) for row in inputs]
    point, parameters = np.empty(size + 1), np.empty_like(all_parameters[0], float)
    slope, matrix = np.empty(size), np.empty((size, size))

    def into(function: Callable[..., None], result: np.ndarray) -> Callable[[float, np.ndarray, np.ndarray], None]:
        call = partial(function, *(array.ctypes.data_as(ctypes.c_void_p) for array in (point, parameters, result)))
        state, start = point[1:], problem.start

        def evaluate(t: float, y: np.ndarray, target: np.ndarray) -> None:
            point[0], state[:] = start + t, y
            call()
            target[:] = result

        return evaluate

    rhs, jacobian = into(compiled.library.call_rhs, slope), into(compiled.library.call_jacobian, matrix)
    solver = CVODE(rhs, jacfn=lambda t, y, _, out: jacobian(t, y, out), rtol=rtol, atol=atol, max_num_steps=20_000)
    grid = np.union1d(0.0, times - problem.start)

    def solve_one(initial: np.ndarray) -> np.ndarray:
        if len(grid) > 2:
            result = solver.solve(grid, initial)
        else:  # given two times, `solve` would keep every step between them
            solver.init_step(0.0, initial)
            result = solver.step(grid[-1])
        if not result.success:
            raise SolveError(f"CVODE failed: {result.message}")
        return np.vstack([initial, result.y])[-len(times) :]

    def solve() -> np.ndarray:
        states = np.empty((len(inputs), len(times), size))
        with contextlib.redirect_stdout(io.StringIO()):  # its account of each failure at a loose setting
            for row, system in enumerate(systems):
                parameters[:] = all_parameters[row]
                states[row] = system.scale * solve_one(system.initial)
        return states

    return solve

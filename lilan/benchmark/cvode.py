"""SUNDIALS' CVODE as a reference solver, through the optional package scikit-sundae."""

import contextlib
import io
import os
from collections.abc import Callable

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.control import Control
from lilan.benchmark.compiled_slope import CompiledSlope


def cvode(
    problem: ODEProblem, compiled: CompiledSlope, inputs: np.ndarray, times: np.ndarray, control: Control
) -> Callable[[], np.ndarray]:
    """Set up one CVODE solver for all rows. scikit-sundae calls the compiled functions through Python."""
    from sksundae.cvode import CVODE

    os.environ.setdefault("SUNLOGGER_WARNING_FILENAME", os.devnull)  # Loose settings would fill the screen.
    systems, constants = [problem.system(row) for row in inputs], compiled.constants_of(*problem.initial_cells(inputs))
    states = np.empty((len(inputs), len(times), compiled.size))

    def rhs(t: float, y: np.ndarray, target: np.ndarray) -> None:
        target[:] = compiled.slope(t, y)

    def jacobian(t: float, y: np.ndarray, slope: np.ndarray, target: np.ndarray) -> None:
        target[:] = compiled.jacobian(t, y)

    solver = CVODE(rhs, jacfn=jacobian, rtol=control.rtol, atol=control.atol, max_num_steps=20_000)
    grid = np.union1d(0.0, times - problem.start)

    def solve_one(initial: np.ndarray) -> np.ndarray:
        if len(grid) > 2:
            result = solver.solve(grid, initial)
        else:  # Given two times, `solve` would keep every step between them.
            solver.init_step(0.0, initial)
            result = solver.step(grid[-1])
        if not result.success:
            raise SolveError(f"CVODE failed: {result.message}")
        return np.vstack([initial, result.y])[-len(times) :]

    def solve() -> np.ndarray:
        with contextlib.redirect_stdout(io.StringIO()):  # CVODE prints each failure at a loose setting.
            for row, system in enumerate(systems):
                compiled.use(constants[row])
                states[row] = system.scale * solve_one(system.initial)
        return states

    return solve

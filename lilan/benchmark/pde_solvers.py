"""The reference solvers for PDEs: batched ETDRK4, with as long a step and as coarse a grid as the error allows."""

from functools import partial

import numpy as np
from scipy import fft, signal
from scipy.interpolate import make_interp_spline

from data_gen.base.errors import SolveError
from data_gen.problems.pde import PDEProblem, closed
from data_gen.solvers.etdrk4 import etdrk4
from lilan.benchmark.reference_solver import Call, Ladder, ReferenceSolver

BATCH = 128  # This many fields are solved at once, so that they stay in the cache.
# The numbers of steps grow by 20 %, so that the solver takes few more steps than the error requires.
STEP_COUNTS = np.unique(np.round(2 * 1.2 ** np.arange(50)).astype(int)).tolist()
GRID_FRACTIONS = 0.85 ** np.arange(1, 15)  # The coarser grids have these fractions of the points, down to a tenth.


def pde_solvers(problem: PDEProblem) -> list[ReferenceSolver]:
    """Return ETDRK4 in float32 and float64 on the problem's grid, and in float32 on coarser grids."""

    def ladder(dtype: str, points: int) -> Ladder:
        grid = f", {points} points" if points < len(problem.x) else ""
        return {f"{steps} steps{grid}": partial(_prepare, problem, dtype, points, steps) for steps in STEP_COUNTS}

    sizes = {fft.next_fast_len(max(4, int(fraction * len(problem.x))), real=True) for fraction in GRID_FRACTIONS}
    coarser = [ladder("float32", points) for points in sorted(sizes) if points < len(problem.x)]
    ladders = {f"ETDRK4 in {dtype}": [ladder(dtype, len(problem.x))] for dtype in ("float32", "float64")}
    ladders["ETDRK4 in float32, coarser grid"] = coarser
    return [ReferenceSolver(name, own, levels_off=True, is_batched=True) for name, own in ladders.items()]


def _prepare(problem: PDEProblem, dtype: str, points: int, steps: int, inputs: np.ndarray, times: np.ndarray) -> Call:
    """Set up ETDRK4 with `steps` steps over the problem's span. A cubic spline fills in times between longer steps."""
    step, span = (problem.times[-1] - problem.start) / steps, times[-1] - problem.start
    steps = max(1, int(np.ceil(span / step - 1e-9)))
    grid, spline = np.union1d([problem.start], times), None
    if steps < len(grid) - 1:
        grid = np.linspace(problem.start, times[-1], steps + 1)
        spline = make_interp_spline(grid, np.eye(steps + 1), min(3, steps))(times).astype(dtype)
    initial, coarse = problem.initial_fields(inputs), problem.on_grid(points)
    refine = None  # This matrix interpolates from the coarse grid back to the problem's.
    batches = [slice(start, start + BATCH) for start in range(0, len(inputs), BATCH)]
    if points < len(problem.x):
        initial = signal.resample(initial, points, axis=1)
        refine = closed(signal.resample(np.eye(points), len(problem.x), axis=1)).astype(dtype)
        try:
            coarse.terms(inputs[:1], initial[:1])
        except Exception:  # A user's function may hold an array of the grid's size.
            raise SolveError("the grid cannot be changed") from None
    equations = [coarse.equation(inputs[rows]) for rows in batches]  # Each caches its coefficients.
    initial = initial.astype(dtype)
    states = np.empty((len(inputs), len(times), len(problem.state_names)), dtype)

    def solve() -> np.ndarray:
        for rows, equation in zip(batches, equations, strict=True):
            fields = etdrk4(equation, initial[rows], grid, step)
            if refine is None:
                states[rows, :, :-1] = fields[:, -len(times) :] if spline is None else spline @ fields
                states[rows, :, -1] = states[rows, :, 0]
            elif spline is None:
                np.matmul(
                    fields[:, -len(times) :].reshape(-1, points), refine, out=states[rows].reshape(-1, len(refine.T))
                )
            else:
                np.matmul(spline, fields @ refine, out=states[rows])
        return states

    return solve

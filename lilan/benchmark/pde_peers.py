"""Batched ETDRK4, with its step as long, and its grid as coarse, as the error allows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, signal
from scipy.interpolate import make_interp_spline

from data_gen.base.errors import SolveError
from data_gen.problems.pde import PDEProblem, closed
from data_gen.solvers.etdrk4 import etdrk4
from lilan.benchmark.peers import Peer, Prepare

BATCH = 128  # fields at once, which stay in the cache
STEP_COUNTS = np.unique(np.round(2 * 1.2 ** np.arange(50)).astype(int)).tolist()
GRID_SHARES = 0.85 ** np.arange(1, 15)


def pde_peers(problem: PDEProblem) -> list[Peer]:
    def ladder(dtype: str, points: int) -> dict[str, Prepare]:
        grid = f", {points} points" if points < len(problem.x) else ""
        return {f"{steps} steps{grid}": partial(_prepare, problem, dtype, points, steps) for steps in STEP_COUNTS}

    sizes = {fft.next_fast_len(max(4, int(share * len(problem.x))), real=True) for share in GRID_SHARES}
    coarser = [ladder("float32", points) for points in sorted(sizes) if points < len(problem.x)]
    ladders = {f"ETDRK4 in {dtype}": [ladder(dtype, len(problem.x))] for dtype in ("float32", "float64")}
    ladders["ETDRK4 in float32, coarser grid"] = coarser
    return [Peer(name, own, levels_off=True, is_batched=True) for name, own in ladders.items()]


def _prepare(
    problem: PDEProblem, dtype: str, points: int, steps: int, inputs: np.ndarray, times: np.ndarray
) -> Callable[[], np.ndarray]:
    """So many `steps` cover all of the problem's times. With fewer steps than times, a cubic spline fills those in."""
    step, span = (problem.times[-1] - problem.start) / steps, times[-1] - problem.start
    steps = max(1, int(np.ceil(span / step - 1e-9)))
    grid, spline = np.union1d([problem.start], times), None
    if steps < len(grid) - 1:
        grid = np.linspace(problem.start, times[-1], steps + 1)
        spline = make_interp_spline(grid, np.eye(steps + 1), min(3, steps))(times).astype(dtype)
    initial, coarse = problem.initial_fields(inputs), problem.on_grid(points)
    refine = None  # the matrix from the coarse grid back to the problem's
    batches = [slice(start, start + BATCH) for start in range(0, len(inputs), BATCH)]
    if points < len(problem.x):
        initial = signal.resample(initial, points, axis=1)
        refine = closed(signal.resample(np.eye(points), len(problem.x), axis=1)).astype(dtype)
        try:
            coarse.terms(inputs[:1], initial[:1])
        except Exception:  # a user's function may hold an array of the grid's size
            raise SolveError("the grid cannot be changed") from None
    equations = [coarse.equation(inputs[rows]) for rows in batches]  # each keeps its coefficients after the first call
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

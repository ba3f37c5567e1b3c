"""Batched ETDRK4, with its step as long as the error allows."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from data_gen.problems.pde import PDEProblem
from data_gen.solvers.etdrk4 import etdrk4
from lilan.benchmark.peers import Peer

BATCH = 128  # fields at once, which stay in the cache
STEP_COUNTS = np.unique(np.round(2 * 1.2 ** np.arange(50)).astype(int)).tolist()


def pde_peers(problem: PDEProblem) -> list[Peer]:
    return [
        Peer(
            f"ETDRK4 in {dtype}",
            [{f"{steps} steps": partial(_prepare, problem, dtype, steps) for steps in STEP_COUNTS}],
        )
        for dtype in ("float32", "float64")
    ]


def _prepare(
    problem: PDEProblem, dtype: str, steps: int, inputs: np.ndarray, times: np.ndarray
) -> Callable[[], np.ndarray]:
    """With fewer steps than times, a cubic spline gives the times between the steps."""
    step = (times[-1] - problem.start) / steps
    grid, spline = np.union1d([problem.start], times), None
    if steps < len(grid) - 1:
        grid = np.linspace(problem.start, times[-1], steps + 1)
        spline = make_interp_spline(grid, np.eye(steps + 1), min(3, steps))(times).astype(dtype)
    batches = [slice(start, start + BATCH) for start in range(0, len(inputs), BATCH)]
    equations = [problem.equation(inputs[rows]) for rows in batches]  # each keeps its coefficients after the first call
    initial = problem.initial_fields(inputs).astype(dtype)

    def solve() -> np.ndarray:
        states = np.empty((len(inputs), len(times), len(problem.state_names)), dtype)
        for rows, equation in zip(batches, equations, strict=True):
            fields = etdrk4(equation, initial[rows], grid, step)
            states[rows, :, :-1] = fields[:, -len(times) :] if spline is None else spline @ fields
        states[..., -1] = states[..., 0]
        return states

    return solve

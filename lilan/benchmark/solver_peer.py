"""lilan's own solver as a peer, called as a user calls it."""

from collections.abc import Callable

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.problems.base import Problem
from lilan.benchmark.peers import Peer, Prepare
from lilan.surrogate.solver import Solver

NAME = "lilan.Solver"


def solver_peer(problem: Problem, ladders: list[list[tuple[float, float]]]) -> Peer:
    """Each ladder holds pairs of rtol and atol. Unlike the other peers', its time includes working out the rates."""
    solver = Solver(problem)

    def setting(rtol: float, atol: float) -> Prepare:
        def prepare(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
            out = np.empty((len(inputs), times.shape[-1], len(problem.state_names)))

            def solve() -> np.ndarray:
                solver.predict(inputs, times, rtol=rtol, atol=atol, out=out, threads=1)
                if len(solver.unsolved):
                    raise SolveError("the solver failed")
                return out

            return solve

        return prepare

    return Peer(NAME, [named_settings(ladder, setting) for ladder in ladders], takes_own_times=True)


def named_settings(ladder: list[tuple[float, float]], setting: Callable[[float, float], Prepare]) -> dict[str, Prepare]:
    return {f"rtol {rtol:.0e}, atol {atol:.0e}": setting(rtol, atol) for rtol, atol in ladder}

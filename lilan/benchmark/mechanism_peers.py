"""lilan's solver and Cantera's CVODE, dense and preconditioned, on whole trajectories of a mechanism."""

from collections.abc import Callable
from functools import partial

import numpy as np

from data_gen.problems.mechanism import Mechanism
from lilan.benchmark.ode_peers import RTOLS
from lilan.benchmark.peers import Peer, Prepare
from lilan.benchmark.solver_peer import named_settings, solver_peer

ATOL_SHARES = (1e-6, 1e-9)  # of rtol. Ignition grows from traces, so they must be resolved.


def mechanism_peers(problem: Mechanism) -> list[Peer]:
    def cvode(preconditioned: bool, rtol: float, atol: float) -> Prepare:
        def prepare(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
            reactor = problem.cells.reactor(rtol, atol, preconditioned)
            starts = np.hstack(problem.initial_cells(inputs))
            return lambda: np.delete([reactor.at_times(start, times) for start in starts], 1, axis=2)

        return prepare

    ladders = [[(rtol, share * rtol) for rtol in RTOLS] for share in ATOL_SHARES]
    peers = [
        Peer(
            f"Cantera's CVODE, {name}", [named_settings(ladder, partial(cvode, name != "dense")) for ladder in ladders]
        )
        for name in ("dense", "preconditioned")
    ]
    return [*peers, solver_peer(problem, ladders)] if problem.cells.compiled(problem.compiled_control) else peers

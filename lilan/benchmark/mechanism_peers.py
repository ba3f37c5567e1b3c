"""Cantera's CVODE, dense and preconditioned, on whole trajectories of a mechanism."""

from collections.abc import Callable

import numpy as np

from data_gen.chemistry.reactors import Reactor
from data_gen.problems.mechanism import Mechanism
from lilan.benchmark.ode_peers import RTOLS
from lilan.benchmark.peers import Peer, Prepare

ATOL_SHARES = (1e-6, 1e-9)  # of rtol. Ignition grows from traces, so they must be resolved.


def mechanism_peers(problem: Mechanism) -> list[Peer]:
    def setting(preconditioned: bool, rtol: float, atol: float) -> Prepare:
        def prepare(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
            reactor = Reactor(problem.text, rtol, atol, preconditioned)
            starts = [problem.unburnt(row) for row in inputs]
            return lambda: np.delete([reactor.at_times(start, times) for start in starts], 1, axis=2)

        return prepare

    def ladder(name: str, share: float) -> dict[str, Prepare]:
        return {f"rtol {r:.0e}, atol {share * r:.0e}": setting(name != "dense", r, share * r) for r in RTOLS}

    names = ("dense", "preconditioned")
    return [Peer(f"Cantera's CVODE, {name}", [ladder(name, share) for share in ATOL_SHARES]) for name in names]

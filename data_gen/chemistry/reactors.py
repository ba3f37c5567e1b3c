"""Cantera's own solves: a reactor at constant pressure, and a laminar flame. A state is T, p and mass fractions."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from data_gen.chemistry.files import cantera, reason, solution
from data_gen.errors import SolveError

MAX_STEPS = 100_000


class Reactor:
    """CVODE on one cell after another. With `preconditioned`, it uses a sparse iterative solver and no dense matrix."""

    def __init__(self, mechanism: str, rtol: float, atol: float, preconditioned: bool = False) -> None:
        ct, self.gas = cantera(), solution(mechanism)
        ideal = self.gas.thermo_model == "ideal-gas"
        dense = ct.IdealGasConstPressureReactor if ideal else ct.ConstPressureReactor
        self.reactor = (ct.IdealGasConstPressureMoleReactor if preconditioned else dense)(self.gas, clone=False)
        self.network = ct.ReactorNet([self.reactor])
        self.network.rtol, self.network.atol, self.network.max_steps = rtol, atol, MAX_STEPS
        if preconditioned:
            self.network.derivative_settings = {"skip-third-bodies": True, "skip-falloff": True}
            self.network.preconditioner = ct.AdaptivePreconditioner()
        self.in_moles = preconditioned
        self.seconds = 0.0  # that `advance` has spent in CVODE, without what Python takes to set and read the states

    def advance(self, states: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """Each row after its own `dt`; NaN where the solve fails."""
        after, failure, gas = np.array(states, float), cantera().CanteraError, self.gas
        for row, span in zip(after, dt.tolist(), strict=True):
            try:
                self._start(row)
                started = time.perf_counter()
                self.network.advance(span)
                self.seconds += time.perf_counter() - started
                row[0], row[2:] = gas.T, gas.Y
            except failure:
                row[:] = np.nan
        return after

    def at_times(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        states = np.tile(state, (len(times), 1))
        with _as_solve_error():
            self._start(state)
            for row, end in zip(states, times.tolist(), strict=True):
                if end > 0:
                    self.network.advance(end)
                    row[0], row[2:] = self.gas.T, self.gas.Y
        return states

    def own_steps(self, state: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
        """The times that the solver chooses, from 0 to the first past `end`, and the states at them."""
        times, states = [0.0], [state]
        with _as_solve_error():
            self._start(state)
            while times[-1] < end:
                if len(times) > MAX_STEPS:
                    raise SolveError(f"{MAX_STEPS:,} steps reached only t = {times[-1]:.6g}")
                times.append(self.network.step())
                states.append(np.concatenate([(self.gas.T, state[1]), self.gas.Y]))
        return np.array(times), np.array(states)

    def _start(self, state: np.ndarray) -> None:
        self.gas.TPY = state[0], state[1], state[2:]
        # A reactor that is used again keeps its volume, which in time overflows. With a kmol in it, the tolerance of
        # the reactor that counts moles is one of mole fractions.
        self.reactor.volume = self.gas.volume_mole if self.in_moles else 1.0
        self.reactor.syncState()
        self.network.initial_time = 0.0


def flame_states(mechanism: str, unburnt: np.ndarray, unity_lewis: bool) -> np.ndarray:
    """The states through a freely propagating flame, from the cold side to the hot."""
    with _as_solve_error(), warnings.catch_warnings(action="ignore"):
        gas: Any = cantera().Solution(yaml=mechanism)  # its own, since the transport model changes
        gas.transport_model = "unity-Lewis-number" if unity_lewis else "mixture-averaged"
        try:
            flame = _flame(gas, unburnt, careful=False)
        except cantera().CanteraError:
            flame = _flame(gas, unburnt, careful=True)
    return np.column_stack([flame.T, np.full(len(flame.T), unburnt[1]), flame.Y.T.clip(0)])


def _flame(gas: Any, unburnt: np.ndarray, careful: bool) -> Any:
    """Only the states matter, so a coarse solve will do. Cantera's careful one takes five times as long."""
    gas.TPY = unburnt[0], unburnt[1], unburnt[2:]
    flame = cantera().FreeFlame(gas, width=0.012 * min(1.0, (101325 / unburnt[1]) ** 0.5))
    flame.flame.set_steady_tolerances(default=(1e-3, 1e-8))
    flame.flame.set_transient_tolerances(default=(1e-3, 1e-9))
    flame.set_max_jac_age(50, 50)
    flame.set_refine_criteria(ratio=4, slope=0.25, curve=0.5, prune=0.05)
    flame.solve(loglevel=0, auto=careful)
    return flame


@contextmanager
def _as_solve_error() -> Iterator[None]:
    try:
        yield
    except cantera().CanteraError as error:
        raise SolveError(reason(error)) from None

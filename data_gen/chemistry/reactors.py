"""Cantera's reactor, which is the reference solver for a gas and the fallback of the compiled solver.

A state is T, p and the mass fractions. A cell is a state followed by the multipliers of any uncertain rates.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.chemistry.files import cantera, new_solution, reason, solution

MAX_STEPS = 100_000  # CVODE's limit for one cell. It is far above what an ignition takes, and ends a stalled solve.


class Reactor:
    """A reactor that solves one cell at a time with CVODE, by a sparse iterative method if `preconditioned`."""

    def __init__(
        self,
        mechanism: str,
        rtol: float,
        atol: float,
        preconditioned: bool = False,
        constant_volume: bool = False,
        uncertain: Sequence[int] = (),
    ) -> None:
        ct, self.uncertain = cantera(), uncertain
        self.gas = new_solution(mechanism) if uncertain else solution(mechanism)  # Multipliers persist in a Solution.
        self.width = 2 + self.gas.n_species
        model = "IdealGas" if self.gas.thermo_model == "ideal-gas" else ""
        held = "" if constant_volume else "ConstPressure"
        counted = "Mole" if preconditioned else ""
        self.reactor = getattr(ct, f"{model}{held}{counted}Reactor")(self.gas, clone=False)
        self.constant_volume = constant_volume
        self.network = ct.ReactorNet([self.reactor])
        self.network.rtol, self.network.atol, self.network.max_steps = rtol, atol, MAX_STEPS
        if preconditioned:
            self.network.derivative_settings = {"skip-third-bodies": True, "skip-falloff": True}
            self.network.preconditioner = ct.AdaptivePreconditioner()
        self.in_moles = preconditioned
        self.seconds = 0.0  # The time that `advance` has spent in CVODE, without Python's overhead.

    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        """Return each cell's state after its own `dt`, or NaN where the solve fails."""
        after, failure = np.full((len(cells), self.width), np.nan), cantera().CanteraError
        for row, (cell, span) in enumerate(zip(cells, dt.tolist(), strict=True)):
            with suppress(failure):
                self._start(cell)
                started = time.perf_counter()
                self.network.advance(span)
                self.seconds += time.perf_counter() - started
                after[row] = self._state(cell)
        return after

    def at_times(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        states = np.tile(cell[: self.width], (len(times), 1))
        with _as_solve_error():
            self._start(cell)
            for row, end in enumerate(times.tolist()):
                if end > 0:
                    self.network.advance(end)
                    states[row] = self._state(cell)
        return states

    def own_steps(self, cell: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the times of CVODE's own steps, from 0 to the first past `end`, and the states at those times."""
        times, states = [0.0], [cell[: self.width]]
        with _as_solve_error():
            self._start(cell)
            while times[-1] < end:
                if len(times) > MAX_STEPS:
                    raise SolveError(f"{MAX_STEPS:,} steps reached only t = {times[-1]:.6g}")
                times.append(self.network.step())
                states.append(self._state(cell))
        return np.array(times), np.array(states)

    def _state(self, cell: np.ndarray) -> np.ndarray:
        return np.concatenate([(self.gas.T, self.gas.P if self.constant_volume else cell[1]), self.gas.Y])

    def _start(self, cell: np.ndarray) -> None:
        self.gas.TPY = cell[0], cell[1], cell[2 : self.width]
        for reaction, multiplier in zip(self.uncertain, cell[self.width :], strict=True):
            self.gas.set_multiplier(multiplier, reaction)
        # The volume is reset, since a reused reactor keeps it until it overflows. The reactor that counts moles gets
        # one kmol, so that its atol applies to mole fractions.
        self.reactor.volume = self.gas.volume_mole if self.in_moles else 1.0
        self.reactor.syncState()
        self.network.initial_time = 0.0


@contextmanager
def _as_solve_error() -> Iterator[None]:
    try:
        yield
    except cantera().CanteraError as error:
        raise SolveError(reason(error)) from None

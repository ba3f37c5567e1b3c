"""The solvers that a stepper races, each as ladders of settings from loose to tight."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec

import numpy as np

from data_gen.solvers.control import Control
from data_gen.steps.chemistry import ChemistrySteps
from data_gen.steps.ode import ODESteps
from data_gen.steps.system import StepSystem
from lilan.benchmark.solver_peer import NAME
from lilan.steppers.benchmark.micm import Micm, mass_action_reactions
from lilan.surrogate.solver import Solver

Timed = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]  # cells and dt -> states, and the seconds taken
RTOLS = 10.0 ** np.arange(-0.5, -9.1, -0.5)
ATOL_SHARES = (1e-3, 1e-5, 1e-7)  # of rtol, times the largest amount
MICM_METHODS = ("rosenbrock", "rosenbrock_dae4", "rosenbrock_dae6")


@dataclass(frozen=True)
class StepPeer:
    name: str
    family: str  # the verdict gives a ratio for each
    ladders: list[dict[str, Timed]]
    is_batched: bool = False  # it is timed on as many cells as the stepper is


def timed(advance: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Timed:
    def call(cells: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, float]:
        started = time.perf_counter()
        return advance(cells, dt), time.perf_counter() - started

    return call


def step_peers(system: StepSystem) -> list[StepPeer]:
    if isinstance(system, ChemistrySteps):
        peers, size = _cantera(system), 1.0
    else:
        assert isinstance(system, ODESteps)
        size = float(system.problem.sizes.max())
        peers = [_lsoda(system, size), *_micm(system, size)]
    return [*peers, _solver(system, size)] if system.is_compiled else peers


def _solver(system: StepSystem, size: float) -> StepPeer:
    solver, n_states = Solver(system.problem), system.law.n_states

    def setting(rtol: float, atol: float) -> Timed:
        def advance(cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
            return solver.step(cells[:, :n_states], dt, inputs=cells[:, n_states:], rtol=rtol, atol=atol, threads=1)

        return timed(advance)

    return StepPeer(NAME, NAME, _ladders(setting, size), is_batched=True)


def _cantera(system: ChemistrySteps) -> list[StepPeer]:
    def cvode(preconditioned: bool, rtol: float, atol: float) -> Timed:
        def call(cells: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, float]:
            reactor = system.problem.cells.reactor(rtol, atol, preconditioned)
            return reactor.advance(cells, dt), reactor.seconds

        return call

    return [
        StepPeer(f"Cantera's CVODE, {name}", "CVODE", _ladders(partial(cvode, preconditioned), size=1.0))
        for name, preconditioned in (("dense", False), ("preconditioned", True))
    ]


def _lsoda(system: ODESteps, size: float) -> StepPeer:
    def setting(rtol: float, atol: float) -> Timed:
        def advance(cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
            states, inputs = np.hsplit(cells, [system.law.n_states])
            return system.problem.cells.by_library(states, inputs, dt, Control(rtol, atol))

        return timed(advance)

    return StepPeer("SciPy LSODA, Python slope", "LSODA", _ladders(setting, size))


def _micm(system: ODESteps, size: float) -> list[StepPeer]:
    method = system.problem.cells.method
    reactions = mass_action_reactions(method.equation) if method else None
    if not reactions:
        return []
    if not find_spec("musica"):
        logging.getLogger("lilan").info("MICM is left out. To time it too: pip install musica")
        return []

    def ladders(name: str) -> list[dict[str, Timed]]:
        micm = Micm(reactions, system.law.n_states, name)
        own = _ladders(lambda rtol, atol: partial(micm.advance, rtol, atol), size)
        return [{f"{name}, {setting}": call for setting, call in ladder.items()} for ladder in own]

    return [StepPeer("MICM", "MICM", [ladder for name in MICM_METHODS for ladder in ladders(name)])]


def _ladders(setting: Callable[[float, float], Timed], size: float) -> list[dict[str, Timed]]:
    """One for each choice of atol. `setting` takes rtol and atol, and `size` is that of the largest amount."""
    ladders = []
    for share in ATOL_SHARES:
        pairs = [(rtol, share * rtol * size) for rtol in RTOLS]
        ladders.append({f"rtol {rtol:.0e}, atol {atol:.0e}": setting(rtol, atol) for rtol, atol in pairs})
    return ladders

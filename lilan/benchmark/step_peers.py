"""The solvers that a stepper races, each as ladders of settings from loose to tight."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from data_gen.chemistry.compiled import CompiledReactor
from data_gen.chemistry.reactors import Reactor
from data_gen.compiler import NativeUnavailable
from data_gen.steps.chemistry import ChemistrySteps
from data_gen.steps.ode import ODESteps
from data_gen.steps.system import StepSystem

Timed = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]  # cells and dt -> states, and the seconds taken
RTOLS = 10.0 ** np.arange(-0.5, -9.1, -0.5)
ATOL_SHARES = (1e-3, 1e-5, 1e-7)  # of rtol, times the largest amount


@dataclass(frozen=True)
class StepPeer:
    name: str
    family: str  # the verdict gives a ratio for each
    ladders: list[dict[str, Timed]]


def timed(advance: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Timed:
    def call(cells: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, float]:
        started = time.perf_counter()
        return advance(cells, dt), time.perf_counter() - started

    return call


def step_peers(system: StepSystem) -> list[StepPeer]:
    if isinstance(system, ChemistrySteps):
        return _of_mechanism(system)
    assert isinstance(system, ODESteps)
    size = float(system.sizes.max())
    peers = [StepPeer("SciPy LSODA, Python slope", "LSODA", _ladders(_with_tolerances(system.by_lsoda), size))]
    return peers + _rosenbrock(system.by_rosenbrock, size) if system.is_compiled else peers


def _of_mechanism(system: ChemistrySteps) -> list[StepPeer]:
    def cvode(preconditioned: bool, rtol: float, atol: float) -> Timed:
        def call(cells: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, float]:
            reactor = Reactor(system.problem.text, rtol, atol, preconditioned)
            return reactor.advance(cells, dt), reactor.seconds

        return call

    peers = [
        StepPeer(f"Cantera's CVODE, {name}", "CVODE", _ladders(partial(cvode, name != "dense"), 1.0))
        for name in ("dense", "preconditioned")
    ]
    if system.law.gas is None or system.refusal:
        return peers
    try:
        return peers + _rosenbrock(CompiledReactor(system.law.gas).advance, 1.0)
    except NativeUnavailable:
        return peers


def _rosenbrock(advance: Callable[..., np.ndarray], size: float) -> list[StepPeer]:
    """It may try the whole dt in one step, or begin with a quarter of it."""
    ladders = [
        {f"{setting}, first step {first:g} dt": call for setting, call in ladder.items()}
        for first in (1.0, 0.25)
        for ladder in _ladders(_with_tolerances(partial(advance, first=first)), size)
    ]
    return [StepPeer("Rosenbrock in C", "Rosenbrock", ladders)]


def _with_tolerances(advance: Callable[..., np.ndarray]) -> Callable[[float, float], Timed]:
    return lambda rtol, atol: timed(partial(advance, rtol=rtol, atol=atol))


def _ladders(setting: Callable[[float, float], Timed], size: float) -> list[dict[str, Timed]]:
    pairs = [[(rtol, share * rtol * size) for rtol in RTOLS] for share in ATOL_SHARES]
    return [{f"rtol {rtol:.0e}, atol {atol:.0e}": setting(rtol, atol) for rtol, atol in ladder} for ladder in pairs]

"""The reference solvers of a stepper. Their `kind` is a family, for each of which the verdict gives a ratio."""

import logging
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from data_gen.solvers.control import Control
from data_gen.steps.chemistry import ChemistrySteps
from data_gen.steps.ode import ODESteps
from data_gen.steps.system import StepSystem
from lilan.benchmark.reference_solver import OWN_SOLVER, Call, Ladder, Prepare, ReferenceSolver, tolerance_ladders
from lilan.benchmark.timing import SelfTimed
from lilan.steppers.benchmark.micm import Micm, mass_action_reactions
from lilan.steppers.surrogate.stepper import Stepper
from lilan.surrogate.solver import Solver

RTOLS = 10.0 ** np.arange(-0.5, -9.1, -0.5)
ATOL_FRACTIONS = (1e-3, 1e-5, 1e-7)  # The atol is such a fraction of rtol times the largest amount.
MICM_METHODS = ("rosenbrock", "rosenbrock_dae4", "rosenbrock_dae6")
_step_solver = partial(ReferenceSolver, takes_own_times=True)  # Its arrays are cells (N, n + n_in) and dt (N, 1).


def prepare_step(model: Stepper | Solver, cells: np.ndarray, dt: np.ndarray, **options: Any) -> Call:
    states, inputs = np.hsplit(cells, [len(model.state_names)])
    return partial(model.step, states, dt[:, 0], inputs=inputs if inputs.size else None, **options)


def step_solvers(system: StepSystem) -> list[ReferenceSolver]:
    """Return the reference solvers that can step this system."""
    if isinstance(system, ChemistrySteps):
        solvers, size = _cantera(system), 1.0
    else:
        assert isinstance(system, ODESteps)
        size = float(system.problem.sizes.max())
        solvers = [_lsoda(system, size), *_micm(system, size)]
    if system.is_compiled:
        step = partial(prepare_step, Solver(system.problem), threads=1)
        ladders = _ladders(lambda rtol, atol, cells, dt: step(cells, dt, rtol=rtol, atol=atol), size)
        solvers.append(_step_solver(OWN_SOLVER, ladders, OWN_SOLVER, is_batched=True))
    return solvers


def _cantera(system: ChemistrySteps) -> list[ReferenceSolver]:
    def prepare(preconditioned: bool, rtol: float, atol: float, cells: np.ndarray, dt: np.ndarray) -> Call:
        def run() -> tuple[np.ndarray, float]:
            reactor = system.problem.cells.reactor(rtol, atol, preconditioned)
            return reactor.advance(cells, dt[:, 0]), reactor.seconds

        return SelfTimed(run)

    return [
        _step_solver(f"Cantera's CVODE, {name}", _ladders(partial(prepare, name != "dense"), size=1.0), "CVODE")
        for name in ("dense", "preconditioned")
    ]


def _lsoda(system: ODESteps, size: float) -> ReferenceSolver:
    def prepare(rtol: float, atol: float, cells: np.ndarray, dt: np.ndarray) -> Call:
        states, inputs = np.hsplit(cells, [system.law.n_states])
        return partial(system.problem.cells.by_library, states, inputs, dt[:, 0], Control(rtol, atol))

    return _step_solver("SciPy LSODA, Python slope", _ladders(prepare, size), "LSODA")


def _micm(system: ODESteps, size: float) -> list[ReferenceSolver]:
    method = system.problem.cells.method
    reactions = mass_action_reactions(method.equation) if method else None
    if not reactions:
        return []
    if not find_spec("musica"):
        logging.getLogger("lilan").info("MICM is left out. To time it too: pip install musica")
        return []

    def prepare(micm: Micm, rtol: float, atol: float, cells: np.ndarray, dt: np.ndarray) -> Call:
        return SelfTimed(partial(micm.advance, rtol, atol, cells, dt[:, 0]))

    ladders = []
    for name in MICM_METHODS:
        ladders += _ladders(partial(prepare, Micm(reactions, system.law.n_states, name)), size, f"{name}, ")
    return [_step_solver("MICM", ladders, "MICM")]


def _ladders(prepare: Prepare, size: float, prefix: str = "") -> list[Ladder]:
    return tolerance_ladders(RTOLS, [fraction * size for fraction in ATOL_FRACTIONS], prepare, prefix)

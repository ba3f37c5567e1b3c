"""The reference solvers for ODEs and mechanisms: lilan's own solver, SciPy's BDF and LSODA, and CVODE."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from data_gen.problems.base import Summed
from data_gen.problems.mechanism import Mechanism
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.control import Control
from data_gen.solvers.stiff import Function, solve_stiff
from lilan.benchmark.compiled_slope import CompiledSlope
from lilan.benchmark.cvode import cvode
from lilan.benchmark.reference_solver import OWN_SOLVER, Call, ReferenceSolver, prepare_own_solver, tolerance_ladders
from lilan.surrogate.solver import Solver

RTOLS = 10.0 ** np.arange(-0.5, -10.1, -0.5)  # Steps of half a decade give a solver little more accuracy than it needs.
# An ODE's atol is such a fraction of rtol times the largest initial value. It is loose, because the relative error of a
# whole state vector hardly sees the small states.
ATOL_FRACTIONS = (1e-2, 1e-5)
GAS_ATOL_FRACTIONS = (1e-6, 1e-9)  # A gas's atol is such a fraction of rtol, because ignition grows from traces.


def ode_solvers(problem: ODEProblem | Summed) -> list[ReferenceSolver]:
    """Return an ODE's reference solvers. All get a compiled right-hand side and Jacobian, if the ODE can be traced."""
    equation = problem.solved_problem
    assert isinstance(equation, ODEProblem)
    observe = problem.sum if isinstance(problem, Summed) else np.asarray
    method = equation.cells.compiled(equation.compiled_control)
    compiled = CompiledSlope(method.equation, equation.start) if method else None
    size = float(np.abs(equation.system(equation.centre).initial).max()) or 1.0
    ladders = partial(tolerance_ladders, RTOLS, [fraction * size for fraction in ATOL_FRACTIONS])

    def prepare(library: Callable[..., Call], rtol: float, atol: float, inputs: np.ndarray, times: np.ndarray) -> Call:
        solve = library(equation, compiled, inputs, times, Control(rtol, atol))
        return lambda: observe(solve())

    slope = "compiled" if compiled else "Python"
    solvers = [
        ReferenceSolver(f"SciPy {name.upper()}, {slope} slope", ladders(partial(prepare, partial(_scipy, name))))
        for name in ("bdf", "lsoda")
    ]
    if compiled is None:
        return solvers
    if find_spec("sksundae"):
        solvers.append(ReferenceSolver("CVODE, compiled slope", ladders(partial(prepare, cvode))))
    else:
        logging.getLogger("lilan").info("CVODE is left out. In lilan's folder, run: pip install '.[peers]'")
    own = ladders(partial(prepare_own_solver, Solver(problem)))
    return [*solvers, ReferenceSolver(OWN_SOLVER, own, takes_own_times=True)]


def mechanism_solvers(problem: Mechanism) -> list[ReferenceSolver]:
    """Return Cantera's CVODE with a dense and a preconditioned linear solver, and lilan's solver if it compiles."""

    def prepare(preconditioned: bool, rtol: float, atol: float, inputs: np.ndarray, times: np.ndarray) -> Call:
        reactor = problem.cells.reactor(rtol, atol, preconditioned)
        starts = np.hstack(problem.initial_cells(inputs))
        return lambda: np.delete([reactor.at_times(start, times) for start in starts], 1, axis=2)

    ladders = partial(tolerance_ladders, RTOLS, GAS_ATOL_FRACTIONS)
    solvers = [
        ReferenceSolver(f"Cantera's CVODE, {name}", ladders(partial(prepare, name != "dense")))
        for name in ("dense", "preconditioned")
    ]
    if problem.cells.compiled(problem.compiled_control):
        own = ladders(partial(prepare_own_solver, Solver(problem)))
        solvers.append(ReferenceSolver(OWN_SOLVER, own, takes_own_times=True))
    return solvers


def _copying(function: Function) -> Function:
    return lambda t, y: function(t, y).copy()


def _scipy(
    method: str,
    problem: ODEProblem,
    compiled: CompiledSlope | None,
    inputs: np.ndarray,
    times: np.ndarray,
    control: Control,
) -> Call:
    """Set up one of SciPy's methods, which solves the rows one after another."""
    systems = [problem.system(row) for row in inputs]
    out = np.empty((len(inputs), len(times), len(problem.state_names)))
    if compiled:
        constants = compiled.constants_of(*problem.initial_cells(inputs))
        rhs: Function = compiled.slope
        jacobian: Function = compiled.jacobian
        if method == "bdf":  # BDF keeps the arrays that it is given, and the compiled functions reuse theirs.
            rhs, jacobian = _copying(rhs), _copying(jacobian)
        systems = [replace(system, rhs=rhs, jacobian=jacobian) for system in systems]

    def solve() -> np.ndarray:
        for row, system in enumerate(systems):
            if compiled:
                compiled.use(constants[row])
            out[row] = solve_stiff(system, times, method, control, patience=20_000)
        return out

    return solve

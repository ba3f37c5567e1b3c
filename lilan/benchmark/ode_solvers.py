"""The reference solvers for ODEs and mechanisms: lilan's own solver, SciPy's BDF and LSODA, and CVODE."""

import io
import logging
import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.problems.base import Summed
from data_gen.problems.mechanism import Mechanism
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.control import Control
from data_gen.solvers.stiff import Function, System, solve_stiff
from lilan.benchmark.compiled_slope import CompiledSlope
from lilan.benchmark.reference_solver import OWN_SOLVER, Call, ReferenceSolver, prepare_own_solver, tolerance_ladders
from lilan.surrogate.solver import Solver

RTOLS = 10.0 ** np.arange(-0.5, -10.1, -0.5)  # Steps of half a decade give a solver little more accuracy than it needs.
# An ODE's atol is such a fraction of rtol times the largest initial value. It is loose, because the relative error of a
# whole state vector hardly sees the small states.
ATOL_FRACTIONS = (1e-2, 1e-5)
GAS_ATOL_FRACTIONS = (1e-6, 1e-9)  # A gas's atol is such a fraction of rtol, because ignition grows from traces.
PATIENCE = 20_000  # CVODE gives up after this many steps, and BDF after this many slopes, so a bad setting ends soon.


def ode_solvers(problem: ODEProblem | Summed) -> list[ReferenceSolver]:
    """Return an ODE's reference solvers. All get a compiled right-hand side and Jacobian, if the ODE can be traced."""
    equation = problem.solved_problem
    assert isinstance(equation, ODEProblem)
    method = equation.cells.compiled(equation.compiled_control)
    compiled = CompiledSlope(method.equation, equation.start) if method else None
    size = float(np.abs(equation.system(equation.centre).initial).max()) or 1.0
    ladders = partial(tolerance_ladders, RTOLS, [fraction * size for fraction in ATOL_FRACTIONS])

    def prepare(method: str, rtol: float, atol: float, inputs: np.ndarray, times: np.ndarray) -> Call:
        """Set up a library's method, which solves the rows one after another."""
        systems, control = [equation.system(row) for row in inputs], Control(rtol, atol)
        states = np.empty((len(inputs), len(times), len(equation.state_names)))
        solve_one: Callable[[System], np.ndarray]
        if compiled and method == "cvode":
            solve_one = _cvode(compiled, times - equation.start, control)
        else:
            solve_one = partial(solve_stiff, times=times, method=method, control=control, patience=PATIENCE)
        if compiled:
            constants = compiled.constants_of(*equation.initial_cells(inputs))
            rhs, jacobian = compiled.slope, compiled.jacobian
            if method == "bdf":  # BDF keeps the arrays that it is given, and the compiled functions reuse theirs.
                rhs, jacobian = _copying(rhs), _copying(jacobian)
            systems = [replace(system, rhs=rhs, jacobian=jacobian) for system in systems]

        def solve() -> np.ndarray:
            with redirect_stdout(io.StringIO() if method == "cvode" else sys.stdout):  # CVODE prints each failure.
                for row, system in enumerate(systems):
                    if compiled:
                        compiled.use(constants[row])
                    states[row] = solve_one(system)
            return problem.from_solved(inputs, times, states)

        return solve

    slope = "compiled" if compiled else "Python"
    solvers = [
        ReferenceSolver(f"SciPy {name.upper()}, {slope} slope", ladders(partial(prepare, name)))
        for name in ("bdf", "lsoda")
    ]
    if compiled is None:
        return solvers
    if find_spec("sksundae"):
        solvers.append(ReferenceSolver("CVODE, compiled slope", ladders(partial(prepare, "cvode"))))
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


def _cvode(compiled: CompiledSlope, elapsed: np.ndarray, control: Control) -> Callable[[System], np.ndarray]:
    """Set up one CVODE solver for all rows. The optional scikit-sundae calls the compiled functions through Python."""
    from sksundae.cvode import CVODE

    os.environ.setdefault("SUNLOGGER_WARNING_FILENAME", os.devnull)  # Loose settings would fill the screen.

    def rhs(t: float, y: np.ndarray, target: np.ndarray) -> None:
        target[:] = compiled.slope(t, y)

    def jacobian(t: float, y: np.ndarray, slope: np.ndarray, target: np.ndarray) -> None:
        target[:] = compiled.jacobian(t, y)

    solver = CVODE(rhs, jacfn=jacobian, rtol=control.rtol, atol=control.atol, max_num_steps=PATIENCE)
    grid = np.union1d(0.0, elapsed)

    def solve_one(system: System) -> np.ndarray:
        if len(grid) > 2:
            result = solver.solve(grid, system.initial)
        else:  # Given two times, `solve` would keep every step between them.
            solver.init_step(0.0, system.initial)
            result = solver.step(grid[-1])
        if not result.success:
            raise SolveError(f"CVODE failed: {result.message}")
        return system.scale * np.vstack([system.initial, result.y])[-len(elapsed) :]

    return solve_one

"""lilan's solver, and SciPy's BDF and LSODA and CVODE, each with a compiled right-hand side and Jacobian."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from data_gen.problems.base import Summed
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.control import Control
from data_gen.solvers.stiff import Function, solve_stiff
from lilan.benchmark.compiled_slope import CompiledSlope
from lilan.benchmark.cvode import cvode
from lilan.benchmark.peers import Peer, Prepare
from lilan.benchmark.solver_peer import named_settings, solver_peer

RTOLS = 10.0 ** np.arange(-0.5, -10.1, -0.5)
# Of rtol times the largest initial value. R2 hardly sees small states, so atol is loose too.
ATOL_SHARES = (1e-2, 1e-5)


def ode_peers(problem: ODEProblem | Summed) -> list[Peer]:
    equation = problem.solved_problem
    assert isinstance(equation, ODEProblem)
    observe = problem.sum if isinstance(problem, Summed) else np.asarray
    method = equation.cells.compiled(equation.compiled_control)
    compiled = CompiledSlope(method.equation, equation.start) if method else None
    size = float(np.abs(equation.system(equation.centre).initial).max()) or 1.0
    ladders = [[(rtol, share * rtol * size) for rtol in RTOLS] for share in ATOL_SHARES]

    def peer(name: str, solver: Callable[..., Callable[[], np.ndarray]]) -> Peer:
        def setting(rtol: float, atol: float) -> Prepare:
            def prepare(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
                solve = solver(equation, compiled, inputs, times, Control(rtol, atol))
                return lambda: observe(solve())

            return prepare

        return Peer(name, [named_settings(ladder, setting) for ladder in ladders])

    slope = "compiled" if compiled else "Python"
    peers = [peer(f"SciPy {name.upper()}, {slope} slope", partial(_scipy, name)) for name in ("bdf", "lsoda")]
    if compiled is None:
        return peers
    if find_spec("sksundae"):
        peers.append(peer("CVODE, compiled slope", cvode))
    else:
        logging.getLogger("lilan").info("CVODE is left out. In lilan's folder, run: pip install '.[peers]'")
    return [*peers, solver_peer(problem, ladders)]


def _copying(function: Function) -> Function:
    return lambda t, y: function(t, y).copy()


def _scipy(
    method: str,
    problem: ODEProblem,
    compiled: CompiledSlope | None,
    inputs: np.ndarray,
    times: np.ndarray,
    control: Control,
) -> Callable[[], np.ndarray]:
    systems = [problem.system(row) for row in inputs]
    out = np.empty((len(inputs), len(times), len(problem.state_names)))
    if compiled:
        constants = compiled.constants_of(*problem.initial_cells(inputs))
        rhs: Function = compiled.slope
        jacobian: Function = compiled.jacobian
        if method == "bdf":  # which keeps the arrays that it is given
            rhs, jacobian = _copying(rhs), _copying(jacobian)
        systems = [replace(system, rhs=rhs, jacobian=jacobian) for system in systems]

    def solve() -> np.ndarray:
        for row, system in enumerate(systems):
            if compiled:
                compiled.use(constants[row])
            out[row] = solve_stiff(system, times, method, control, patience=20_000)
        return out

    return solve

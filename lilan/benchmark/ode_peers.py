"""SciPy's BDF and LSODA, CVODE and a Rosenbrock method in C, each with a compiled right-hand side and Jacobian."""

import ctypes
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from data_gen.errors import SolveError, first_line
from data_gen.problems.base import Summed
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import Rosenbrock, compiled
from data_gen.solvers.stiff import System, solve_stiff
from lilan.benchmark.cvode import cvode
from lilan.benchmark.peers import Peer, Prepare

RTOLS = 10.0 ** np.arange(-0.5, -10.1, -0.5)
# Of rtol times the largest initial value. R2 hardly sees small states, so atol is loose too.
ATOL_SHARES = (1e-2, 1e-5)


def ode_peers(problem: ODEProblem | Summed) -> list[Peer]:
    equation = problem.parent if isinstance(problem, Summed) else problem
    assert isinstance(equation, ODEProblem)
    observe = problem.sum if isinstance(problem, Summed) else np.asarray
    library = compile_equation(equation)
    size = float(np.abs(equation.system(equation.centre).initial).max()) or 1.0

    def peer(name: str, solver: Callable[..., Callable[[], np.ndarray]]) -> Peer:
        def setting(rtol: float, atol: float) -> Prepare:
            def prepare(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
                solve = solver(equation, library, inputs, times, rtol, atol)
                return lambda: observe(solve())

            return prepare

        pairs = [[(rtol, share * rtol * size) for rtol in RTOLS] for share in ATOL_SHARES]
        return Peer(name, [{f"rtol {r:.0e}, atol {a:.0e}": setting(r, a) for r, a in ladder} for ladder in pairs])

    slope = "compiled" if library else "Python"
    peers = [peer(f"SciPy {method.upper()}, {slope} slope", partial(_scipy, method)) for method in ("bdf", "lsoda")]
    if library and find_spec("sksundae"):
        peers.append(peer("CVODE, compiled slope", cvode))
    elif library:
        logging.getLogger("lilan").info("CVODE is left out. To race it too: pip install 'lilan[peers]'")
    return [*peers, peer("Rosenbrock in C", rosenbrock)] if library else peers


def compile_equation(problem: ODEProblem) -> Rosenbrock | None:
    try:
        return compiled(problem.c_source(), len(problem.state_names))
    except Exception as error:  # a user's function may do anything that symbols cannot follow
        logging.getLogger("lilan").warning(
            "the right-hand side stays in Python, which slows the peers: %s", first_line(error)
        )
        return None


def rosenbrock(
    problem: ODEProblem, method: Rosenbrock, inputs: np.ndarray, times: np.ndarray, rtol: float, atol: float
) -> Callable[[], np.ndarray]:
    systems = [problem.system(row) for row in inputs]
    initial, scale = np.array([s.initial for s in systems]), np.array([s.scale for s in systems])[:, None, None]
    parameters, elapsed = np.array([problem.c_parameters(row) for row in inputs]), times - problem.start
    rescale = bool(np.any(scale != 1))

    def solve() -> np.ndarray:
        states = method.solve(parameters, initial, elapsed, Control(rtol, atol), problem.start)
        if np.isnan(states[:, -1, 0]).any():
            raise SolveError("the Rosenbrock method took too many steps")
        return np.multiply(states, scale, out=states) if rescale else states

    return solve


def _scipy(
    method: str,
    problem: ODEProblem,
    library: Rosenbrock | None,
    inputs: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: float,
) -> Callable[[], np.ndarray]:
    systems = [problem.system(row) for row in inputs]
    if library:
        systems = [
            _compiled(s, library.library, problem.c_parameters(row), method)
            for s, row in zip(systems, inputs, strict=True)
        ]
    return lambda: np.array(
        [solve_stiff(system, times, method, Control(rtol, atol), patience=20_000) for system in systems]
    )


def _compiled(system: System, library: ctypes.CDLL, parameters: np.ndarray, method: str) -> System:
    size = len(system.initial)
    buffer = np.empty(size + 1)

    def wrap(function: Callable[..., None], result: np.ndarray) -> Callable[[float, np.ndarray], np.ndarray]:
        call = partial(function, *(array.ctypes.data_as(ctypes.c_void_p) for array in (buffer, parameters, result)))
        state = buffer[1:]

        def evaluate(t: float, y: np.ndarray) -> np.ndarray:
            buffer[0], state[:] = system.start + t, y
            call()
            return result if method == "lsoda" else result.copy()  # BDF keeps what it is given

        return evaluate

    return replace(
        system, rhs=wrap(library.call_rhs, np.empty(size)), jacobian=wrap(library.call_jacobian, np.empty((size, size)))
    )

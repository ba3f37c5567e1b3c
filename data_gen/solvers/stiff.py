"""One stiff initial value problem, solved by SciPy."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from data_gen.errors import SolveError

Function = Callable[[float, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class System:
    """y' = rhs(t - start, y), with y = `initial` at t = `start`. The physical state is `scale` * y.

    The solvers count time from the start, since their first steps can be shorter than the rounding of `start`.
    """

    rhs: Function
    jacobian: Function | None
    initial: np.ndarray
    start: float
    scale: float = 1.0


def solve_stiff(
    system: System, times: np.ndarray, method: str, rtol: float, atol: float, patience: int = 500_000
) -> np.ndarray:
    """States (T, n_x) at increasing `times`, by "bdf" or by "lsoda", which turns to BDF where it fails.

    BDF gives up after `patience` evaluations of the right-hand side.
    """
    times = times - system.start
    if times[-1] == 0:
        return system.scale * system.initial[None]
    states = _lsoda(system, times, rtol, atol) if method == "lsoda" else None
    return system.scale * (_bdf(system, times, rtol, atol, patience) if states is None else states)


def _lsoda(system: System, times: np.ndarray, rtol: float, atol: float) -> np.ndarray | None:
    grid = np.concatenate([[0], times])
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            states = odeint(
                system.rhs,
                system.initial,
                grid,
                Dfun=system.jacobian,
                tfirst=True,
                rtol=rtol,
                atol=atol,
                tcrit=times[-1:],  # the right-hand side may be undefined after the last time
                mxstep=50_000,
            )
        except ODEintWarning:
            return None
    return states[1:] if np.isfinite(states).all() else None


def _bdf(system: System, times: np.ndarray, rtol: float, atol: float, patience: int) -> np.ndarray:
    evaluations = 0

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        if evaluations > patience:
            raise SolveError(f"{patience:,} evaluations reached only t = {system.start + t:.6g}")
        slope = np.asarray(system.rhs(t, y), float)
        if not np.isfinite(slope).all():
            raise SolveError(f"the right-hand side is not finite at t = {system.start + t:.6g}")
        return slope

    span = (0, times[-1])
    solution = solve_ivp(rhs, span, system.initial, "BDF", times, jac=system.jacobian, rtol=rtol, atol=atol)
    if not solution.success:
        raise SolveError(solution.message.rstrip(".").lower())
    return solution.y.T

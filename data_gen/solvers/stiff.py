"""The solution of one stiff initial value problem by SciPy's LSODA, BDF or Radau."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.base.installation import has_library
from data_gen.base.processes import check_cancelled
from data_gen.solvers.control import Control

Function = Callable[[float, np.ndarray], np.ndarray]
PATIENCE = 500_000  # BDF and Radau give up after this many evaluations of the right-hand side, so a stalled solve ends.
LIBRARY_RTOL_SHARE = 1e-2  # SciPy gets this fraction of rtol, as its errors exceed it by more than our solver's do.
JUMP_WIDTH = 1e-12  # A restart may move a jump by this fraction of the time, which float64 still resolves.


@dataclass(frozen=True)
class System:
    """The problem y' = rhs(t - start, y) with y = `initial` at t = `start`, whose physical state is `scale` * y.

    The solvers count time from the start, since their first steps can be shorter than the rounding of `start`.
    """

    rhs: Function
    jacobian: Function | None
    initial: np.ndarray
    start: float
    scale: float = 1.0


def is_sparse(system: System) -> bool:
    return system.jacobian is not None and hasattr(system.jacobian(0.0, system.initial), "tocsc")


def solve_stiff(
    system: System,
    times: np.ndarray,
    method: str,
    control: Control,
    patience: int = PATIENCE,
    steps: list[float] | None = None,
    turns_to_bdf: bool = True,
) -> np.ndarray:
    """Return the states (T, n_x) at increasing `times`, by the method "lsoda", "bdf" or "radau".

    BDF replaces LSODA if the Jacobian is sparse. BDF and Radau give up after `patience` evaluations of the right-hand
    side. The times since the start at which the solver evaluated the system are appended to `steps`.
    """
    if not has_library("scipy"):  # Only this trajectory fails, as it would if SciPy gave up too.
        raise SolveError("lilan's solver gave up, and SciPy's, which the full install tries next, is missing")
    elapsed = times - system.start
    states, state = np.tile(system.initial, (len(times), 1)), system.initial
    if elapsed[-1] <= 0:
        return system.scale * states
    if method == "lsoda" and is_sparse(system):
        method = "bdf"
    # Radau's values between its steps are not to be trusted for a fast state.
    switches = np.union1d(control.switches, elapsed) if method == "radau" else control.switches
    for first, last in pairwise([0.0, *switches[(switches > 0) & (switches < elapsed[-1])], elapsed[-1]]):
        inside = (elapsed > first) & (elapsed <= last)
        stops = control.stops[(control.stops > first) & (control.stops < last)]
        grid = np.unique(np.concatenate([elapsed[inside], stops, [last]]) - first)
        piece = _piece(system, state, first, last, len(switches) > 0, steps)
        own = replace(control, stops=np.append(stops, last) - first)
        solved = _lsoda(piece, grid, own) if method == "lsoda" else None
        if solved is None:
            if method == "lsoda" and not turns_to_bdf:
                raise SolveError("LSODA failed")
            solved = _stepwise(piece, grid, own, patience, "Radau" if method == "radau" else "BDF")
        states[inside] = solved[np.searchsorted(grid, elapsed[inside] - first)]
        state = solved[-1]
    return system.scale * states


def _piece(
    system: System, initial: np.ndarray, first: float, last: float, switched: bool, steps: list[float] | None
) -> System:
    """Restrict the system to the interval between two switches, timed from the first, with one-sided end values."""
    if not switched and steps is None:
        return system
    margin = 4 * np.spacing(abs(system.start) + last) if switched else 0.0

    def within(function: Function) -> Function:
        def call(t: float, y: np.ndarray) -> np.ndarray:
            if steps is not None:
                steps.append(first + t)
            return function(min(max(first + t, first + margin), last - margin), y)

        return call

    return System(within(system.rhs), system.jacobian and within(system.jacobian), initial, system.start + first)


def _lsoda(system: System, times: np.ndarray, control: Control) -> np.ndarray | None:
    from scipy.integrate import ODEintWarning, odeint  # It is slow to import, and prediction does not need it.

    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            states, report = odeint(
                system.rhs,
                system.initial,
                np.concatenate([[0], times]),
                Dfun=system.jacobian,
                tfirst=True,
                full_output=True,
                rtol=control.rtol,
                atol=control.atol,
                # odeint takes one critical time for each output. The last is one too: beyond it rhs may be undefined.
                tcrit=times if len(control.stops) > 1 else times[-1:],
                hmax=control.max_step if np.isfinite(control.max_step) else 0.0,
                mxstep=50_000 + int(min(times[-1] / control.max_step, 1e8)),
            )
        except ODEintWarning:
            return None
    has_arrived = np.all(report["tcur"] >= times * (1 - 1e-12))  # odeint also reports success if it stalls.
    return states[1:] if has_arrived and np.isfinite(states).all() else None


def _stepwise(system: System, times: np.ndarray, control: Control, patience: int, method: str) -> np.ndarray:
    """Step through the times with SciPy's BDF or Radau, restarting beyond any jump that no step can resolve."""
    import scipy.integrate

    evaluations, origin = 0, 0.0  # The solver counts its time from the origin.
    patience += 10 * len(control.stops) + int(min(10 * times[-1] / control.max_step, 1e8))  # Forced steps are extra.

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        time = system.start + origin + t
        if evaluations > patience:
            raise SolveError(f"lilan's limit of {patience:,} evaluations was reached at t = {time:.6g}")
        slope = np.asarray(system.rhs(origin + t, y), float)
        if not np.isfinite(slope).all():
            raise SolveError(f"the right-hand side is not finite at t = {time:.6g}")
        return slope

    def started(initial: np.ndarray) -> scipy.integrate.OdeSolver:
        jacobian = system.jacobian
        shifted = jacobian and (lambda t, y: jacobian(origin + t, y))
        options = {"rtol": control.rtol, "atol": control.atol, "jac": shifted, "max_step": gaps[0]}
        return getattr(scipy.integrate, method)(rhs, 0, initial, times[-1] - origin, **options)

    # BDF copes badly with abrupt changes of step, so it does not end on the stops. Their local gap limits each step.
    edges = np.append(0, control.stops)
    gaps = np.minimum(np.diff(edges), control.max_step)
    solver, states, done = started(system.initial), np.empty((len(times), len(system.initial))), 0
    while done < len(times):
        check_cancelled()
        now = origin + solver.t
        gap = min(int(np.searchsorted(edges, now, "right")), len(gaps)) - 1
        solver.max_step = min(gaps[gap], edges[gap + 1] - now + gaps[min(gap + 1, len(gaps) - 1)])
        if message := solver.step():
            width = JUMP_WIDTH * (abs(system.start) + now)
            if not _jumps(system.rhs, now, width, solver.y):
                raise SolveError(f"{message.rstrip('.').lower()} at t = {system.start + now:.6g}")
            origin = min(now + width, times[-1])
            reached = int(np.searchsorted(times, origin, "right"))
            states[done:reached] = solver.y
            if reached < len(times):
                solver = started(solver.y)
        else:
            reached = int(np.searchsorted(times - origin, solver.t, "right"))
            if reached > done:
                states[done:reached] = solver.dense_output()(times[done:reached] - origin).T
        done = max(done, reached)
    return states


def _jumps(rhs: Function, time: float, width: float, y: np.ndarray) -> bool:
    """Return whether the slopes jump within `width` of the time. Unlike at a pole, they hardly change beside it."""
    early, before, after, late = (np.asarray(rhs(time + multiple * width, y)) for multiple in (-10, -1, 1, 10))
    return bool(np.any(np.abs(after - before) > 1e3 * (np.abs(before - early) + np.abs(late - after))))

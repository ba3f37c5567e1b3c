"""One stiff initial value problem, solved by SciPy."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.solvers.control import Control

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
    system: System,
    times: np.ndarray,
    method: str,
    control: Control,
    patience: int = 500_000,
    steps: list[float] | None = None,
) -> np.ndarray:
    """States (T, n_x) at increasing `times`, by "bdf" or by "lsoda", which turns to BDF where it fails.

    BDF gives up after `patience` evaluations of the right-hand side. The times since the start at which the solver
    looked are added to `steps`.
    """
    elapsed = times - system.start
    states, state = np.tile(system.initial, (len(times), 1)), system.initial
    switches = control.switches[(control.switches > 0) & (control.switches < elapsed[-1])]
    if elapsed[-1] <= 0:
        return system.scale * states
    for first, last in pairwise([0.0, *switches, elapsed[-1]]):
        inside = (elapsed > first) & (elapsed <= last)
        stops = control.stops[(control.stops > first) & (control.stops < last)]
        grid = np.unique(np.concatenate([elapsed[inside], stops, [last]]) - first)
        piece = _piece(system, state, first, last, len(control.switches) > 0, steps)
        own = replace(control, stops=np.append(stops, last) - first)
        solved = _lsoda(piece, grid, own) if method == "lsoda" else None
        if solved is None:
            solved = _bdf(piece, grid, own, patience)
        states[inside] = solved[np.searchsorted(grid, elapsed[inside] - first)]
        state = solved[-1]
    return system.scale * states


def _piece(
    system: System, initial: np.ndarray, first: float, last: float, switched: bool, steps: list[float] | None
) -> System:
    """The system between two switches, counting from the first. At its ends it takes the values from inside."""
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
    from scipy.integrate import ODEintWarning, odeint  # slow to import, and prediction does not need it

    with warnings.catch_warnings(action="error", category=ODEintWarning):
        try:
            states = odeint(
                system.rhs,
                system.initial,
                np.concatenate([[0], times]),
                Dfun=system.jacobian,
                tfirst=True,
                rtol=control.rtol,
                atol=control.atol,
                # odeint takes one critical time for each output. The last is one too: beyond it rhs may be undefined.
                tcrit=times if len(control.stops) > 1 else times[-1:],
                hmax=control.max_step if np.isfinite(control.max_step) else 0.0,
                mxstep=50_000 + int(min(times[-1] / control.max_step, 1e8)),
            )
        except ODEintWarning:
            return None
    return states[1:] if np.isfinite(states).all() else None


def _bdf(system: System, times: np.ndarray, control: Control, patience: int) -> np.ndarray:
    from scipy.integrate import BDF

    evaluations = 0
    patience += 10 * len(control.stops) + int(min(10 * times[-1] / control.max_step, 1e8))  # for the forced steps

    def rhs(t: float, y: np.ndarray) -> np.ndarray:
        nonlocal evaluations
        evaluations += 1
        if evaluations > patience:
            raise SolveError(f"lilan's limit of {patience:,} evaluations was reached at t = {system.start + t:.6g}")
        slope = np.asarray(system.rhs(t, y), float)
        if not np.isfinite(slope).all():
            raise SolveError(f"the right-hand side is not finite at t = {system.start + t:.6g}")
        return slope

    # BDF changes its step badly, so it is not stopped: each step is held to the width of the gap that it starts in.
    edges = np.append(0, control.stops)
    gaps = np.minimum(np.diff(edges), control.max_step)
    solver = BDF(
        rhs, 0, system.initial, times[-1], max_step=gaps[0], rtol=control.rtol, atol=control.atol, jac=system.jacobian
    )
    states, done = np.empty((len(times), len(system.initial))), 0
    while done < len(times):
        gap = min(int(np.searchsorted(edges, solver.t, "right")), len(gaps)) - 1
        next_gap = min(gap + 1, len(gaps) - 1)
        solver.max_step = min(gaps[gap], edges[gap + 1] - solver.t + gaps[next_gap])
        if message := solver.step():
            raise SolveError(f"{message.rstrip('.').lower()} at t = {system.start + solver.t:.6g}")
        reached = int(np.searchsorted(times, solver.t, "right"))
        if reached > done:
            states[done:reached] = solver.dense_output()(times[done:reached]).T
            done = reached
    return states

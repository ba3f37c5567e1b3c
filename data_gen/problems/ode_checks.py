"""Numerical checks of an ODE's traced graph: whether it equals the user's function, and whether it oscillates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.codegen.paths import Untraceable
from data_gen.problems.ode_calls import perturbed_state
from data_gen.solvers.traced_equation import TracedEquation

MAX_COMPARED_POINTS = 4096  # One comparison takes at most this many points, since each is a Python call.
SLOPE_RTOL = 1e-9  # Two slopes are equal within this relative difference, which is far above float64's rounding.
JITTER = 1e-13  # This relative noise in each operation, some hundred roundings, shows what cancellation can do.
# A mode is weakly damped if its decay rate is below this fraction of its angular frequency. It then keeps over a
# quarter of its amplitude after a period, so the solver must not step over it.
WEAK_DAMPING = 0.2
EIGENVALUE_WORK = 200_000_000  # This budget for the number of matrices times their size cubed takes about a second.
Slope = Callable[[float, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Points:
    """The arguments of a right-hand side: times (N,), states (N, n_x) and inputs (N, n_in)."""

    times: np.ndarray
    states: np.ndarray
    inputs: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Points":
        return Points(self.times[rows], self.states[rows], self.inputs[rows])

    def thinned(self, most: int) -> "Points":
        count = len(self.times)
        return self if count <= most else self[np.random.default_rng(0).choice(count, most, replace=False)]


def along(times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> Points:
    """Return the points along trajectories (N, T, n_x) at times (T,) or (N, T)."""
    count, n_times, size = states.shape
    return Points(np.broadcast_to(times, (count, n_times)).ravel(), states.reshape(-1, size), inputs.repeat(n_times, 0))


def around(times: np.ndarray, route: np.ndarray, inputs: np.ndarray) -> Points:
    """Pair each row of inputs with the states of one trajectory (T, n_x), and with others up to a decade off them."""
    rng = np.random.default_rng(0)
    on_route = along(times, np.broadcast_to(route, (len(inputs), *route.shape)), inputs).thinned(256)
    filled = np.array([perturbed_state(state, rng) for state in on_route.states])
    shaken = filled * 10 ** rng.uniform(-1, 1, filled.shape)
    return Points(np.tile(on_route.times, 2), np.vstack([on_route.states, shaken]), np.tile(on_route.inputs, (2, 1)))


def compare(equation: TracedEquation, slope: Slope, points: Points) -> None:
    """Raise `Untraceable` unless the graph gives the function's slopes, wherever those are finite."""
    points = points[np.isfinite(points.states).all(axis=1)].thinned(MAX_COMPARED_POINTS)
    expected = np.full(points.states.shape, np.nan)
    with np.errstate(all="ignore"):
        for row, time in enumerate(points.times.tolist()):
            try:
                expected[row] = slope(time, points.states[row], points.inputs[row])
            except Exception:  # A state may be impossible, and the function may raise anything to say so.
                continue
        found = equation.slopes_at(points.times, points.states, points.inputs)
        excess = np.abs(found - expected) - SLOPE_RTOL * np.abs(expected) - np.finfo(float).tiny
        differs = np.isfinite(expected) & ~(excess <= 0)
        for seed in range(4):
            if not differs.any():
                return
            shaken = equation.slopes_at(points.times, points.states, points.inputs, JITTER, seed)
            differs &= ~(excess <= 2 * np.abs(shaken - found))
    if differs.any():
        row, state = np.argwhere(differs)[0]
        raise Untraceable(
            f"it gives other slopes on lilan's symbols than on numbers: at t = {points.times[row]:.6g}, "
            f"slope {state} is {found[row, state]:.9g} and not {expected[row, state]:.9g}"
        )


def calm_span(equation: TracedEquation, points: Points) -> float:
    """Return 1 / the highest angular frequency of any weakly damped or growing mode, rounded down to a power of two."""
    if equation.n_states == 1:
        return math.inf
    points = points.thinned(max(4, EIGENVALUE_WORK // (10 * equation.n_states**3)))
    matrices = equation.jacobians_at(points.times, points.states, points.inputs)
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    rates = np.linalg.eigvals(matrices)
    rounding = 1e-13 * np.abs(rates).max(axis=1, keepdims=True)
    lasts = (rates.imag > rounding) & (rates.real > -WEAK_DAMPING * rates.imag)
    return 2.0 ** -math.ceil(math.log2(rates.imag[lasts].max())) if lasts.any() else math.inf

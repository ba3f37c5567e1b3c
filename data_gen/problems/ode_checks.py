"""What is learnt by trying an ODE's graph on numbers: whether it is the user's function, and whether it oscillates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.codegen.paths import Untraceable
from data_gen.problems.ode_calls import made_up_state
from data_gen.solvers.traced_equation import TracedEquation

MOST_COMPARED = 4096  # points of one comparison
SAME = 1e-9  # a relative difference between two slopes
JITTER = 1e-13  # some hundred roundings in each operation, which shows what cancellation can do to a slope
WEAK_DAMPING = 0.2  # of an oscillation: its rate of decay over its angular frequency
EIGENVALUE_WORK = 200_000_000  # matrices times their size cubed, about a second
Slope = Callable[[float, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Points:
    """Arguments of a right-hand side: times (N,), states (N, n_x) and inputs (N, n_in)."""

    times: np.ndarray
    states: np.ndarray
    inputs: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Points":
        return Points(self.times[rows], self.states[rows], self.inputs[rows])

    def thinned(self, most: int) -> "Points":
        count = len(self.times)
        return self if count <= most else self[np.random.default_rng(0).choice(count, most, replace=False)]


def along(times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> Points:
    """The points of trajectories (N, T, n_x) at times (T,) or (N, T)."""
    count, n_times, size = states.shape
    return Points(np.broadcast_to(times, (count, n_times)).ravel(), states.reshape(-1, size), inputs.repeat(n_times, 0))


def around(times: np.ndarray, route: np.ndarray, inputs: np.ndarray) -> Points:
    """For each row of inputs, states of one trajectory (T, n_x), and others that are up to a decade off them."""
    rng = np.random.default_rng(0)
    on_route = along(times, np.broadcast_to(route, (len(inputs), *route.shape)), inputs).thinned(256)
    filled = np.array([made_up_state(state, rng) for state in on_route.states])
    shaken = filled * 10 ** rng.uniform(-1, 1, filled.shape)
    return Points(np.tile(on_route.times, 2), np.vstack([on_route.states, shaken]), np.tile(on_route.inputs, (2, 1)))


def compare(equation: TracedEquation, slope: Slope, points: Points) -> None:
    """Raises `Untraceable` unless the graph gives the function's slopes, wherever the function has any."""
    points = points[np.isfinite(points.states).all(axis=1)].thinned(MOST_COMPARED)
    expected = np.full(points.states.shape, np.nan)
    with np.errstate(all="ignore"):
        for row, time in enumerate(points.times.tolist()):
            try:
                expected[row] = slope(time, points.states[row], points.inputs[row])
            except Exception:  # a state may be impossible, and the function may say so in any way
                continue
        found = equation.slopes_at(points.times, points.states, points.inputs)
        excess = np.abs(found - expected) - SAME * np.abs(expected) - np.finfo(float).tiny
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
    """One over the highest angular frequency of any weakly damped or growing pair of modes, as a power of two."""
    if equation.n_states == 1:
        return math.inf
    points = points.thinned(max(4, EIGENVALUE_WORK // (10 * equation.n_states**3)))
    matrices = equation.jacobians_at(points.times, points.states, points.inputs)
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
    rates = np.linalg.eigvals(matrices)
    rounding = 1e-13 * np.abs(rates).max(axis=1, keepdims=True)
    lasts = (rates.imag > rounding) & (rates.real > -WEAK_DAMPING * rates.imag)
    return 2.0 ** -math.ceil(math.log2(rates.imag[lasts].max())) if lasts.any() else math.inf

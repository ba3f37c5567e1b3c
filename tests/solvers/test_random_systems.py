"""Seeded random stiff systems: each value is within a modest multiple of its tolerance, or its row is unsolved."""

import numpy as np
import pytest
from scipy.integrate import odeint

import lilan

SIZE = 4
TIMES = np.linspace(0, 10, 41)
RTOLS = (1e-3, 1e-5, 1e-8)
MODEST = 30
pytestmark = pytest.mark.filterwarnings(
    "ignore:lilan's solver gave up", "ignore:some cells", "error:.*is solved by SciPy"
)


def excess(found, truth, rtol, atol):
    """For each row, the largest error over its tolerance. An error lasts, so a state counts at its largest so far."""
    return (np.abs(found - truth) / (atol + rtol * np.maximum.accumulate(np.abs(truth), axis=1))).max(axis=(1, 2))


def random_modes(rng, kinds):
    """Rates over eight decades, and eigenvectors. A pair may oscillate, and a slow mode may grow."""
    rates, vectors = -(10 ** rng.uniform(-1, 7, SIZE)) + 0j, np.eye(SIZE) + 0.3 * rng.normal(size=(SIZE, SIZE)) + 0j
    kind = rng.choice(kinds)
    if kind == "grows":
        rates[:2] = rng.uniform(0.1, 2, 2)
    if kind == "oscillates":
        rates[:2] = rng.uniform(-1, 0.5) + np.array([1j, -1j]) * rng.uniform(0.3, 2)
        vectors[:, :2] = vectors[:, :1] + np.array([1j, -1j]) * vectors[:, 1:2]
    return rates, vectors


def matrix_problem(rhs, initial_state):
    inputs = {f"p{index}": (-1, 1) for index in range(SIZE * SIZE + SIZE)}
    return lilan.Solver(lilan.ODEProblem(rhs, initial_state, inputs, TIMES))


def linear_excess(seed, count):
    rng, rows, truth = np.random.default_rng(seed), [], []
    for _ in range(count):
        (rates, vectors), start = random_modes(rng, ["decays", "grows", "oscillates"]), rng.normal(size=SIZE)
        rows.append([*((vectors * rates) @ np.linalg.inv(vectors)).real.ravel(), *start])
        truth.append(((np.exp(np.outer(TIMES, rates)) * np.linalg.solve(vectors, start)) @ vectors.T).real)
    rows, truth = np.array(rows), np.array(truth)
    solver = matrix_problem(lambda t, y, p: p[:-SIZE].reshape(SIZE, SIZE) @ y, lambda p: p[-SIZE:])
    # The states mix, so an error in the largest soon shows in all.
    sizes = np.maximum.accumulate(np.abs(truth).max(axis=2, keepdims=True), axis=1)
    for rtol in (1e-3, 1e-5, 1e-6):  # the matrix itself is rounded to 1e-16 of its fastest rate
        found = solver.predict(rows, rtol=rtol, atol=1e-3 * rtol)
        yield (np.abs(found - truth) / (rtol * sizes)).max(axis=(1, 2))
        stepped = solver.step(rows[:, -SIZE:], TIMES[-1], inputs=rows, rtol=rtol, atol=1e-3 * rtol)
        stepped[solver.unsolved] = np.nan
        yield (np.abs(stepped - truth[:, -1]) / (rtol * sizes[:, -1])).max(axis=1)


def following_excess(seed, count):
    """Fast states follow the curve 2 + sin(w x), where x is a state that grows as the time does."""

    def rhs(t, y, p):
        clock, w = y[0], p[-SIZE:]
        off = y[1:] - 2 - np.sin(w * clock)
        return [1.0, *(p[:-SIZE].reshape(SIZE, SIZE) @ off - off**3 + w * np.cos(w * clock))]

    rng, rows = np.random.default_rng(seed), []
    for _ in range(count):
        rates, vectors = random_modes(rng, ["decays"])
        rows.append([*((vectors * rates) @ np.linalg.inv(vectors)).real.ravel(), *rng.uniform(0.1, 3, SIZE)])
    truth = 2 + np.sin(np.array(rows)[:, None, -SIZE:] * TIMES[:, None])
    solver = matrix_problem(rhs, [0] + [2] * SIZE)
    for rtol in RTOLS:
        yield excess(solver.predict(rows, rtol=rtol)[:, :, 1:], truth, rtol, 0)


def network_excess(seed, count):
    """Six species with ten reactions of first or second order, or with a rate that saturates."""
    rng = np.random.default_rng(seed)
    reactions = [(rng.integers(3), *rng.permutation(6)[:3], rng.integers(6)) for _ in range(10)]

    def rhs(t, y, p):
        slopes = [0.0] * 6
        for k, (kind, first, second, product, other_product) in zip(p, reactions, strict=True):
            rate = k * y[first] * (1, y[second], 1 / (1e-4 + y[first]))[kind]
            slopes[first] -= rate
            slopes[product] += rate
            if kind == 1:
                slopes[second] -= rate
                slopes[other_product] += rate
        return slopes

    start, times = [1, 0.5, 1e-3, 1e-6, 0, 0], np.append(0, np.geomspace(1e-5, 100, 40))
    rows = 10 ** rng.uniform(-2, 5, (count, 10))
    options = {"rtol": 1e-12, "atol": 1e-22, "mxstep": 100_000, "tfirst": True}
    truth = np.array([odeint(rhs, start, times, (row.tolist(),), **options) for row in rows])
    solver = lilan.Solver(lilan.ODEProblem(rhs, start, {f"k{n}": (1e-2, 1e5) for n in range(10)}, times))
    for rtol in RTOLS:
        yield excess(solver.predict(rows, rtol=rtol, atol=1e-14), truth, rtol, 1e-14)


def leak_excess(seed, count):
    """Two amounts turn into each other quickly, and one leaks slowly. In float32, fast + slow rounds the leak away."""

    def rhs(t, y, p):
        return [p["fast"] * y[1] - (p["fast"] + p["slow"]) * y[0], p["fast"] * (y[0] - y[1])]

    rng = np.random.default_rng(seed)
    rows = np.column_stack([10 ** rng.uniform(0, 7, count), rng.uniform(0.1, 0.5, count)])
    matrices = np.array([[[-fast - slow, fast], [fast, -fast]] for fast, slow in rows])
    rates, vectors = np.linalg.eigh(matrices)
    truth = np.einsum("ntk,nk,nik->nti", np.exp(rates[:, None] * TIMES[:, None]), vectors[:, 0], vectors)
    for fastest in (10, 1e4, 1e7):
        solver = lilan.Solver(lilan.ODEProblem(rhs, [1, 0], {"fast": (1, fastest), "slow": (0.1, 0.5)}, TIMES))
        yield excess(solver.predict(rows, rtol=1e-5), truth, 1e-5, 1e-12)


KINDS = [linear_excess, following_excess, network_excess, leak_excess]


def assert_modest(excesses):
    for of_rows in excesses:
        assert np.isnan(of_rows).mean() <= 0.05
        assert np.nanmax(of_rows) < MODEST


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not network_excess])  # whose reference is slow
def test_errors_are_near_their_tolerance(kind):
    assert_modest(kind(seed=0, count=12))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(1, 3))
def test_errors_are_near_their_tolerance_in_many_more(kind, seed):
    assert_modest(kind(seed, count=60))

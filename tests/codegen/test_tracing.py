"""Python right-hand sides as graphs and as C, against the functions themselves."""

import math
from functools import partial
from math import log10

import numpy as np
import pytest
import scipy.special

import lilan
from data_gen.codegen.derivatives import gradients
from data_gen.codegen.evaluate import Evaluator
from data_gen.solvers.traced_equation import TracedEquation

TABLE = np.linspace(-1, 3, 200), np.sin(np.linspace(0, 9, 200))


def saturating(x, half):
    return math.exp(-x) if x < half else max(x, 1.5) / float(1 + x)


def branching(t, y, p):
    if y[0] > 1 and not y[1] >= 0.7:
        return [-y[0], y[1]]
    if y[0] < -5:
        raise ValueError("impossible")
    return [saturating(y[1], p[0]), min(y[0], y[1], 0.5) - log10(2 + y[0])]


def masked(t, y, p):
    slope = np.zeros_like(y)
    y[y < 0.6] = 0.6
    slope += np.where((y > 0.8) & ~(y > 1.5), y**2.5, -y) * (t < 1)
    return slope - np.maximum(y, 1).sum() + np.clip(y, 0.7, p[0])


FUNCTIONS = {
    "branches": branching,
    "masks": masked,
    "table": lambda t, y, p: np.interp(y, *TABLE) + np.interp(t, [0, 1], [1, 2], right=7),
    "numpy": lambda t, y, p: np.expm1(-y) * np.log10(y) + abs(y - 1) + np.tanh(y[::-1]) ** 2 + np.sqrt(y) / np.log1p(y),
    "more": lambda t, y, p: [
        np.arctan2(y[0], y[1]) + 2 ** y[1] + t % 0.3,
        y[0] ** y[1] * np.sign(y[0] - 1) + np.cos(t),
    ],
    "scipy": lambda t, y, p: (
        scipy.special.erf(y) + scipy.special.exp1(5 * y) + scipy.special.expit(y) + np.exp(-900 * y)
    ),
    "linear algebra": partial(lambda matrix, t, y, p: matrix @ y - np.dot(y, y), np.array([[-1, 2], [0.5, -3]])),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_and_its_derivatives_are_the_functions(name):
    rhs, points = FUNCTIONS[name], np.random.default_rng(0).uniform(0.1, 2, (200, 4))
    equation = TracedEquation(rhs, 2, 1, np.asarray)

    def by_python(rows):
        return np.array([rhs(row[0], row[1:3].copy(), row[3:]) for row in rows])

    np.testing.assert_allclose(
        equation.slopes_at(points[:, 0], points[:, 1:3], points[:, 3:]), by_python(points), 1e-12
    )
    leaves = [equation.time, *equation.variables, *equation.cell_inputs]
    for column, gradient in ((1, 0), (2, 1)):
        entries = [
            equation.graph.value(row.get(gradient, 0))
            for row in gradients(equation.graph, equation.slopes, equation.variables)
        ]
        nudge = 1e-7 * np.eye(4)[column]
        differences = (by_python(points + nudge) - by_python(points - nudge)) / 2e-7
        np.testing.assert_allclose(Evaluator(equation.graph, entries, leaves)(points.T).T, differences, 1e-5, 1e-6)


@pytest.mark.parametrize("name", ["branches", "table", "numpy", "more", "scipy"])
def test_the_c_of_each_function_is_right(name):
    """With constant arguments, two further states grow at the function's value."""
    rhs, points = FUNCTIONS[name], np.random.default_rng(1).uniform(0.1, 2, (50, 4))
    inputs = dict.fromkeys("tabp", (0.1, 2))
    problem = lilan.ODEProblem(lambda t, y, p: rhs(p[0], np.array([p[1], p[2]]), [p[3]]), [0, 0], inputs, [0, 1])
    assert problem.resolve_solver("auto") == "rosenbrock"
    expected = [rhs(row[0], row[1:3].copy(), row[3:]) for row in points]
    np.testing.assert_allclose(lilan.Solver(problem).predict(points, [1])[:, 0], expected, rtol=1e-11)


def test_a_jump_in_time_is_solved_with_and_without_being_named():
    for switches in ((), (1,)):
        problem = lilan.ODEProblem(lambda t, y, p: -y if t < 1 else -2 * y, [1], times=[0, 2], switch_times=switches)
        assert problem.resolve_solver("auto") == "rosenbrock"
        assert lilan.Solver(problem).predict()[0, 1, 0] == pytest.approx(np.exp(-3), rel=1e-5)


def newton(t, y, p):
    root = y[0]
    while abs(root * root - y[0]) > 1e-13:
        root = (root + y[0] / root) / 2
    return [-root * root]


@pytest.mark.parametrize(
    ("rhs", "reason"),
    [
        (lambda t, y, p: -np.linalg.solve(np.eye(1), y), "cannot be compiled"),
        (lambda t, y, p: -y + 0 * scipy.special.j0(y), "it calls j0"),
        (
            lambda t, y, p: -y * (1 if isinstance(t, int | np.floating) or type(t).__name__ == "float" else 2),
            "other slopes",
        ),
        (newton, "loops on a value"),
    ],
)
def test_what_cannot_be_traced_goes_to_scipy_with_the_reason(rhs, reason):
    solver = lilan.Solver(lilan.ODEProblem(rhs, [1.0], times=[0, 1]))
    with pytest.warns(UserWarning, match=f"solved by SciPy.*{reason}"):
        assert solver.predict()[0, 1, 0] == pytest.approx(np.exp(-1), rel=1e-6)
    assert solver.step([[2.0]], 1.0).item() == pytest.approx(2 * np.exp(-1), rel=1e-4)

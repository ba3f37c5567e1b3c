"""lilan.Choice and lilan.Range in equations."""

import warnings

import numpy as np
import pytest

import lilan
from data_gen.problems.base import Probes

TIMES = np.linspace(0, 2, 9)
INPUTS = {"k": (0.5, 2), "n": lilan.Choice(1, 3), "kind": lilan.Choice("slow", "fast", "off")}
SPEEDS = {"slow": 0.5, "fast": 2.0, "off": 0.0}


def by_name(t, y, p):
    return [-SPEEDS[p["kind"]] * p["k"] * y[0] ** int(p["n"])]


def unpacked(t, y, p):
    k, n, kind = p
    return [-SPEEDS[kind] * k * y[0] ** n]


def exact(k, n, kind):
    return np.exp(-SPEEDS[kind] * k * TIMES) if n == 1 else (1 + 2 * SPEEDS[kind] * k * TIMES) ** -0.5


@pytest.mark.parametrize("rhs", [by_name, unpacked])
def test_an_equation_gets_a_choices_own_value_in_every_solver(rhs):
    problem = lilan.ODEProblem(rhs, [1], INPUTS, TIMES)
    given = {"k": [1, 1.5, 0.7], "n": [3, 1, 3], "kind": ["fast", "slow", "off"]}
    expected = [exact(*row) for row in zip(*given.values(), strict=True)]
    rows = np.array([[1, 1, 1], [1.5, 0, 0], [0.7, 1, 2]])
    solver = lilan.Solver(problem)
    assert problem.resolve_solver("auto") == "rosenbrock"
    for found in (solver.predict(given), solver.predict(rows), problem.solve(rows, TIMES, "lsoda")):
        assert np.allclose(found[:, :, 0], expected, rtol=1e-5)
    assert np.allclose(solver.step(np.ones((3, 1)), 2.0, inputs=given)[:, 0], np.array(expected)[:, -1], rtol=1e-4)
    with pytest.raises(lilan.InputError, match="0 for 1, 1 for 3"):
        solver.predict([[1, 3, 1]])


def test_a_field_gets_its_choice():
    problem = lilan.PDEProblem(
        linear=lambda k, p: -SPEEDS[p["kind"]] * p["D"] * k**2,
        nonlinear=lambda u, p: 0 * u,
        initial_state=lambda x, p: np.sin(x),
        inputs={"D": (0.5, 1), "kind": lilan.Choice("slow", "fast")},
        domain=(0, 2 * np.pi),
        points=16,
        times=TIMES,
    )
    peaks = problem.solve(np.array([[1.0, 0], [1.0, 1]]), TIMES).max(axis=2)
    assert np.allclose(peaks, [exact(1, 1, "slow"), exact(1, 1, "fast")])


def test_options_are_drawn_evenly_and_a_range_in_its_own_scale():
    inputs = {"a": lilan.Range(1, 4, log=True), "b": lilan.Range(1, 100, log=False), "n": lilan.Choice(range(2, 5))}
    rows = lilan.ODEProblem(lambda t, y, p: -y, [1], inputs, TIMES).sample(Probes(3000), "test")
    assert np.allclose(np.median(rows[:, :2], axis=0), [2, 50.5], rtol=0.05)
    assert np.allclose(np.bincount(rows[:, 2].astype(int)), 1000, rtol=0.1)


@pytest.mark.parametrize(
    ("rhs", "limits"),
    [
        (lambda t, y, p: -(y ** int(p["n"])), (1, 3)),
        (lambda t, y, p: -(y ** round(*p)), (1, 3)),
        (lambda t, y, p: -y * p["n"], [False, True]),
    ],
)
def test_whole_numbers_in_a_range_are_pointed_to_choice(rhs, limits):
    with pytest.warns(UserWarning, match=r"lilan\.Choice"):
        lilan.ODEProblem(rhs, [1], {"n": limits}, TIMES)


def test_casting_something_else_is_no_fault():
    with warnings.catch_warnings(action="error"):
        lilan.ODEProblem(lambda t, y, p: -y * int(p["n"] * t) * round(p["n"], 3), [1], {"n": (1, 3)}, TIMES)


@pytest.mark.parametrize(
    "make",
    [
        lilan.Choice,
        lambda: lilan.Choice(1, 1.0),
        lambda: lilan.Choice(0.5, 1.5),
        lambda: lilan.Range(2, 1),
        lambda: lilan.Range(0, 1, log=True),
        lambda: lilan.ODEProblem(by_name, [1], {"kind": ("slow", "fast")}, TIMES),
    ],
)
def test_an_impossible_input_is_refused(make):
    with pytest.raises(lilan.InputError):
        make()


def test_a_surrogate_is_right_at_each_option(quick):
    problem = lilan.ODEProblem(by_name, [1], INPUTS, TIMES)
    surrogate = lilan.fit(problem, [*quick, "baseline=gaussian_process", "data.train=96"])
    found = surrogate.predict({"k": 1, "n": [3, 1], "kind": ["fast", "slow"]})
    assert np.allclose(found[:, :, 0], [exact(1, 3, "fast"), exact(1, 1, "slow")], atol=0.02)

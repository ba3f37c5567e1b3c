"""Equations of the kinds that give wrong data in silence, against their known solutions."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import CHAIN, box
from scipy import sparse
from toys import chain_solution

import lilan
from data_gen.sets.audit import noise_floors
from data_gen.sets.dataset import DataSet
from data_gen.sets.generate import EquationSource
from data_gen.sets.sampling import Sampling
from lilan.tables import percent

RATE, ONE = {"k": (0.5, 2)}, np.array([[1.0]])
SOLVERS = ["auto", "lsoda", "bdf"]


def generate(problem, audit=4, workers=1):
    return EquationSource(problem, Sampling(6, 2, 2), None, Path("data"), False, audit).generate(workers)


def solved(problem, solver="auto"):
    return problem.solve(ONE, problem.times, solver)[0]


@pytest.mark.parametrize("solver", SOLVERS)
def test_forcing_that_the_times_resolve_is_seen(solver):
    pulse = lilan.ODEProblem(
        lambda t, y, p: [p["k"] * math.exp(-(((t - 70) / 0.5) ** 2))], [1], RATE, np.linspace(0, 100, 401)
    )
    assert solved(pulse, solver)[-1, 0] == pytest.approx(1 + 0.5 * math.sqrt(math.pi), rel=1e-6)
    daylight = lilan.ODEProblem(
        lambda t, y, p: [p["k"] * max(0.0, math.sin(2 * math.pi * t) - 0.5)], [1], RATE, np.linspace(0, 6, 145)
    )
    assert solved(daylight, solver)[-1, 0] == pytest.approx(1 + 6 * (math.sqrt(3) / (2 * math.pi) - 1 / 6), rel=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("hint", [{"switch_times": [5.2, 5.21]}, {"max_step": 4e-3}])
def test_a_hint_finds_a_pulse_between_the_times(hint, solver):
    problem = lilan.ODEProblem(lambda t, y, p: [100.0 * p["k"] * (5.2 < t < 5.21)], [1], RATE, [0, 5, 6], **hint)
    np.testing.assert_allclose(solved(problem, solver)[:, 0], [1, 1, 2], rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("atol", [None, [1e10, 1e-9]])
def test_each_state_has_its_own_tolerance(atol, solver):
    problem = lilan.ODEProblem(
        lambda t, y, p: [-1e-3 * y[0], 50 * p["k"] * (300 - y[1])], [2.5e25, 2000], RATE, [0, 0.02, 9], atol=atol
    )
    np.testing.assert_allclose(solved(problem, solver)[:, 1], [2000, 300 + 1700 / math.e, 300], rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_source_may_switch_on_into_an_empty_state(solver):
    problem = lilan.ODEProblem(lambda t, y, p: [(t > 3) - p["k"] * y[0]], [0], RATE, np.linspace(0, 6, 61))
    assert solved(problem, solver)[-1, 0] == pytest.approx(1 - math.exp(-3), rel=1e-6)


def edits_its_state(t, y, p):
    y *= -p["k"]
    return y


def reuses_its_result(t, y, p, result=np.zeros(1)):  # noqa: B008
    result[0] = -p["k"] * y[0]
    return result


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("rhs", "jac"),
    [
        (edits_its_state, None),
        (reuses_its_result, None),
        (lambda t, y, p: -p["k"] * y[0], lambda t, y, p: -p["k"]),
        (lambda t, y, p: -p["k"] * y, lambda t, y, p: sparse.csr_array([[-p["k"]]])),
    ],
)
def test_no_array_is_shared_with_the_users_code(rhs, jac, solver):
    problem = lilan.ODEProblem(rhs, [3], RATE, [0, 1, 2], jac=jac)
    np.testing.assert_allclose(solved(problem, solver)[:, 0], 3 * np.exp(-problem.times), rtol=1e-6)


def test_complex_states_and_slopes_are_refused():
    with pytest.raises(lilan.InputError, match="real"):
        lilan.ODEProblem(lambda t, y, p: -y, np.array([1 + 1j]), RATE, [0, 1])
    with pytest.raises(lilan.InputError, match="real"):
        solved(lilan.ODEProblem(lambda t, y, p: 1j * y, [1], RATE, [0, 1]))


def test_a_function_that_cannot_be_pickled_still_solves():
    generator = (value for value in ())
    problem = lilan.ODEProblem(lambda t, y, p: -p["k"] * y * bool(generator), [1], RATE, [0, 1, 2])
    block = generate(problem, workers=2).read("train")
    np.testing.assert_allclose(block.states[..., 0], np.exp(-block.inputs * [0, 1, 2]), rtol=1e-6)


def test_an_edit_that_no_inspection_sees_makes_new_data():
    def rhs(t, y, p):
        return [-p["k"] * y[0], (1 - y[0]) * float(np.load("rate.npy"))]  # the first slope does not show it

    paths = []
    for rate in (1.0, 1.0, 3.0):
        np.save("rate.npy", rate)
        data = generate(lilan.ODEProblem(rhs, [1, 0], RATE, [0, 1, 2]))
        block, k = data.read("test"), data.inputs("test")[:, 0]
        np.testing.assert_allclose(block.states[:, -1, 1], rate * (2 - (1 - np.exp(-2 * k)) / k), rtol=1e-6)
        paths.append(data.path)
    assert paths[0] == paths[1] != paths[2]


def test_the_audit_is_stored_printed_and_refuses_loose_data(cli, quick):
    assert "Audit" in cli("train", *CHAIN, *quick, "logger.report=true", "data.path=chain.h5", "run_dir=run")
    data = DataSet(Path("chain.h5"))
    block = data.read("train")
    true = np.abs(block.states - chain_solution(block.inputs, data.header.times)).max()
    assert true / 100 < data.header.origin["audit"]["difference"] < 1e-5
    assert percent(data.header.origin["audit"]["difference"]) in Path("run/report.html").read_text()

    loose = lilan.ODEProblem(lambda t, y, p: [y[1], -p["k"] * y[0]], [1, 0], RATE, np.linspace(0, 60, 5), rtol=3e-2)
    with pytest.raises(lilan.InputError, match=r"not accurate.*most in y[12].*Lower rtol"):
        generate(loose)
    assert not list(Path("data").glob("*.h5"))
    assert generate(loose, audit=0).count("train") == 6


def test_the_audit_passes_over_a_state_that_has_died_away():
    def rhs(t, y, p):
        return [np.exp(-p["fade"] * t) - p["k"] * y[0], p["k"] * y[0]]

    problem = lilan.ODEProblem(rhs, [0, 0], {"fade": (1e-2, 1e4), "k": (1e-2, 1e4)}, [0, 0.1, 1, 10])
    data = generate(problem, audit=6)
    assert data.header.origin["audit"]["trajectories"] == 6
    block = data.read("train")
    floors = noise_floors([block])
    truth = np.array([[0, 0], [1e-114, 1e-4]])
    assert problem.disagreement(truth * [30, 1], truth, floors) < 1e-9
    assert problem.disagreement(truth * [1, 1.01], truth, floors) > problem.agreement


def burgers(points):
    return lilan.PDEProblem(
        linear=lambda k, p: -p["nu"] * k**2,
        derivative=lambda k, p: -0.5j * k,
        nonlinear=lambda u, p: u**2,
        initial_state=lambda x, p: np.sin(x),
        inputs={"nu": (0.02, 0.03)},
        domain=(0, 2 * np.pi),
        points=points,
        times=np.linspace(0, 2, 5),
        tolerance=1e-4,
    )


def test_a_coarse_grid_is_refused_and_a_fine_one_gives_the_solution_of_cole_and_hopf():
    with pytest.raises(lilan.InputError, match="raise points"), pytest.warns(UserWarning, match="do not resolve"):
        generate(burgers(64))
    problem = burgers(512)
    block = generate(problem).read("test")
    nu, shifts = block.inputs[0, 0], np.linspace(-5, 5, 4001)
    exponents = (np.cos(problem.x[:, None] - shifts) - shifts**2 / 4) / (2 * nu)
    weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
    np.testing.assert_allclose(block.states[0, -1, :-1], weights @ shifts / 2 / weights.sum(axis=1), atol=3e-3)


def test_a_mean_over_the_field_does_not_mix_trajectories():
    problem = lilan.PDEProblem(
        linear=lambda k, p: -(k**2),
        nonlinear=lambda u, p: -u * u.mean(),
        initial_state=lambda x, p: p["a"] * (1 + np.cos(x) / 3),
        inputs={"a": (1, 3)},
        domain=(0, 2 * np.pi),
        points=16,
        times=[0, 1],
    )
    means = problem.solve(np.array([[1.0], [3.0]]), problem.times)[:, -1, :-1].mean(axis=1)
    np.testing.assert_allclose(means, [1 / 2, 3 / 4], rtol=1e-5)


class Frame:
    """As much of a data frame as prediction uses."""

    def __init__(self, **columns):
        self.columns, self._values = list(columns), columns

    def __getitem__(self, name):
        return self._values[name]

    def __array__(self, dtype=None, copy=None):
        return np.column_stack(list(self._values.values()))


def test_frames_and_dicts_are_matched_by_name(robertson_run):
    surrogate, inputs = lilan.load(robertson_run), box(3)
    (p1, p2, p3), expected = inputs.T, surrogate.predict(inputs)
    for table in (Frame(p3=p3, note=p1, p1=p1, p2=p2), {"p2": p2, "p3": p3, "p1": p1}, Frame(a=p1, b=p2, c=p3)):
        assert np.array_equal(surrogate.predict(table), expected)
    assert np.array_equal(surrogate.predict(Frame(p1=p1, p2=p2, c=p3)), expected)  # each name is in its own place
    with pytest.raises(lilan.InputError, match="no column 'p3'"):
        surrogate.predict(Frame(p2=p2, p1=p1, c=p3))
    for count in (2, 4):
        with pytest.raises(ValueError, match=r"must be \(N, 3\)"):
            surrogate.module(torch.ones(1, count), torch.ones(1))


def test_messages_blame_the_cause(quick):
    with pytest.raises(lilan.InputError, match="every state is constant"):
        lilan.fit(lilan.ODEProblem(lambda t, y, p: -p["k"] * y, [0], RATE, [0, 1, 2]), quick)

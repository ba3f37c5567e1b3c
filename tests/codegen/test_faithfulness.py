"""The compiled equation is the user's, or else SciPy solves the user's own function."""

import sys

import numpy as np
import pytest
import scipy.sparse
from random_functions import check
from scipy.integrate import odeint
from scipy.interpolate import interp1d
from scipy.linalg import expm

import lilan

TIMES = np.linspace(0, 4, 33)
RATES = np.array([2.0, 0.5])
RAMP = interp1d([1, 2, 3], [0, 4, 0])


def by_lsoda(rhs, start, inputs=()):
    return odeint(rhs, start, TIMES, (np.array(inputs),), rtol=1e-11, atol=1e-12, hmax=0.01, mxstep=10**5, tfirst=True)


def test_random_functions_have_numpys_values_and_derivatives():
    assert sum(check(seed, with_c=seed == 1) for seed in range(25)) > 2000


@pytest.mark.slow
def test_many_more_random_functions_do():
    assert sum(check(seed, with_c=seed % 20 == 0) for seed in range(25, 400)) > 30_000


def catches_everything(t, y, p):
    try:
        feed = float(RAMP(t))
    except BaseException:
        feed = 0.0
    return [1.0, feed - y[1]]


NOT_EXACT_ON_SYMBOLS = {
    "a caught error": catches_everything,
    "a cast": lambda t, y, p: [1.0, y.astype(int)[0] - y[1]],
    "an integer array": lambda t, y, p: [1.0, np.array([y[0]], dtype=int)[0] - y[1]],
    "a lookup": lambda t, y, p: [1.0, {1.0: 5.0}.get(np.floor(y[0]), 0.0) - y[1]],
    "a set": lambda t, y, p: [1.0, 5.0 * (np.floor(t) in {1, 3}) - y[1]],
    "a mask": lambda t, y, p: [1.0, RATES[y > 1.25].sum() - y[1]],
    "an index": lambda t, y, p: [1.0, RATES[int(t > 2)] - y[1]],
}


@pytest.mark.filterwarnings("ignore:.*is solved by SciPy")
@pytest.mark.parametrize("name", NOT_EXACT_ON_SYMBOLS)
def test_what_a_symbol_cannot_stand_for_is_solved_as_written(name):
    rhs = NOT_EXACT_ON_SYMBOLS[name]
    found = lilan.Solver(lilan.ODEProblem(rhs, [0.05, 0.0], times=TIMES)).predict()[0]
    np.testing.assert_allclose(found, by_lsoda(rhs, [0.05, 0.0]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("differs", [lambda t, p: 2.4 < t < 2.6, lambda t, p: p[0] == 3], ids=["times", "corner"])
def test_the_graph_is_compared_with_the_function_along_solutions(differs):
    def rhs(t, y, p):
        is_number = type(y[0]).__module__ == "numpy"
        return [1.0 if is_number and differs(t, p) else 0.0]

    solver = lilan.Solver(lilan.ODEProblem(rhs, [1.0], {"k": (1, 3)}, TIMES, name=f"deceives_{id(differs)}"))
    with pytest.warns(UserWarning, match="solved by SciPy.*other slopes"):
        found = solver.predict([[3.0]])[0]
    np.testing.assert_allclose(found, by_lsoda(rhs, [1.0], [3.0]), rtol=1e-6)


def test_an_edited_constant_is_seen_by_old_and_new_solvers_and_by_fit(quick):
    constants = {"rate": 1.0}
    problem = lilan.ODEProblem(lambda t, y, p: -constants["rate"] * p["k"] * y, [1.0], {"k": (1, 2)}, [0, 0.5, 1])
    old = lilan.Solver(problem)
    old.predict([[1]])
    constants["rate"] = 2.0
    assert old.predict([[1]], [1]).item() == pytest.approx(np.exp(-2), rel=1e-6)
    constants["rate"] = 3.0
    assert lilan.Solver(problem).predict([[1]], [1]).item() == pytest.approx(np.exp(-3), rel=1e-6)
    constants["rate"] = 0.1
    surrogate = lilan.fit(problem, [*quick, "test=false"])
    assert surrogate.predict([[1.5]], [1]).item() == pytest.approx(np.exp(-0.15), rel=0.1)


def test_random_numbers_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(lilan.InputError, match="different values for the same arguments"):
        lilan.Solver(lilan.ODEProblem(lambda t, y, p: rng.normal() - y, [1.0], times=TIMES))


NETWORK = """
import numpy as np
from math import exp

def slopes(y, heat):
    out = np.zeros(2)
    out[0] -= exp(-1 / heat) * y[0] * y[1]
    out[1] = -out[0]
    return out
"""


def by_network(t, y, p):
    import users_network

    return users_network.slopes(y, p[0])


ORDINARY = {
    "a negated product": lambda t, y, p: [-(p[0] * y[0] * np.exp(-y[1])), p[0] * y[0] * np.exp(-y[1]) - 9 * y[1]],
    "a NumPy number first": lambda t, y, p: [RATES[0] * y[1] - RATES[1] * y[0], np.log(0.5) * y[1]],
    "a choice of constants": lambda t, y, p: (np.where(not y[0] > 2, -0.1, 1.0), -y[1]),
    "a table of inputs": lambda t, y, p: np.interp(t, [0, 1.5, 4], p) - y,
    "a helper module": by_network,
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_code_is_compiled(name, monkeypatch):
    module = type(sys)("users_network")
    exec(NETWORK, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    problem = lilan.ODEProblem(ORDINARY[name], [1.0, 0.5], dict.fromkeys("abc", (1, 2)), TIMES)
    assert problem.resolve_solver("auto") == "rosenbrock"
    found = lilan.Solver(problem).predict([[1.2, 2, 1]])[0]
    np.testing.assert_allclose(found, by_lsoda(ORDINARY[name], [1.0, 0.5], [1.2, 2, 1]), rtol=1e-5, atol=1e-9)
    assert module.np is np


def test_a_large_dense_system_goes_to_scipy_before_any_c_is_written(monkeypatch):
    monkeypatch.setattr("data_gen.solvers.rosenbrock.SolverSource", None)
    matrix = np.random.default_rng(0).normal(size=(130, 130)) / 12 - 2 * np.eye(130)
    solver = lilan.Solver(lilan.ODEProblem(lambda t, y, p: matrix @ y, np.ones(130), times=[0, 1], name="dense"))
    with pytest.warns(UserWarning, match="more than 100,000 operations"):
        np.testing.assert_allclose(solver.predict()[0, 1], expm(matrix).sum(axis=1), rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*is solved by SciPy")
def test_a_sparse_jacobian_stays_sparse():
    class NeverDense(scipy.sparse.csc_array):
        def toarray(self, *_):
            pytest.fail("the Jacobian was made dense")

    size = 500
    heat = NeverDense(scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)) * 1e4)
    angle = np.pi / (size + 1)
    mode = np.sin(angle * np.arange(1, size + 1))
    problem = lilan.ODEProblem(lambda t, y, p: heat @ y, mode, times=[0, 1], jac=lambda t, y, p: heat, rtol=1e-6)
    decay = np.exp(2e4 * (np.cos(angle) - 1))
    np.testing.assert_allclose(lilan.Solver(problem).predict()[0, 1], decay * mode, rtol=1e-4)

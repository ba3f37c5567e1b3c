"""lilan.Solver on ODEs, against published digits and known solutions."""

import copy
import pickle

import numpy as np
import pytest
from helpers import box, python
from toys import cascade, chain, chain_solution

import lilan
from data_gen.problems import builtin_problem
from data_gen.solvers.control import Control


def hires(t, y, p):
    a, b, c, d, e, f, g, h = y
    bound = 280 * f * h - 1.81 * g
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -280 * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        bound,
        -bound,
    ]


def orego(t, y, p):
    a, b, c = y
    return [77.27 * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / 77.27, 0.161 * (a - c)]


# The Test Set for IVP Solvers: the equation, its start, its end time and the solution there. test_odes.py has POLLU.
TEST_SET = {
    "hires": (
        *(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122),
        [
            7.371312573e-4,
            1.442485726e-4,
            5.888729741e-5,
            1.175651343e-3,
            2.386356199e-3,
            6.238968253e-3,
            2.849998395e-3,
            2.850001605e-3,
        ],
    ),
    "orego": (orego, [1, 2, 3], 360, [1.000814870318523, 1228.178521549917, 132.0554942846706]),
}


@pytest.mark.parametrize("name", TEST_SET)
def test_the_test_sets_digits_in_both_precisions(name):
    rhs, start, end, published = TEST_SET[name]
    solver = lilan.Solver(lilan.ODEProblem(rhs, start, times=[0, end]))
    np.testing.assert_allclose(solver.predict(rtol=1e-10)[0, -1], published, rtol=2e-8)
    np.testing.assert_allclose(solver.step([start], end, rtol=1e-4)[0], published, rtol=2e-3)


@pytest.mark.parametrize(("rtol", "order"), [(0.5, 3), (1e-3, 4)])
def test_the_order_of_convergence(rtol, order):
    """With an atol that accepts every step, max_step sets its length. The equation depends on the time too."""
    problem = lilan.ODEProblem(lambda t, y, p: [-(y[0] ** 2) * (1 + np.cos(t))], [1.0], times=[0, 2])
    method, errors = problem.cells.method, []
    for count in (32, 64, 128):
        control = Control(rtol, 1e3, max_step=2 / count, allows_single=False)
        solved = method.solve(np.ones((1, 1)), np.empty((1, 0)), np.array([2.0]), control, is_step=True)
        errors.append(abs(solved.states.item() - 1 / (3 + np.sin(2))))
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), order, atol=0.25)


def test_times_may_be_in_any_order_and_each_rows_own():
    solver, rng = lilan.Solver(chain), np.random.default_rng(0)
    inputs, times = rng.uniform([1, 1], [2, 3], (101, 2)), rng.uniform(0, 4, (101, 7)).round(1)
    np.testing.assert_allclose(solver.predict(inputs, times), chain_solution(inputs, times), atol=3e-7)
    out = np.empty((101, 7, 3), np.float32)
    assert solver.predict({"a": inputs[:, 1], "k": inputs[:, 0]}, times[0], out=out, threads=2) is out
    np.testing.assert_allclose(out, chain_solution(inputs, times[0]), atol=1e-6)
    assert pickle.loads(pickle.dumps(lilan.Solver("robertson"))).predict(box(0)).shape == (0, 50, 3)


def test_a_large_sparse_system_gives_poissons_distribution():
    from scipy.stats import poisson

    states = lilan.Solver(cascade).predict([[1.5]], [6.0], rtol=1e-8)[0, 0]
    np.testing.assert_allclose(states[:-1], poisson.pmf(np.arange(25), 9), rtol=1e-6)


def test_float32_keeps_the_total_to_rounding_and_nothing_negative():
    solver, inputs = lilan.Solver("robertson"), box(203)
    assert builtin_problem("robertson").cells.method.allows_single
    times = np.geomspace(1e-5, 1e9, 60)
    loose, tight = (solver.predict(inputs, times, rtol=rtol, atol=rtol * 1e-9) for rtol in (1e-3, 1e-8))
    assert loose.min() >= 0
    assert np.abs(loose.sum(axis=2) - 1).max() < 1e-15
    # Beyond t = 1e6 the rates nearly cancel, and a rare value errs more. Which one depends on the processor's rounding.
    close = np.isclose(loose, tight, rtol=5e-3, atol=1e-11)
    assert close[:, times < 1e6].all()
    assert close.mean() > 0.9995
    np.testing.assert_allclose(loose, tight, rtol=1e-2, atol=1e-11)


def test_float32_is_not_used_where_it_is_unsafe():
    def allows_single(rhs):
        return lilan.ODEProblem(rhs, [1.0], times=[0, 1], rtol=1e-4, atol=1e-6).cells.method.allows_single

    assert allows_single(lambda t, y, p: -y * y)
    assert not allows_single(lambda t, y, p: np.exp(-y))
    assert not allows_single(lambda t, y, p: -t * y)
    assert not allows_single(lambda t, y, p: 1e6 * ((y + 1e4) * (y + 1e4) - 1e8 - 2e4 * y - 2 * y * y))  # it cancels


def test_a_state_that_may_cross_zero_is_not_clipped():
    solver = lilan.Solver(lilan.ODEProblem(lambda t, y, p: [1 - y[1], 0 * y[1]], [1, 0.5], times=[0, 1]))
    np.testing.assert_allclose(solver.step([[1, 5]], 1.0), [[-3, 5]])
    np.testing.assert_allclose(lilan.Solver(chain).step([[-1, 0, 0]], 1.0, inputs=[1, 1])[0, 0], -np.exp(-1), rtol=1e-5)


def test_a_cell_that_cannot_be_solved_is_left_as_it_was():
    solver = lilan.Solver(lilan.ODEProblem(lambda t, y, p: y * y, [0.1], times=[0, 1]))
    cells = np.array([[0.1], [5.0], [0.2], [np.nan]])
    with pytest.warns(RuntimeWarning, match="left as they were"):
        solver.step(cells, [1, 1, 1, 0], out=cells)
    np.testing.assert_allclose(cells[:, 0], [1 / 9, 5, 1 / 4, np.nan], rtol=1e-5)
    assert solver.unsolved.tolist() == [1]


def test_fixed_inputs_may_be_left_out():
    problem = lilan.ODEProblem(lambda t, y, p: -p["k"] * p["c"] * y, [1], {"k": (1, 2), "c": 3}, [0, 1])
    for inputs in ([[2, 3]], [[2]], {"k": 2}):
        assert lilan.Solver(problem).predict(inputs, [1]).item() == pytest.approx(np.exp(-6), rel=1e-5)
        assert lilan.Solver(problem).step([[1]], 1, inputs=inputs).item() == pytest.approx(np.exp(-6), rel=1e-4)


@pytest.mark.slow
def test_an_ode_without_inputs_trains_a_stepper_but_no_surrogate(quick):
    problem = lilan.ODEProblem(lambda t, y, p: [-y[0], y[0]], [1, 0], times=np.linspace(0, 3, 9))
    with pytest.raises(lilan.InputError, match="nothing varies"):
        lilan.fit(problem, quick)
    stepper = lilan.fit_stepper(problem, dt=0.1, overrides=quick)
    assert stepper.step([[1, 0]], 0.1, tolerance=0, problem=problem)[0, 0] == pytest.approx(np.exp(-0.1), rel=1e-7)


@pytest.mark.parametrize("name", ["robertson", pytest.param("pollu", marks=pytest.mark.slow)])
def test_the_built_in_equations_pass_the_checks_that_they_are_spared(name):
    problem = copy.copy(builtin_problem(name))
    problem.is_fixed = False
    problem.refresh()
    assert problem.resolve_solver("auto") == "rosenbrock"
    assert problem.cells.method.allows_single


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lilan.Solver("nonesuch"), "no built-in problem or file"),
        (lambda: lilan.Solver(3), "Solver got a int"),
        (lambda: lilan.Solver(chain, reactor="constant_volume"), "is for a gas"),
        (lambda: lilan.Solver("cr").step([[1, 1, 1, 1]], 1), "are sums"),
        (lambda: lilan.Solver(chain).step([[1, 0, 0]], 1), "inputs is missing"),
        (lambda: lilan.Solver(chain).step([[1, 0, 0]], -1, inputs=[1, 1]), "dt = -1 is impossible"),
        (lambda: lilan.Solver(chain).step([[1, np.inf, 0]], 1, inputs=[1, 1]), "B is inf in row 0"),
        (lambda: lilan.Solver(chain).predict([[1, 1]], rtol=2), "rtol=2 is impossible"),
        (lambda: lilan.Solver(chain).predict([[1, 1]], atol=[1, 2]), "one for each of 3 states"),
        (lambda: lilan.Solver(chain).predict([[1, 1]], [-1]), "before the initial state"),
        (
            lambda: lilan.Solver(lilan.ODEProblem(lambda t, y, p: t * y, [1], times=[0, 1])).step([[1]], 1),
            "depends on t",
        ),
    ],
)
def test_a_bad_call_is_refused(call, message):
    with pytest.raises(lilan.InputError, match=message):
        call()


def test_it_imports_no_torch_and_says_once_that_it_has_no_compiler(monkeypatch, tmp_path):
    code = """
import sys, warnings, lilan
warnings.simplefilter("always")
ode, gas = lilan.Solver("robertson"), lilan.Solver("h2o2.yaml")
for _ in range(2):
    print(ode.predict([[0.04, 3e7, 1e4]], [1e3])[0, 0, 0])
    print(gas.step([[1500, 1e5, 0.03, 0, 0, 0.22, *[0] * 5, 0.75]], 1e-4)[0, 0])
assert "torch" not in sys.modules
"""
    compiled = python(code)
    monkeypatch.setenv("CC", "no-such-compiler")
    by_library = python(code)
    np.testing.assert_allclose(*(np.array(result.stdout.split(), float) for result in (compiled, by_library)), 1e-4)
    assert "solved by" not in compiled.stderr
    assert [by_library.stderr.count(f"by {name}, which") for name in ("SciPy", "Cantera")] == [1, 1]
    assert "no C compiler was found" in by_library.stderr

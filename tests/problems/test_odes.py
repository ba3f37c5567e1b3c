import numpy as np
import pytest
from toys import chain, chain_solution

import lilan
from data_gen.problems import builtin_problem
from data_gen.problems.inputs import Parameters

# Hairer's Geneva test set, with rates 0.04, 3e7 and 1e4 from t = 0.
ROBER = {
    1: (0.9664597373330035, 0.3074626578578675e-4, 0.3350951640121071e-1),
    1e3: (0.3368745306607069, 0.2013702318261393e-5, 0.6631234556369748),
    1e5: (0.1786592114209946e-1, 0.7274751468436319e-7, 0.9821340061103859),
    1e11: (0.2083340149701284e-7, 0.8333360770334744e-13, 0.9999999791665152),
}
# The Bari Test Set for IVP Solvers, at t = 60.
POLLU = [
    *(0.5646255480e-1, 0.1342484130, 0.4139734331e-8, 0.5523140207e-2, 0.2018977262e-6, 0.1464541863e-6),
    *(0.7784249119e-1, 0.3245075353, 0.7494013384e-2, 0.1622293157e-7, 0.1135863833e-7, 0.2230505976e-2),
    *(0.2087162883e-3, 0.1396921017e-4, 0.8964884857e-2, 0.4352846369e-17, 0.6899219696e-2, 0.1007803037e-3),
    *(0.1772146514e-5, 0.5682943292e-4),
]


@pytest.mark.parametrize("solver", ["lsoda", "bdf", "rosenbrock"])
def test_robertson_gives_the_published_digits(solver):
    problem = builtin_problem("robertson")
    states = problem.solve(np.array([[0.04, 3e7, 1e4]]), problem.start + np.array(list(ROBER)), solver)
    np.testing.assert_allclose(states[0], list(ROBER.values()), rtol=5e-7)


def test_robertson_is_right_at_its_second_time():
    problem = builtin_problem("robertson")
    elapsed = problem.times[1] - problem.times[0]
    states = problem.solve(np.array([[0.04, 3e7, 1e4]]), problem.times)[0]
    np.testing.assert_array_equal(states[0], [1, 0, 0])
    np.testing.assert_allclose(states[1, 1:], [0.04 * elapsed, 3e7 * 0.04**2 * elapsed**3 / 3], rtol=1e-4)


@pytest.mark.parametrize("solver", ["lsoda", "rosenbrock"])
def test_pollu_gives_the_published_digits(solver):
    problem = builtin_problem("pollu")
    assert type(problem) is lilan.ODEProblem
    np.testing.assert_allclose(problem.solve(problem.centre[None], problem.times, solver)[0, -1], POLLU, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "mean", "largest"), [("robertson", 1e-7, 2e-6), ("cr_full", 1e-5, 5e-3), ("pollu", 1e-7, 2e-6)]
)
@pytest.mark.slow
def test_the_other_solvers_agree_with_bdf_by_component(name, mean, largest):
    problem = builtin_problem(name)
    corners = np.transpose(list(problem.bounds.values()))
    truth = problem.solve(corners, problem.times, "bdf")
    np.testing.assert_allclose(problem.solve(corners, problem.times, "lsoda"), truth, rtol=1e-6)
    assert problem.resolve_solver("auto") == "rosenbrock"
    errors = np.abs(problem.solve(corners, problem.times)[truth != 0] / truth[truth != 0] - 1)
    assert errors.mean() < mean
    assert errors.max() < largest


@pytest.mark.parametrize("name", ["robertson", "cr_full"])
def test_jacobians_are_exact(name):
    problem = builtin_problem(name)
    system = problem.system(problem.centre)
    y = np.random.default_rng(0).dirichlet(np.ones(len(system.initial)))
    columns = [(np.array(system.rhs(0, y + step)) - system.rhs(0, y - step)) / 2e-5 for step in 1e-5 * np.eye(len(y))]
    jacobian = np.array(system.jacobian(0, y))
    assert np.all(np.abs(jacobian - np.transpose(columns)) <= 1e-7 * np.abs(jacobian).max(axis=1, keepdims=True))


def test_a_users_equation_matches_its_analytic_solution():
    inputs = np.array([[1.2, 2.0], [1.9, 1.1]])
    np.testing.assert_allclose(chain.solve(inputs, chain.times), chain_solution(inputs, chain.times), atol=1e-8)


def test_parameters_are_read_by_name_or_position():
    p = Parameters(["k", "a"], np.array([2.0, 3.0]))
    k, a = p
    assert (p["k"], p[1], k, a, dict(p)) == (2, 3, 2, 3, {"k": 2, "a": 3})
    assert type(p * 2) is np.ndarray


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {"k": (2, 1)}}, "low < high"),
        ({"times": None}, "times is missing"),
        ({"times": [0, 2, 1]}, "increasing"),
        ({"initial_state": [np.nan]}, "finite"),
        ({"state_names": ["a", "b"]}, "1 different names"),
        ({"rhs": lambda t, y, p: [1, 2]}, "one slope for each"),
        ({"jac": lambda t, y, p: [1, 2]}, "1 by 1"),
    ],
)
def test_a_faulty_definition_is_refused(change, message):
    arguments = {"rhs": lambda t, y, p: -y, "initial_state": [1], "inputs": {"k": (1, 2)}, "times": [0, 1]} | change
    with pytest.raises(lilan.InputError, match=message):
        lilan.ODEProblem(**arguments).fingerprint()

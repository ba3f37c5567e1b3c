import numpy as np
import pytest
from toys import wave

import lilan
from data_gen.problems import builtin_problem, cahn_hilliard
from data_gen.sets.sampling import Sampling
from data_gen.solvers.etdrk4 import Semilinear, etdrk4


def fields(problem, count):
    return problem.sample(Sampling(count, 1, 1), "train")


def test_etdrk4_is_of_fourth_order_on_a_kdv_soliton():
    x = np.linspace(-30, 30, 256, endpoint=False)
    k = 2 * np.pi * np.fft.rfftfreq(256, 60 / 256)
    equation = Semilinear(1j * k**3, -3j * k, np.square)

    def soliton(t):
        return 0.5 / np.cosh((x - t) / 2) ** 2

    errors = [
        np.abs(etdrk4(equation, soliton(0)[None], np.array([0, 2]), h)[0, 1] - soliton(2)).max()
        for h in (0.04, 0.02, 0.01)
    ]
    assert np.all(np.abs(-np.diff(np.log2(errors)) - 4) < 0.35)


def test_etdrk4_matches_raissis_allen_cahn(shared):
    reference = np.load(shared / "reference" / "allen_cahn_raissi.npz")["u"]
    x = np.linspace(-1, 1, 512, endpoint=False)
    equation = Semilinear(5 - 1e-4 * (np.pi * np.arange(257)) ** 2, np.array(1.0), lambda u: -5 * u**3)
    solution = etdrk4(equation, (x**2 * np.cos(np.pi * x))[None], np.linspace(0, 1, 201), 1e-3)[0]
    assert np.abs(solution - reference).max() < 1e-9


def test_cahn_hilliard_conserves_mass_and_loses_energy():
    problem = cahn_hilliard.problem
    u = problem.solve(fields(problem, 2) + 0.1, problem.times)[..., :-1]
    slope = np.fft.irfft(1j * problem.k * np.fft.rfft(u))
    energy = ((u**2 - 1) ** 2 / 4 + cahn_hilliard.GAMMA / 2 * slope**2).mean(axis=2)
    np.testing.assert_allclose(u.mean(axis=2), 0.1, atol=1e-13)
    assert np.diff(energy).max() < 1e-12
    assert np.all(energy[:, -1] < 0.8 * energy[:, 0])


@pytest.mark.parametrize("name", ["allen_cahn", "cahn_hilliard"])
def test_stored_fields_are_converged_in_time(name):
    problem = builtin_problem(name)
    inputs = fields(problem, 3)
    stored = problem.solve(inputs, problem.times)
    finer = etdrk4(problem.equation(inputs), inputs[:, :-1], problem.times, problem.times[1] / 32)
    assert stored.shape == (3, len(problem.times), 201)
    np.testing.assert_array_equal(stored[..., 0], stored[..., -1])
    assert np.abs(stored[..., :-1] - finer).max() < problem.tolerances["error"]


@pytest.mark.parametrize("problem", [builtin_problem("allen_cahn"), cahn_hilliard.problem, wave])
def test_declared_symmetries_hold(problem):
    inputs, points = fields(problem, 1), problem.grid.points
    moved = (7 - np.arange(points + 1)) % points
    times = problem.times[:5]
    np.testing.assert_allclose(
        problem.solve(-inputs[:, moved], times), -problem.solve(inputs, times)[..., moved], atol=1e-10
    )


def test_a_users_pde_with_varying_parameters(quick):
    heat = lilan.PDEProblem(
        linear=lambda k, p: -p["nu"] * k**2,
        nonlinear=lambda u, p: 0 * u,
        initial_state=lambda x, p: p["a"] * np.cos(x),
        inputs={"nu": (0.5, 1), "a": (1, 2)},
        domain=(0, 2 * np.pi),
        points=8,
        times=np.linspace(0, 1, 6),
    )
    exact = 1.5 * np.exp(-0.7 * heat.times)[:, None] * np.cos(np.linspace(0, 2 * np.pi, 9))
    np.testing.assert_allclose(heat.solve(np.array([[0.7, 1.5]]), heat.times)[0], exact, atol=1e-12)
    surrogate = lilan.fit(heat, [*quick, "hparams.steps=300"])
    np.testing.assert_allclose(surrogate.predict([[0.7, 1.5]])[0], exact, atol=0.02)


def test_a_pde_that_blows_up_is_reported():
    options = {"domain": (0, 1), "points": 4, "times": [0, 2], "inputs": {"a": (1, 2)}}
    problem = lilan.PDEProblem(
        linear=lambda k, p: 0 * k, nonlinear=lambda u, p: u**2, initial_state=lambda x, p: p["a"] + 0 * x, **options
    )
    with pytest.raises(lilan.InputError, match=r"a=1\.5.*diverges"):
        problem.solve(np.array([[1.5]]), problem.times)

"""That the reference solvers are right and matched in error. Speed is for `lilan benchmark` to measure."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from helpers import TOYS

import lilan
from data_gen.problems import builtin_problem
from data_gen.sets.sampling import Sampling
from data_gen.steps.systems import step_system
from lilan.benchmark.ode_solvers import ode_solvers
from lilan.benchmark.pde_solvers import pde_solvers
from lilan.benchmark.timing import medians
from lilan.steppers.benchmark.solvers import step_solvers


@pytest.mark.parametrize("name", ["robertson", "pollu", pytest.param("cr", marks=pytest.mark.slow)])
def test_every_compiled_solver_converges_to_the_generating_solver(name):
    problem = builtin_problem(name)
    truth = problem.solve(problem.centre[None], problem.times)
    solvers = ode_solvers(problem)
    assert len(solvers) == 4
    for solver in solvers:
        states = list(solver.ladders[-1].values())[13](problem.centre[None], problem.times)()
        assert np.abs(states - truth).max() < 3e-5 * truth.max(), solver.name


def forced(t, y, p):
    slope = np.zeros(2)
    slope[0] = -p["k"] * (y[0] - math.cos(t)) - np.sin(t)
    slope[1] = -(y[1] ** 2)
    return slope


def test_every_solver_on_a_traced_equation_with_a_known_solution():
    problem = lilan.ODEProblem(forced, [math.cos(1), 1], {"k": (1, 1e4)}, np.linspace(1, 5, 30))
    expected = [np.column_stack([np.cos(problem.times), 1 / problem.times])] * 2
    for solver in ode_solvers(problem):
        solve = list(solver.ladders[-1].values())[-1](np.array([[2.0], [1e4]]), problem.times)
        np.testing.assert_allclose(solve(), expected, atol=1e-7, err_msg=solver.name)


def test_an_equation_that_cannot_be_traced_stays_in_python():
    problem = lilan.ODEProblem(lambda t, y, p: -scipy.special.i0(y), [1], {"k": (1, 2)}, [0, 2])
    with pytest.warns(UserWarning, match="it calls i0"):
        assert [solver.name for solver in ode_solvers(problem)] == [
            "SciPy BDF, Python slope",
            "SciPy LSODA, Python slope",
        ]


def test_micm_steps_pollu_as_the_solver_does():
    pytest.importorskip("musica")
    system = step_system(builtin_problem("pollu"), (1e-3, 0.1))
    cells, dt = system.routes[0][::100], np.resize([1e-3, 0.1], len(system.routes[0][::100]))
    (micm,) = [solver for solver in step_solvers(system) if solver.name == "MICM"]
    found = list(micm.ladders[-1].values())[12](cells, dt[:, None])()
    np.testing.assert_allclose(found, system.advance(cells, dt), rtol=1e-4, atol=1e-12)


def test_a_coarser_grid_converges_to_the_fine_one():
    problem = builtin_problem("allen_cahn")
    inputs = problem.sample(Sampling(2, 2, 2, "random"), "test")
    truth, ladders = problem.solve(inputs, problem.times), pde_solvers(problem)[-1].ladders
    errors = [np.abs(list(ladder.values())[18](inputs, problem.times)() - truth).max() for ladder in ladders]
    assert errors[-1] < 5e-3 < errors[0]


@pytest.mark.parametrize("kind", ["ode", "pde"])
def test_the_benchmark_compares_at_equal_error(kind, robertson_run, wave_run, cli, monkeypatch):
    monkeypatch.setattr("lilan.benchmark.trajectories.ERROR_ROWS", 3)
    monkeypatch.setattr("lilan.benchmark.kernel_figures.MAX_VALUES", 200_000)
    monkeypatch.setattr("lilan.benchmark.timing.MIN_SAMPLE_SECONDS", 0)
    monkeypatch.setattr("lilan.benchmark.driver.medians", lambda calls, rounds=1: medians(calls, 1))
    monkeypatch.setattr("lilan.benchmark.ode_solvers.ATOL_FRACTIONS", [1e-5])
    arguments = [robertson_run] if kind == "ode" else [wave_run, "--problem", f"{TOYS}:wave"]
    assert "repaid" in cli("benchmark", *arguments, "--trajectories", "4", "-o", "out")
    result = json.loads(Path("out/benchmark.json").read_text())
    rows = result["rows"]
    assert set(result["writing_seconds"]) == {row["job"] for row in rows}
    for job in ("trajectories", "states at random times", "end states", "one call"):
        native, torch, onnx, generator, *solvers = [row for row in rows if row["job"] == job]
        assert torch["error"] == pytest.approx(native["error"], rel=0.01) == onnx["error"]
        assert generator["error"] < 1e-5
        assert len(solvers) >= 2
        assert all(solver["error"] <= native["error"] for solver in solvers)
    assert Path("out/benchmark.png").exists()

"""Inference with a poor surrogate of a simulator: its error in the likelihood, and a budget of new runs."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import table
from scipy import stats

import lilan
from data_gen.problems import load_problem
from lilan.analysis.model_error import Covariance, ModelError
from lilan.scaling.fields import example_inputs
from lilan.scaling.held_out_errors import HELD_OUT, HeldOutErrors
from lilan.surrogate.surrogate import metadata_of, weights_of

pytestmark = pytest.mark.slow

SOURCE = """
import contextlib
import os
import numpy as np
import lilan


def exact(k, w, load, times):
    return load * (1 + np.exp(-k * times) * np.cos(3 * w**2 * times))


def simulate(p, times):
    with open(os.environ["LILAN_TEST_CALLS"], "a") as file:
        file.write(f"{p['k']!r} {p['w']!r} {p['load']!r}\\n")
    if p["load"] == 1.25:  # Only the first of these runs finds the file, and fails.
        with contextlib.suppress(FileNotFoundError):
            os.remove(os.environ["LILAN_TEST_CALLS"] + ".trap")
            raise RuntimeError("the mesh is tangled")
    if p["load"] == 1.75:
        raise RuntimeError("the mesh is tangled")
    return {"y": exact(p["k"], p["w"], p["load"], times)}


problem = lilan.Simulator(simulate, {"k": (0.3, 2), "w": (-1, 1), "load": (1, 2)}, np.linspace(0, 3, 16), name="spring")
"""
TIMES, SIGMA, K, W = np.linspace(0, 3, 16)[1:], 0.005, 0.8, 0.7
POSITIVE = {"w": (0, 1)}  # The sign of w has no effect, so without this prior there are two modes.
GP = ["select=false", "baseline=gaussian_process", "data.runs=32"]


class Spring:
    """A damped oscillator as a simulator, with its surrogate and a log of its runs."""

    def __init__(self, folder, quick):
        self.file, self.log, self.run = folder / "spring.py", folder / "calls", folder / "run"
        self.file.write_text(SOURCE)
        self.log.touch()
        self.problem = load_problem(f"{self.file}:problem")
        self.exact = self.problem.simulate.__globals__["exact"]
        self.surrogate = lilan.fit(self.problem, [*quick, *GP, f"run_dir={self.run}"])

    @property
    def calls(self):
        return self.log.read_text().splitlines()

    def measured(self, seed, loads=(1.5,), k=K, w=W, sigma=SIGMA):
        load, times = np.repeat(loads, len(TIMES)), np.tile(TIMES, len(loads))
        values = np.random.default_rng(seed).normal(self.exact(k, w, load, times), sigma)
        return {"quantity": "y", "time": times, "load": load, "value": values, "sigma": sigma}

    def posterior_on_a_grid(self, measured):
        """Return the exact mean and standard deviation of k and of a positive w."""
        grid = np.stack(np.meshgrid(K + np.linspace(-0.05, 0.05, 200), W + np.linspace(-0.02, 0.02, 200)), -1)
        grid = grid.reshape(-1, 2)
        misfits = (self.exact(grid[:, :1], grid[:, 1:], measured["load"], measured["time"]) - measured["value"]) / SIGMA
        weights = np.exp(-np.sum(misfits**2, axis=1) / 2)
        mean = np.average(grid, axis=0, weights=weights)
        return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))

    def infer(self, measured, surrogate=None, **options):
        options = {"priors": POSITIVE, "problem": self.problem, "effective_samples": 400} | options
        with warnings.catch_warnings(action="ignore"):
            return lilan.infer(surrogate or self.surrogate, measured, show_progress=False, **options)


@pytest.fixture(scope="module")
def spring(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("spring")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LILAN_TEST_CALLS", str(folder / "calls"))
        yield Spring(folder, quick)


def assert_is_exact(samples, mean, deviation):
    assert np.all(np.abs(samples.mean(axis=0) - mean) < 0.3 * deviation)
    np.testing.assert_allclose(samples.std(axis=0), deviation, rtol=0.2)


@pytest.mark.parametrize("gain", [1.0, 3.0])
def test_the_whitened_likelihood_is_that_of_a_multivariate_normal(gain):
    rng = np.random.default_rng(0)
    factor, sigmas, differences = rng.normal(size=(7, 3)), rng.uniform(0.1, 1, 7), rng.normal(size=(5, 7))
    independent = rng.uniform(0, 1, 7) * (gain == 1)
    error = ModelError.of(Covariance(factor, independent), sigmas)
    residuals, scales = error.whitened(differences, np.tile(gain * sigmas, (5, 1)))
    normal = stats.multivariate_normal(cov=factor @ factor.T + np.diag(independent + (gain * sigmas) ** 2))
    np.testing.assert_allclose(
        np.sum(stats.norm.logpdf(residuals) - np.log(scales), axis=1), normal.logpdf(differences)
    )


def test_the_stored_errors_are_those_of_runs_that_were_held_out(spring):
    held = HeldOutErrors.stored_in(weights_of(lilan.load(spring.run)))
    assert held.errors.shape == (32, 16, 1)
    size = np.sqrt(np.mean((held.errors * held.units) ** 2))
    assert size == pytest.approx(spring.surrogate.metrics["test/rms_error/y"], rel=0.05)


@pytest.mark.parametrize("name", ["v1/chain", "v2/knots", "v4/cell", "v6/tube"])
def test_the_files_of_earlier_releases_find_the_inputs_of_their_own_predictions(name):
    surrogate = lilan.load(Path(__file__).parents[1] / "fixtures" / f"{name}.safetensors")
    truth, times = example_inputs(metadata_of(surrogate).scaling)[0], surrogate.times[1:3]
    values, choices = surrogate.predict(truth, times)[0, :, 0], metadata_of(surrogate).choices
    fixed = {
        key: choices[key][int(one)] if key in choices else one
        for key, one in zip(surrogate.input_names, truth, strict=True)
    }
    unknown = fixed.pop(surrogate.input_names[0])
    measured = {"quantity": surrogate.state_names[0], "time": times, "value": values, "sigma": "0.01%"}
    with pytest.warns(UserWarning) as caught:
        low, high = lilan.infer(surrogate, measured, fixed=fixed, runs=0, effective_samples=50).intervals[:, 0]
    said = "widened by" if metadata_of(surrogate).error_estimate else "has no error estimate"
    assert low < unknown < high and any(said in str(warning.message) for warning in caught)


def test_a_few_runs_give_the_exact_posterior_and_are_never_repeated(spring, caplog, monkeypatch):
    measured, before = spring.measured(0), len(spring.calls)
    monkeypatch.setattr(logging.getLogger("lilan"), "propagate", True)
    posterior = spring.infer(measured)
    assert "at most 32 runs of spring" in caplog.text
    assert posterior.checked and not posterior.cautions and np.abs(posterior.surrogate_shifts).max() > 3
    assert 3 < posterior.runs == len(spring.calls) - before <= 15
    assert_is_exact(posterior.samples, *spring.posterior_on_a_grid(measured))
    curve = posterior._panels[0].series[0]
    assert np.abs(np.interp(TIMES, curve.band_x, curve.band[1]) - spring.exact(K, W, 1.5, TIMES)).max() < 2 * SIGMA

    again = spring.infer(measured, lilan.load(spring.run), runs=100)
    assert again.runs == 0 and len(spring.calls) == before + posterior.runs
    np.testing.assert_array_equal(again.samples, posterior.samples)


def test_a_budget_that_is_too_small_is_said_to_be_and_leaves_wide_intervals(spring):
    measured = spring.measured(1)
    mean, deviation = spring.posterior_on_a_grid(measured)
    posterior = spring.infer(measured, runs=2)
    assert (posterior.runs, posterior.checked) == (2, False) and "budget of 2 runs was too small" in posterior.cautions[
        0
    ]
    assert np.all(np.abs(posterior.samples.mean(axis=0) - mean) < 3 * posterior.samples.std(axis=0))
    assert posterior.samples.std(axis=0)[0] > 1.2 * deviation[0]
    none = spring.infer(spring.measured(1, loads=(1.1, 1.5, 1.9)), runs=2)
    assert none.runs == 0 and "takes 3, one for each experiment" in none.cautions[0]


def test_experiments_share_the_budget_on_an_executor(spring):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments, **options):
            self.tasks += 1
            return super().submit(*arguments, **options)

    measured, before = spring.measured(2, loads=(1.1, 1.9)), len(spring.calls)
    with Counting(1) as executor:
        posterior = spring.infer(measured, runs=25, executor=executor)
    assert posterior.runs == len(spring.calls) - before == executor.tasks <= 24
    assert_is_exact(posterior.samples, *spring.posterior_on_a_grid(measured))


def test_runs_that_fail_are_counted_and_reported(spring):
    measured = spring.measured(3, loads=(1.25,))
    spring.log.with_suffix(".trap").touch()
    some = spring.infer(measured)
    assert some.checked and "the mesh is tangled" in some.cautions[0]
    assert_is_exact(some.samples, *spring.posterior_on_a_grid(measured))
    every = spring.infer(spring.measured(3, loads=(1.75,)))
    assert (every.runs, every.checked) == (6, False) and "the runs keep failing" in every.cautions[1]


def test_an_interrupted_inference_loses_no_finished_run(spring, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    measured, before = spring.measured(4), len(spring.calls)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("lilan.analysis.rounds.Rounds._update", interrupt)
        spring.infer(measured)
    assert len(spring.calls) == before + 3
    posterior = spring.infer(measured, effective_samples=100)
    assert len(set(spring.calls[before:])) == len(spring.calls[before:]) == posterior.runs + 3


def test_both_of_two_equal_modes_survive_the_rounds(spring):
    measured = spring.measured(5)
    posterior = spring.infer(measured, priors=None)
    assert posterior.checked and any("separate modes" in caution for caution in posterior.cautions)
    assert np.mean(posterior.samples[:, 1] > 0) == pytest.approx(0.5, abs=0.2)
    assert_is_exact(np.abs(posterior.samples), *spring.posterior_on_a_grid(measured))


@pytest.mark.parametrize("is_old", [False, True])
def test_the_surrogate_alone_is_wide_but_honest(spring, is_old):
    surrogate, rng, held, widths = spring.surrogate, np.random.default_rng(0), [], []
    if is_old:  # A file of an earlier release has neither intervals nor held-out errors.
        weights = {name: array for name, array in weights_of(surrogate).items() if not name.startswith(HELD_OUT)}
        surrogate = lilan.Surrogate(metadata_of(surrogate).model_copy(update={"intervals": None}), weights)
    for seed in range(8):
        truth = rng.uniform([0.3, 0], [2, 1])
        measured = spring.measured(seed, [rng.uniform(1, 2)], *truth, sigma=1e-3)
        low, high = spring.infer(measured, surrogate, problem=None, effective_samples=50).intervals
        held.append((low < truth) & (truth < high))
        widths.append((high - low) / [1.7, 1])
    assert np.mean(held) > 0.8 and np.median(widths) < 0.5


def test_formulas_fronts_and_an_unknown_sigma_under_a_budget(spring):
    measured, rng = spring.measured(6), np.random.default_rng(6)
    measured |= {"quantity": "gain * y", "value": 2 * spring.exact(K, W, 1.5, TIMES) * rng.lognormal(0, 0.003, 15)}
    before, options = len(spring.calls), {"priors": POSITIVE | {"gain": (1, 3)}, "noise": "lognormal"}
    posterior = spring.infer(measured | {"sigma": "sd"}, **options)
    assert posterior.checked and posterior.runs == len(spring.calls) - before
    assert np.all(np.abs(posterior.samples.mean(axis=0) - [K, W, 2, 0.003]) < 3 * posterior.samples.std(axis=0))

    front = metadata_of(spring.surrogate).scaling.front.time(
        np.append(0, TIMES), spring.exact(K, W, 1.5, np.append(0, TIMES))[:, None]
    )
    both = {"quantity": ["front_time", "y"], "time": [np.nan, 1.0], "value": [front, spring.exact(K, W, 1.5, 1.0)]}
    before = len(spring.calls)
    posterior = spring.infer(both | {"sigma": 1e-3}, fixed={"load": 1.5, "w": W}, priors=None, runs=9)
    assert posterior.runs == len(spring.calls) - before <= 9
    assert posterior.samples.mean() == pytest.approx(K, abs=0.3 * posterior.samples.std())


def test_a_random_simulator_is_fitted_with_its_noise_and_gets_no_runs(quick):
    def walk(p, times):  # Each run drifts away from the mean by a random walk.
        steps = np.random.default_rng(p["seed"]).normal(0, 0.1, len(times) - 1)
        return {"x": p["v"] * times + np.append(0, steps.cumsum())}

    times = np.arange(17.0)
    problem = lilan.Simulator(walk, {"v": (1, 2)}, times, stochastic=True)
    surrogate = lilan.fit(problem, [*quick, *GP[:2], "data.runs=96"])
    measured = {"quantity": "x", "time": times, "value": walk({"v": 1.5, "seed": 1}, times)["x"], "sigma": 0.01}
    with pytest.warns(UserWarning, match="random simulator"):
        posterior = lilan.infer(surrogate, measured, problem=problem, show_progress=False)
    assert posterior.runs == 0 and posterior.samples.std() == pytest.approx(0.1 / 4, rel=0.3)
    assert posterior.samples.mean() == pytest.approx(measured["value"][-1] / 16, abs=0.1 / 4)
    with pytest.raises(lilan.InputError, match="cannot correct the random simulator"):
        lilan.infer(surrogate, measured, problem=problem, runs=8)


def test_the_check_of_the_store_counts_against_the_budget(spring, monkeypatch):
    monkeypatch.setattr("data_gen.simulators.reuse.StoreChooser._is_current", lambda self, store: bool(checked))
    before, checked = len(spring.calls), []
    monkeypatch.setattr("data_gen.simulators.reuse.report_reuse", lambda *finding: checked.append(finding))
    posterior = spring.infer(spring.measured(8), runs=3, effective_samples=50)
    assert len(checked) == 1 and posterior.runs == len(spring.calls) - before == 3


def test_the_budget_from_the_shell_and_what_is_refused(spring, cli, refused):
    measured = spring.measured(7)
    rows = [f"y,{time},1.5,{value},{SIGMA}" for time, value in zip(TIMES, measured["value"], strict=True)]
    Path("y.csv").write_text("\n".join(["quantity,time,load,value,sigma", *rows]))
    command, before = ["infer", spring.run, "y.csv", "--prior", "w=(0,1)", "-o", "out"], len(spring.calls)
    assert "runs=4 needs the problem" in refused(*command, "--runs", "4")
    assert "runs=-1 is impossible" in refused(*command, "--runs=-1")
    printed = cli(*command, "--problem", f"{spring.file}:problem", "--runs", "3", "--effective-samples", "50")
    assert "It used 3 of a budget of 3 runs" in printed and len(spring.calls) == before + 3
    assert len(table("out/fit.csv")) == len(TIMES)
    with pytest.raises(lilan.InputError, match="an executor makes the runs"), ThreadPoolExecutor(1) as executor:
        lilan.infer(spring.surrogate, measured, executor=executor)

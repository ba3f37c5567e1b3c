"""Every model goes through the same transforms and validation, with or without signals."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import CHAIN, ROOT, metrics
from toy_signals import rod, rod_temperatures
from toy_simulators import battery, outputs
from toys import chain_solution

import lilan

CONFIGS = ROOT / "examples" / "own_configs"
RANDOM_FEATURES = [f"--config-dir={CONFIGS}", "baseline=random_features"]


def test_the_manuals_model_is_one_module_and_one_file_of_settings(cli, quick):
    cli("train", *RANDOM_FEATURES, *CHAIN, *quick, "run_dir=run")
    surrogate = lilan.load("run", network=runpy.run_path(str(CONFIGS / "random_features.py"))["Network"])
    inputs = np.random.default_rng(0).uniform([1.1, 1.2], [1.9, 2.8], (20, 2))
    np.testing.assert_allclose(surrogate.predict(inputs), chain_solution(inputs, surrogate.times), atol=2e-3)
    assert metrics("run")["steps"] == 1
    shown = (ROOT / "docs" / "extending.md").read_text().partition("```yaml")[2].partition("```")[0]
    assert yaml.safe_load(shown) == yaml.safe_load((CONFIGS / "baseline" / "random_features.yaml").read_text())


def test_an_added_model_gets_pca_end_times_and_cross_validation(quick):
    own = [*RANDOM_FEATURES, "hparams=smoke", "logger.report=false", "data.runs=96", "run_dir=run"]
    surrogate, scores = lilan.fit(battery, own), metrics("run")
    assert scores["folds"] == 3 and "gaussian_process/spread_error" in scores
    times, point = np.array([0.3, 1.0]), {"k": 0.7, "kind": "usual", "b": 1.3, "fixed": 3}
    found = surrogate.to_xarray({name: [value] for name, value in point.items()}, times)
    np.testing.assert_allclose(found.heat.values[0], outputs(point, times)["heat"], rtol=0.02)
    # The model interpolates its runs, so only predictions that have not seen them can be this far off.
    assert 1e-6 < scores["test/relative_error"] < 0.05


def test_a_closed_form_model_without_a_fit_method_is_refused(refused, quick):
    own = ["baseline=custom", f"baseline.source={ROOT}/examples/own_network.py:Network", "+baseline.closed_form=true"]
    assert "has no fit(features, times, outputs)" in refused("train", *CHAIN, *quick, *own)


def test_a_report_draws_a_field_that_is_the_only_output_under_signals():
    def simulate(p, times, signals):
        return {"T": rod_temperatures(p["k"], times, signals["heat"])}

    problem = lilan.Simulator(simulate, {"k": (0.5, 2)}, np.linspace(0, 4, 9), signals={"heat": (0, 1)})
    lilan.fit(problem, ["hparams=smoke", "hparams.steps=8", "data.folds=2", "logger.report=true", "run_dir=run"])
    assert "Worst case" in Path("run/report.html").read_text()


def test_a_simulator_under_signals_gets_pca_cross_validation_and_its_failure_region():
    surrogate = lilan.fit(rod, ["data.runs=96", "hparams.steps=600", "logger.report=true", "run_dir=run"])
    scores, report = metrics("run"), Path("run/report.html").read_text()
    assert scores["folds"] == 4 and scores["runs"] + scores["failed_runs"] >= 95
    assert "Where runs fail" in report and "principal components" in report
    assert len(surrogate._metadata.state_names) <= 5  # the mean temperature, and the field's mean and three modes

    rng, times = np.random.default_rng(1), np.asarray(surrogate.times)
    rates, heat = rng.uniform(0.6, 1.6, 24), rng.uniform(0.1, 0.9, (24, 8)).repeat(5, axis=1)[:, : len(times)]
    truth = np.array([rod_temperatures(k, times, own) for k, own in zip(rates, heat, strict=True)])
    found = surrogate.predict(rates[:, None], times, signals={"heat": heat}, out_of_range="ignore")[:, :, 1:]
    error = np.mean(np.linalg.norm(found - truth, axis=2) / np.linalg.norm(truth, axis=2))
    assert error < 0.05 * truth.std() / truth.mean()
    assert 0.5 * error < scores["test/relative_error"] < 6 * error  # the folds have fewer runs and steps
    flagged = surrogate.out_of_range([[1.0], [1.95]], times[:2], signals={"heat": [0.5, 0.5]})
    assert flagged.tolist() == [False, True]


def test_an_earlier_run_under_signals_resumes_without_pca_and_folds():
    common = ["hparams=smoke", "data.runs=48", "logger.report=false", "run_dir=run"]
    lilan.fit(rod, [*common, "hparams.steps=20", "data.folds=null", "scaling.pca=false"])
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    del config["scaling"]["pca"]
    config["data"]["folds"] = 4  # which an earlier lilan stored, and ignored
    Path("run/config.yaml").write_text(yaml.safe_dump(config))
    for steps in (30, 40):
        surrogate = lilan.fit(rod, [*common, f"hparams.steps={steps}", "resume=true"])
        assert metrics("run")["steps"] == steps and "folds" not in metrics("run")
        assert len(surrogate._metadata.state_names) == 41


@pytest.mark.slow
def test_the_main_job_imports_no_stepper(quick):
    code = f"""
import sys, lilan
lilan.fit("cr", {[*quick, "variant=independent", "logger.report=true"]})
sys.exit(", ".join(name for name in sys.modules if name.startswith(("lilan.steppers", "data_gen.steps"))) or None)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

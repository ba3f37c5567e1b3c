"""A job that selects its model: when it does, what it chooses, and that the choice does not bias its scores."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import CHAIN, metrics
from toy_signals import exchange
from toys import chain, chain_solution

import lilan
from lilan.jobs.config import compose_settings
from lilan.jobs.definition import define_job
from lilan.studies.suite.problems import HELD_OUT, suite_problems
from lilan.surrogate.surrogate import metadata_of
from lilan.validation.combination import GroupComparison
from lilan.validation.selection import Comparison

SHORT = ["hparams.steps=100", "logger=csv", "logger.report=false", "run_dir=run"]
TIMES = np.linspace(0, 4, 17)


@pytest.mark.parametrize(
    ("overrides", "selects"),
    [
        ("", True),
        ("hparams=best hparams.steps=9", True),
        ("select=false", False),
        ("variant=full", False),
        ("baseline=direct", False),
        ("baseline=none", False),
        ("hparams.width=64", False),
        ("hparams.parameters=900", False),
        ("hparams=smoke", False),
        ("trainer=ddp trainer.devices=2", False),
        ("hparams=smoke select=true", True),
    ],
)
def test_a_users_problem_selects_unless_a_network_is_asked_for(overrides, selects):
    assert define_job(compose_settings([*CHAIN, *overrides.split()])).kind.selects == selects


def test_a_built_in_problem_selects_only_on_request_and_signals_never():
    assert not define_job(compose_settings(["problem=robertson"])).kind.selects
    assert define_job(compose_settings(["problem=robertson", "select=true"])).kind.selects
    assert not define_job(compose_settings(["problem=custom"]), exchange).kind.selects
    with pytest.raises(lilan.InputError, match="without signals"):
        define_job(compose_settings(["problem=custom", "select=true"]), exchange)


def test_the_fastest_of_equally_accurate_candidates_is_chosen_and_a_broken_one_never():
    by_run = np.array([[1, 2] * 4, [2, 1] * 4] * 2)[:, :, None] * np.ones(2)
    errors = np.array([1.0, 1.03, 1.5, np.nan])[:, None, None] * by_run
    assert Comparison(errors, work=[9, 5, 2, 1]).best() == 1


def test_noise_that_all_candidates_share_does_not_make_them_tie():
    rng = np.random.default_rng(0)
    noise, misses = rng.normal(size=(96, 40)), np.array([0.1, 0.3])[:, None, None] * rng.normal(size=(2, 96, 40))
    comparison = Comparison(np.sqrt(np.mean((noise + misses) ** 2, axis=2, keepdims=True)), work=[9, 1])
    assert comparison.scores()[1] < 1.05 * comparison.scores()[0] and comparison.best() == 0


def test_a_smooth_equation_needs_no_network(cli, data_dir):
    command = ["train", *CHAIN, *SHORT, "data.train=256", f"data_dir={data_dir}"]
    printed = cli(*command, "test=false")
    assert "polynomial (chosen)" in printed and "No network is trained" in printed
    assert not Path("run/checkpoints").exists()
    inputs, times = np.random.default_rng(0).uniform([1, 1], [2, 3], (20, 2)), chain.times[1:] - 0.1
    np.testing.assert_allclose(lilan.load("run").predict(inputs, times), chain_solution(inputs, times), atol=1e-4)
    assert "Test relative error" in cli(*command, "resume=true", "logger.report=true")
    assert "polynomial was selected" in Path("run/report.html").read_text()
    assert "already finished" in cli(*command, "resume=true")


def test_a_run_of_an_earlier_release_resumes_without_selecting(cli, data_dir):
    command = ["train", *CHAIN, *SHORT, "data.train=64", f"data_dir={data_dir}", "test=false"]
    cli(*command, "select=false")
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    del config["select"]
    Path("run/config.yaml").write_text(yaml.safe_dump(config))
    assert "candidate" not in cli(*command, "hparams.steps=120", "resume=true")
    assert metadata_of(lilan.load("run")).architecture.method == "lilan"


def test_each_fold_is_scored_by_the_candidate_that_the_other_folds_choose(monkeypatch):
    """The choice is rigged, so that all runs choose the Gaussian process and any three folds the polynomial."""
    inputs = np.random.default_rng(0).uniform([1, 1], [2, 3], (32, 2))
    arrays = {
        "inputs": inputs,
        "times": TIMES,
        "states": np.abs(np.sin(inputs[:, :1] * TIMES) + inputs[:, 1:])[..., None],
    }
    lilan.fit(**arrays, overrides=[*SHORT, "baseline=polynomial", "run_dir=alone"])

    def rigged(comparison, rows=None):
        return np.array([int(rows is None and len(comparison.whole.work) > 1)])

    monkeypatch.setattr("lilan.jobs.candidates.CLOSE", np.inf)
    monkeypatch.setattr(GroupComparison, "owners", rigged)
    chosen = lilan.fit(**arrays, overrides=[*SHORT, "hparams.steps=20", "overwrite=true"])
    assert metadata_of(chosen).architecture.method == "gaussian_process"
    assert metrics("run")["test/relative_error"] == pytest.approx(metrics("alone")["test/relative_error"])


def test_a_sweep_over_a_networks_settings_trains_that_network(cli, data_dir):
    own = ["hparams.steps=10", "data.train=64", f"data_dir={data_dir}", "logger=csv", "test=false", "run_dir=sweep"]
    assert "select=false" in cli("train", "-m", *CHAIN, *own, "hparams.learning_rate=1e-3,2e-3")
    methods = [metadata_of(lilan.load(file)).architecture.method for file in Path("sweep").glob("*/*.safetensors")]
    assert methods == ["lilan", "lilan"]


def test_the_suite_has_at_least_twelve_problems_and_ends_with_the_four_that_are_held_out():
    names = list(suite_problems())
    assert len(names) >= 12 and sorted(names[-4:]) == sorted(HELD_OUT)


@pytest.mark.slow
def test_the_suite_writes_its_table(cli):
    printed = cli("study", "suite", "problem=thermostat", "hparams.steps=40", "data.runs=24", "logger.report=false")
    (row,) = np.atleast_1d(np.genfromtxt("runs/studies/suite.csv", delimiter=",", names=True, dtype=None))
    assert row["default"] == pytest.approx(row[row["chosen"].replace(" ", "_")], rel=1e-3)
    assert 0 < row["scikitlearn"] < 1 and "over the best model" in printed
    assert re.search(r"thermostat +\| heater +\| \d+\.\d% +\| \d+\.\d\d", printed)

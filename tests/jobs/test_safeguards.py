"""Numbers that are not finite, and figures that fail, never cost a user the surrogate."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from helpers import CHAIN, metrics, table

import lilan
from lilan.evaluation.report import Scores
from lilan.training.trajectories.training_setup import TrajectoryObjective


@pytest.fixture
def command(quick):
    return ["train", *CHAIN, *quick, "hparams.validations=10", "run_dir=run"]


def spoil_validations(monkeypatch, numbers):
    score, count = TrajectoryObjective.score, iter(range(1000))

    def spoilt(self, split):
        loss, error = score(self, split)
        return loss, math.nan if next(count) in numbers else error

    monkeypatch.setattr(TrajectoryObjective, "score", spoilt)


def test_a_validation_that_is_not_finite_sends_the_run_back(command, cli, monkeypatch):
    spoil_validations(monkeypatch, {0, 4})
    said = cli(*command)
    assert "validation error is not finite at step 12. Going on from the weights of step 0" in said
    assert "nan" not in said
    assert all(math.isfinite(float(row["val/relative_error"])) for row in table("run/history.csv"))


def test_a_run_whose_validations_stay_so_stops_with_its_best_weights(command, refused, monkeypatch):
    spoil_validations(monkeypatch, range(3, 1000))
    assert "validation error is not finite at step 21" in refused(*command)
    assert np.isfinite(lilan.load("run/surrogate.safetensors").predict([[1.5, 1]])).all()


def test_a_metric_that_is_not_finite_is_stored_as_a_number(command, cli, monkeypatch):
    scored = Scores.metrics
    spoilt = {"test/conservation_error": math.inf, "test/spread_error": math.nan}
    monkeypatch.setattr(Scores, "metrics", property(lambda self: scored.__get__(self) | spoilt))
    assert "test/conservation_error" in cli(*command, "logger.report=true")
    stored = json.loads(Path("run/metrics.json").read_text(), parse_constant=pytest.fail)
    assert stored["test/conservation_error"] == stored["test/spread_error"] == 1e12
    assert lilan.load("run").error([[1.5, 1]]).shape == (1, 17)


@pytest.mark.parametrize(
    ("broken", "part"),
    [
        ("lilan.validation.calibration.fit_error_network", "the error estimate"),
        ("lilan.jobs.tasks.surrogate.score", "the test"),
        ("lilan.evaluation.page.Page.write", "the report"),
    ],
)
def test_a_part_of_a_runs_end_may_fail(broken, part, command, cli, monkeypatch):
    monkeypatch.setattr(broken, lambda *_: 1 / 0)
    assert f"{part} failed (ZeroDivisionError" in cli(*command, "logger.report=true")
    surrogate = lilan.load("run")
    assert np.isfinite(surrogate.predict([[1.5, 1]])).all()
    assert (surrogate._metadata.error_estimate is None) == (part == "the error estimate")
    assert ("test/relative_error" in metrics("run")) == (part != "the test")

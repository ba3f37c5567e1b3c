"""hparams.target_error."""

from pathlib import Path

import numpy as np
import pytest
from helpers import CHAIN, metrics
from toys import chain_solution

import lilan
from lilan.jobs.config import compose_settings
from lilan.jobs.target import Attempt, seek
from lilan.scaling.error_measure import relative_errors


def test_a_lower_target_grows_the_network_until_it_is_met(cli, quick):
    for name, target in (("loose", 0.3), ("tight", 1e-2)):
        printed = cli("train", *CHAIN, *quick, "hparams.steps=150", f"hparams.target_error={target}", f"run_dir={name}")
        assert "is met" in printed
        assert metrics(name)["val/relative_error"] <= target
    assert metrics("loose")["attempts"] == 1 < metrics("tight")["attempts"]
    assert metrics("loose")["parameters"] < metrics("tight")["parameters"]
    surrogate, inputs = lilan.load("tight"), np.random.default_rng(0).uniform([1, 1], [2, 3], (50, 2))
    assert relative_errors(surrogate.predict(inputs), chain_solution(inputs, surrogate.times)).mean() < 1.3e-2


@pytest.mark.slow
def test_a_missed_target_is_said_and_a_larger_budget_goes_on(cli, quick):
    command = ["train", *CHAIN, *quick, "hparams.steps=150", "hparams.target_error=2e-2", "run_dir=run"]
    assert "IS NOT MET" in cli(*command, "hparams.target_minutes=1e-6")
    (first,) = Path("run").glob("attempt-*/last.ckpt")
    saved = first.read_bytes()
    assert "is met" in cli(*command, "resume=true")
    assert first.read_bytes() == saved
    assert "already finished" in cli(*command, "resume=true")


@pytest.mark.parametrize(("problem", "grows"), [(["problem=cr"], True), (["problem=data", "data.path=x.h5"], False)])
def test_data_grows_where_a_network_overfits_and_the_budget_holds(problem, grows):
    trajectories = []

    def attempt(settings):
        trajectories.append(settings.data.train)
        return Attempt({"val/loss": 2.0, "train/loss": 1.0}, 1e-2, settings.hparams.steps / 200, False)

    attempts = seek(compose_settings([*problem, "hparams.target_error=1e-3", "hparams.target_minutes=10"]), attempt)
    assert 200 < sum(one.seconds for one in attempts) < 600
    assert (trajectories[-1] > trajectories[0]) == grows


def test_a_target_is_refused_where_it_cannot_work(refused):
    assert "one device" in refused("train", "hparams.target_error=1e-3", "trainer=ddp", "trainer.devices=2")
    assert "whole trajectories" in refused("train", "hparams.target_error=1e-3", "task=step")
    assert "target_error" in refused("train", "hparams.target_error=-1")

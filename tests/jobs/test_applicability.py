"""Keys that have no effect on a job are refused or warned of."""

import logging
import re

import numpy as np
import pytest
from helpers import CHAIN, weights
from toys import chain, wave

from data_gen.base.errors import InputError
from lilan.jobs.applicability import RULES, check_keys, is_refused
from lilan.jobs.config import compose_settings
from lilan.jobs.kind import JobKind

ODE, STEPPER, IMPORTED = JobKind("equation"), JobKind("equation", is_stepper=True), JobKind("data")
FEW_RUNS = JobKind("simulator", is_cross_validated=True, is_transformed=True)
MANY_RUNS = JobKind("simulator", is_transformed=True)
DRIVEN_ODE, HISTORIES = JobKind("equation", has_signals=True), JobKind("data", has_signals=True)
DRIVEN_RUNS = JobKind("simulator", has_signals=True, is_cross_validated=True, is_transformed=True)
DATA, GP = "problem=data data.path=x.h5", "baseline=gaussian_process"


@pytest.fixture
def warned_keys(monkeypatch):
    """Return a function that checks a job's keys, and returns those that it warns of."""

    def check(settings, kind, source):
        warnings = []
        monkeypatch.setattr(logging.getLogger("lilan"), "warning", warnings.append)
        check_keys(settings, kind, source)
        return {warning.split()[0] for warning in warnings}

    return check


@pytest.mark.parametrize(
    ("kind", "source", "context", "unused"),
    [
        (ODE, chain, "", "data.folds=3 hparams.teacher=false hparams.fold_share=1 hparams.penalty=2 scaling.pca=false"),
        (ODE, chain, "", "symmetry.shift=none symmetry.patch=3 symmetry.mirror=false symmetry.sign=auto +problem.T=9"),
        (ODE, chain, "", "hparams.target_minutes=1 trainer.start_seconds=9 +sweep.trials=2 +baseline.solver=rk4"),
        (ODE, chain, "", "++hparams.layers=2"),
        (ODE, chain, "hparams.optimizer=adam hparams.loss=relative", "hparams.momentum=0.9 hparams.norm_weight=1"),
        (ODE, chain, "hparams.parameters=900 hparams.depth=3 hparams.latent=4", "hparams.width=9"),
        (ODE, chain, "hparams.front_clock=false logger=csv", "hparams.front_marks=9 logger.project=x"),
        (ODE, chain, f"{GP} trainer.threads=1 hparams.trajectories=9", "hparams.rounds=1 hparams.steps=9"),
        (ODE, chain, GP, "hparams.width=9 hparams.learning_rate=1 trainer.precision=float64 +trainer.min_steps=1"),
        (ODE, chain, GP, "callbacks=early_stopping"),
        (ODE, chain, "baseline=direct hparams.width=9 hparams.latent=3 hparams.depth=3", ""),
        (ODE, chain, "baseline=direct baseline.width=9", "hparams.width=9 hparams.latent=3 hparams.parameters=900"),
        (ODE, chain, "baseline=sulzer_buck_2 baseline.width=9 hparams.latent=3", "hparams.depth=3"),
        (ODE, chain, "baseline=node baseline.solver=rk4", "baseline.tolerance=0.1 hparams.interpolate=true"),
        (ODE, wave, "symmetry.shift=phase symmetry.sign=false", "symmetry.patch=3 hparams.corner_share=0.1"),
        (ODE, wave, "symmetry.patch=3", "hparams.norm_weight=1 hparams.front_width=9 scaling.states=linear"),
        (FEW_RUNS, None, "data.folds=3 hparams.teacher=true hparams.penalty=2 scaling.pca=false", ""),
        (FEW_RUNS, None, "baseline=node hparams.fold_share=1", "hparams.teacher=true hparams.penalty=2"),
        (MANY_RUNS, None, "data.folds=null hparams.penalty=2", "hparams.fold_share=1 hparams.corner_share=0"),
        (MANY_RUNS, None, "data.runs=5000", "data.folds=3"),
        (DRIVEN_RUNS, None, "data.folds=3 hparams.fold_share=1 scaling.pca=false data.own_times=false", ""),
        (DRIVEN_ODE, None, "baseline=gru baseline.latent=9 hparams.width=9", "hparams.layers=2 scaling.pca=false"),
        (IMPORTED, None, DATA, "data.folds=3"),
        (HISTORIES, None, DATA, "data.longest_step=9"),
        (STEPPER, chain, "task=step step.trajectories=9", "step.flames=1"),
        (STEPPER, chain, "task=step step.start=x step.flames=1 hparams.batch_size=9", "hparams.width=9"),
    ],
)
def test_exactly_the_keys_without_effect_are_found(kind, source, context, unused, warned_keys):
    settings = compose_settings(f"{context} {unused}".split())
    assert warned_keys(settings, kind, source) == {line.lstrip("+").partition("=")[0] for line in unused.split()}


@pytest.mark.parametrize(
    ("kind", "overrides", "words"),
    [
        (ODE, "hparams.rate_width=3", "hparams.rate_width is for signals"),
        (ODE, f"{GP} trainer=ddp", "baseline=gaussian_process is fitted to whole trajectories"),
        (ODE, "baseline=direct hparams.exponential_clock=true", "has no clock"),
        (STEPPER, "task=step scaling.pca=false", "task=step learns single steps"),
        (FEW_RUNS, "data.val=9", "data.val is not for a Simulator"),
        (FEW_RUNS, "data.own_times=true", "data.own_times is not for a Simulator"),
        (FEW_RUNS, "hparams.rounds=1", "hparams.rounds is not for a Simulator"),
        (DRIVEN_RUNS, "hparams.teacher=false", "hparams.teacher means nothing with signals"),
        (DRIVEN_RUNS, "hparams.penalty=2", "hparams.penalty means nothing with signals"),
        (DRIVEN_ODE, "data.folds=3", "unless the runs are a Simulator's"),
        (HISTORIES, f"{DATA} data.folds=3", "unless the runs are a Simulator's"),
    ],
)
def test_a_refusal_names_the_key_and_the_reason(kind, overrides, words):
    with pytest.raises(InputError, match=words):
        check_keys(compose_settings(overrides.split()), kind)


@pytest.mark.parametrize("preset", ["smoke", "best", "paper"])
def test_the_values_of_a_preset_are_not_warned_of(preset, warned_keys):
    assert not warned_keys(compose_settings([f"hparams={preset}", GP]), ODE, chain)


def test_a_search_learns_which_keys_would_be_refused():
    settings = compose_settings(["task=step"])
    assert is_refused(settings, "hparams.norm_weight")
    assert not is_refused(settings, "hparams.width")


def test_every_rule_matches_a_key_that_exists():
    configs = (["problem=mechanism", "task=step", "sweep=optuna"], ["problem=custom"])
    keys = {key for overrides in configs for key in compose_settings(overrides).flat()}
    assert [rule.keys for rule in RULES if rule.keys and not any(re.fullmatch(rule.keys, key) for key in keys)] == []


def test_a_job_warns_once_of_each_key_and_ignores_it(cli, quick):
    common = ["train", *CHAIN, *quick, "test=false"]
    assert "no effect" not in cli(*common, "run_dir=plain")
    idle = ["data.folds=2", "hparams.teacher=false", "hparams.penalty=9", "scaling.pca=false", "run_dir=idle"]
    for again in ([], ["resume=true"]):
        warned = re.findall(r"^warning: (\S+) has no effect, since .*\.$", cli(*common, *idle, *again), re.MULTILINE)
        assert warned == ["data.folds", "hparams.penalty", "hparams.teacher", "scaling.pca"]
    assert np.array_equal(weights("plain"), weights("idle"))


def test_the_jobs_of_a_sweep_over_models_do_not_warn(cli, quick):
    models = ["baseline=none,gaussian_process", "hparams.width=8", "test=false"]
    assert "no effect" not in cli("train", "-m", *CHAIN, *quick, *models)

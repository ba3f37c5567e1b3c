"""lilan as Hydra and Lightning users extend it."""

import shlex
import shutil
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from helpers import CHAIN, ROOT, box, metrics, run_example, table, weights
from toys import chain

import lilan
from lilan.jobs.config import compose_settings
from lilan.nets.own import load_network

CONFIGS = ROOT / "examples" / "own_configs"
NETWORK = f"{ROOT}/examples/own_network.py:Network"
CUSTOM = ["baseline=custom", f"baseline.source={NETWORK}"]


def test_a_users_folder_adds_a_problem_a_preset_an_experiment_and_a_logger(cli):
    cli("train", "--config-dir", CONFIGS, "+experiment=mine", "hparams.steps=40", "logger=csv", "run_dir=run")
    logged = table("run/lightning/lightning_logs/version_0/metrics.csv")
    history = table("run/history.csv")[1:]
    assert [row["step"] for row in logged[:-1]] == [row["step"] for row in history]
    assert float(logged[-2]["val/loss"]) == pytest.approx(float(history[-1]["val/loss"]))
    assert float(logged[-1]["test/relative_error"]) == pytest.approx(metrics("run")["test/relative_error"])
    assert lilan.load("run").input_names == ["k"]
    cli("train", "--config-dir", "run", "--config-name", "config", "run_dir=again")
    assert np.array_equal(weights("again"), weights("run"))


def test_a_users_folder_adds_a_study_and_serves_a_sweep(cli):
    brief = ["--config-dir", CONFIGS, "hparams.steps=10", "logger=csv", "logger.report=false"]
    cli("study", "widths", *brief, "run_dir=study")
    assert [row["status"] for row in table("study/widths.csv")] == ["done", "done"]
    output = cli("train", "-m", *brief, "problem=decay", "hparams=brief", "seed=0,1")
    assert "name: decay" in cli(*shlex.split(output.partition("Reproduce it with: lilan")[2]), "--cfg", "job")


def test_the_config_of_an_earlier_release_trains_again_and_replaces_nothing(cli):
    stored = ROOT / "tests" / "fixtures" / "v1"
    shutil.copy(stored / "config.yaml", "old.yaml")
    settings = compose_settings(["--config-name=old.yaml"])
    assert (settings.run_dir, settings.overwrite, settings.hparams.width, settings.hparams.rounds) == (
        None,
        False,
        4,
        0,
    )
    cli("train", "-m", "-cn", "old.yaml", f"data.path={stored / 'chain.h5'}", "hparams.steps=10,20", "run_dir=sweep")
    assert [row["status"] for row in table("sweep/ranking.csv")] == ["done", "done"]


def test_version_info_and_our_own_experiments(cli):
    assert cli("--version").startswith("lilan 0.")
    assert "problem/cr" in cli("train", "problem=cr", "--info", "defaults")
    assert str(CONFIGS) in cli("train", "--config-dir", CONFIGS, "--info", "searchpath")
    assert compose_settings(["+experiment=flame"]).label == "hydrogen-step-full-default"
    assert compose_settings(["+experiment=paper_cr"]).label == "cr-independent-paper"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("--config-dir absent", "no folder absent"),
        ("--config-name absent", "no config absent.yaml"),
        ("+experiment=absent", "no experiment 'absent'"),
        ("+trainer.max_epochs=3", "Use hparams.steps"),
        ("+trainer.colour=red", "no option that lilan knows"),
        ("trainer.gradient_clip_val=1", "write +trainer.gradient_clip_val"),
        ("+trainer.gradient_clip_val=soft", "Lightning refuses"),
        ("+callbacks.one._target_=os.getcwd", "no Lightning Callback"),
        ("+callbacks.one._target_=lightning.pytorch.callbacks.EarlyStopping", "monitor"),
        ("+callbacks._target_=lightning.pytorch.callbacks.LearningRateMonitor", "no logger"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=loss", "val/loss"),
        ("+logger.colour=red", "'colour' is no key"),
        ("baseline=custom", "go together"),
        (f"baseline=custom baseline.source={ROOT}/examples/own_network.py:Net", "found: Network"),
    ],
)
def test_what_cannot_work_says_why(overrides, message, refused, quick):
    assert message in refused("train", *CHAIN, *quick, *overrides.split())


def test_early_stopping_and_lightnings_checkpoints_see_our_metrics(cli, quick):
    stopping = [
        "callbacks=early_stopping",
        "callbacks.early_stopping.min_delta=100",
        "callbacks.early_stopping.patience=2",
    ]
    keeping = [
        "+callbacks.kept._target_=lightning.pytorch.callbacks.ModelCheckpoint",
        "+callbacks.kept.monitor=val/loss",
    ]
    output = cli("train", *CHAIN, *quick, *stopping, *keeping, "hparams.validations=10", "run_dir=run")
    assert "Stopped at step 9" in output
    assert metrics("run")["steps"] == 9
    assert len(list(Path("run/lightning").rglob("*.ckpt"))) == 1
    (state,) = (v for k, v in torch.load("run/checkpoints/last.ckpt")["callback_states"].items() if "Early" in k)
    assert state["wait_count"] == 2


def test_trainer_options_pass_through(cli, quick):
    command = ["train", *CHAIN, *quick]
    cli(*command, "run_dir=plain")
    cli(*command, "run_dir=clipped", "+trainer.gradient_clip_val=1e-3", "+trainer.profiler=simple")
    assert not np.array_equal(weights("plain"), weights("clipped"))
    assert "training_step" in Path("clipped/lightning/fit-profile.txt").read_text()
    assert "max_time" in cli(*command, "run_dir=timed", "+trainer.max_time={microseconds:1}")
    assert metrics("timed")["steps"] < 30
    cli(*command, "run_dir=timed", "resume=true")
    assert metrics("timed")["steps"] == 30


def test_a_plain_trainer_takes_the_steps_of_our_own_and_resumes(quick):
    options = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False, "accelerator": "cpu"}
    data = lilan.SurrogateDataModule(chain, quick)
    module, trainer = lilan.SurrogateModule(data), lightning.Trainer(max_epochs=3, **options)
    trainer.fit(module, data)
    ours = lilan.fit(chain, [*quick, "run_dir=run"])
    np.testing.assert_array_equal(module.save("own.safetensors").predict([[1.5, 2]]), ours.predict([[1.5, 2]]))
    (tested,) = trainer.test(module, data, verbose=False)
    assert tested["test/relative_error"] == pytest.approx(metrics("run")["test/relative_error"], rel=1e-3)
    trainer.save_checkpoint("own.ckpt")
    longer = lightning.Trainer(max_steps=200, **options)
    longer.fit(lilan.SurrogateModule(data), data, ckpt_path="own.ckpt")
    assert longer.callback_metrics["val/relative_error"] < metrics("run")["val/relative_error"] / 2


@pytest.mark.parametrize("precision", ["bf16-true", "64-true", "bf16-mixed"])
def test_a_plain_trainer_that_would_cast_the_scaling_is_refused(precision, quick):
    data = lilan.SurrogateDataModule(chain, quick)
    trainer = lightning.Trainer(max_steps=3, precision=precision, accelerator="cpu", logger=False)
    with pytest.raises(lilan.InputError, match=precision):
        trainer.fit(lilan.SurrogateModule(data), data)


def test_your_own_network_is_saved_without_its_code(cli, refused, quick):
    cli("train", *quick, *CUSTOM, "hparams.steps=300", "run_dir=run")
    assert metrics("run")["test/relative_error"] < 0.05
    assert b"own_network" not in Path("run/surrogate.safetensors").read_bytes()
    with pytest.raises(lilan.InputError, match="network=Network"):
        lilan.load("run")
    assert np.isfinite(lilan.load("run", load_network(NETWORK)).error(box(3), backend="torch")).all()
    Path("in.csv").write_text("p1,p2,p3\n0.04,3e7,1e4\n")
    assert "--network" in refused("predict", "run", "in.csv", "-o", "out.csv")
    cli("predict", "run", "in.csv", "-o", "out.csv", "--network", NETWORK)
    Path("flat.py").write_text(Path(NETWORK[:-8]).read_text().replace("self.last(x)", "self.last(x)[:, 0]"))
    assert "here (2, 5, 3)" in refused("train", *quick, "baseline=custom", "baseline.source=flat.py:Network")


@pytest.mark.slow
def test_your_own_network_gets_a_column_in_the_methods_study(cli, quick):
    Path("conf/study").mkdir(parents=True)
    text = (ROOT / "conf/study/methods.yaml").read_text()
    Path("conf/study/methods.yaml").write_text(text.partition("  node:")[0].replace("[3e-3, 1e-2, 3e-2]", "[1e-2]"))
    brief = ["study.series.lilan.tune=[]", "study.close_seeds=[]", "logger.report=false"]
    cli("study", "methods", "-cd", "conf", *CHAIN, *quick, *CUSTOM, *brief, "run_dir=study")
    assert [(row["series"], row["status"]) for row in table("study/methods.csv")] == [
        ("lilan", "done"),
        ("custom", "done"),
    ]


@pytest.mark.parametrize("name", ["own_trainer", "own_network"])
@pytest.mark.slow
def test_the_examples_run(name, quick):
    assert "[[[" in run_example(name, *quick)

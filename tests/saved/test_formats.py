"""Files of every released format version keep opening. The fixtures are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import FIXTURES, MORE_KINDS, TOYS, metrics
from toy_signals import exchange_solution
from toy_simulators import SPEEDS
from toys import chain_solution

import lilan
from data_gen.sets.dataset import DataSet
from data_gen.steps.law import Steps
from lilan.jobs.config import compose_settings
from lilan.jobs.folder import RunFolder

V1 = FIXTURES / "v1"
TUBE = {"reactor": "constant_volume", "delay": "steepest p"}
V2, V3, V4, V5, V6, V7 = (V1.with_name(f"v{version}") for version in range(2, 8))


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("name", ["chain", "patches", "phase"])
def test_a_version_1_surrogate_predicts_what_it_did(name, backend):
    stored = np.load(V1 / "predictions.npz")
    states = lilan.load(V1 / f"{name}.safetensors").predict(
        stored[f"{name}_inputs"], backend=backend, out_of_range="ignore"
    )
    np.testing.assert_allclose(states, stored[f"{name}_states"], rtol=1e-4, atol=1e-5)


def test_a_version_1_data_set_opens_completely():
    data = DataSet(V1 / "chain.h5")
    assert (data.header.state_names, data.header.input_bounds["k"], data.count("train")) == (["A", "B", "C"], [1, 2], 8)
    for split in ("train", "val", "test"):
        block = data.read(split)
        np.testing.assert_allclose(block.states, chain_solution(block.inputs, data.header.times), atol=1e-7)


def test_a_version_1_checkpoint_resumes(cli):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V1 / "last.ckpt", "run/checkpoints")
    shutil.copy(V1 / "config.yaml", "run")
    sizes = ["hparams=smoke", "hparams.width=4", "hparams.latent=2", "logger=csv"]
    assert "from step 100" in cli(
        "train",
        "problem=data",
        f"data.path={V1 / 'chain.h5'}",
        *sizes,
        "hparams.steps=200",
        "run_dir=run",
        "resume=true",
    )
    assert (
        metrics("run")["test/relative_error"]
        < lilan.load(V1 / "chain.safetensors")._metadata.test_error["test/relative_error"]
    )


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("name", ["knots", "front", "ode_stepper", "gas_stepper"])
def test_a_version_2_file_predicts_and_estimates_what_it_did(name, backend):
    saved, stored = lilan.load(V2 / f"{name}.safetensors"), np.load(V2 / "predictions.npz")
    rows, options = stored[f"{name}_inputs"], {"backend": backend}
    if isinstance(saved, lilan.Stepper):
        count = len(saved.state_names)
        options["inputs"] = rows[:, count:] if saved.input_names else None
        arguments, call = (rows[:, :count], saved.dt_range[1]), saved.step
    else:
        arguments, call = (rows, stored[f"{name}_times"]), saved.predict
    states = call(*arguments, out_of_range="ignore", **options)
    np.testing.assert_allclose(states, stored[f"{name}_{backend}_states"], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(saved.error(*arguments, **options), stored[f"{name}_{backend}_bounds"], rtol=0.02)


def test_a_version_2_data_set_of_steps_opens_and_its_checkpoint_resumes(cli):
    steps = Steps.stored_as(DataSet(V2 / "steps.h5").read("train"))
    np.testing.assert_allclose(steps.after[:, 0], steps.cells[:, 0] * np.exp(-steps.cells[:, 3] * steps.dt), rtol=1e-5)
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V2 / "last.ckpt", "run/checkpoints")
    shutil.copy(V2 / "config.yaml", "run")
    given = [f"problem.source={TOYS}:chain", f"data.path={V2 / 'steps.h5'}", "run_dir=run", "resume=true"]
    assert "from step 100" in cli("train", "--config-dir", V2, "--config-name", "config", *given, "hparams.steps=120")


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_version_3_file_predicts_what_it_did(backend):
    stored, options = np.load(V3 / "predictions.npz"), {"backend": backend, "out_of_range": "ignore"}
    front, gas = lilan.load(V3 / "front.safetensors"), lilan.load(V3 / "gas_stepper.safetensors")
    states = front.predict(stored["front_inputs"], stored["front_times"], **options)
    np.testing.assert_allclose(states, stored["front_states"], rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(front.front_time(stored["front_inputs"], **options), stored["front_fronts"], rtol=1e-5)
    np.testing.assert_allclose(gas.step(stored["gas_cells"], 1e-6, **options), stored["gas_states"], 1e-3, 1e-7)


def test_a_version_3_checkpoint_resumes_on_its_data_set(cli):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V3 / "last.ckpt", "run/checkpoints")
    shutil.copy(V3 / "config.yaml", "run")
    shutil.copy(V3 / "steps.h5", ".")
    shutil.copy(MORE_KINDS, ".")
    given = ["run_dir=run", "resume=true", "overwrite=false", "hparams.steps=110"]
    assert "from step 100" in cli("train", "--config-dir", V3, "--config-name", "config", *given)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_version_4_surrogate_keeps_an_invariant_of_roots(backend):
    stored = np.load(V4 / "predictions.npz")
    states = lilan.load(V4 / "roots.safetensors").predict(stored["inputs"], backend=backend)
    np.testing.assert_allclose(states, stored["states"], rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(states.sum(axis=2), 1.001, rtol=1e-12)


def test_a_run_of_an_earlier_release_resumes_with_the_defaults_that_it_had():
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V1 / "last.ckpt", "run/checkpoints")
    config = yaml.safe_load((V1 / "config.yaml").read_text())
    config["hparams"] |= {"name": "default", "steps": 777, "learning_rate": 3e-3}
    Path("run/config.yaml").write_text(yaml.safe_dump(config))
    folder, command = RunFolder(Path("run")), ["problem=data", "data.path=x.h5", "run_dir=run", "resume=true"]
    for _ in range(2):
        settings = folder.as_begun(compose_settings(command))
        assert (settings.hparams.steps, settings.hparams.schedule, settings.hparams.momentum) == (777, "linear", 0.95)
        assert not folder.admit(settings)
        folder.begin(settings)
    with pytest.raises(lilan.InputError, match="learning_rate"):
        folder.admit(folder.as_begun(compose_settings([*command, "hparams.learning_rate=0.5"])))


@pytest.mark.parametrize("name", ["cell", "process"])
def test_a_version_4_surrogate_of_a_simulator_predicts_what_it_did(name):
    stored, surrogate = np.load(V4 / "cell_predictions.npz"), lilan.load(V4 / f"{name}.safetensors")
    inputs = stored["inputs"]
    states = surrogate.predict(inputs, backend="torch", out_of_range="ignore")
    np.testing.assert_allclose(states, stored[f"{name}_states"], rtol=1e-4)
    np.testing.assert_allclose(surrogate.end_time(inputs, out_of_range="ignore"), stored[f"{name}_ends"])
    assert np.array_equal(surrogate.out_of_range(inputs), stored[f"{name}_flagged"])


def test_a_version_4_data_set_opens_completely():
    data = DataSet(V4 / "cell.h5")
    header, runs = data.header, data.read("train")
    assert (header.shapes, header.ends_early, data.count("val")) == ({"charge": (), "heat": (7, 5)}, True, 0)
    assert len(runs) + len(header.failed) == 14
    speeds = np.array([SPEEDS[header.choices["kind"][int(position)]] for position in runs.inputs[:, 1]])
    np.testing.assert_allclose(runs.states[:, :, 0], np.exp(-(speeds * runs.inputs[:, 0])[:, None] * runs.times))


@pytest.mark.parametrize(("name", "backend"), [("exchange", "native"), ("exchange", "torch"), ("gru", "torch")])
def test_a_version_5_surrogate_of_signals_predicts_what_it_did(name, backend):
    stored, surrogate = np.load(V5 / "predictions.npz"), lilan.load(V5 / f"{name}.safetensors")
    options, times, u = {"backend": backend, "out_of_range": "ignore"}, stored["times"], stored["u"]
    states = surrogate.predict(stored["inputs"], times, signals={"u": u}, **options)
    np.testing.assert_allclose(states, stored[f"{name}_states"], rtol=1e-4, atol=1e-5)
    if name == "exchange":  # users keep latents in their own restart files
        cells = surrogate.start(stored["inputs"][:1], **options)
        cells.latent = stored["latent"]
        np.testing.assert_allclose(cells.advance(times[:, -1] - times[:, -2], {"u": u[:, -2]}), states[:, -1], 0, 1e-4)


def test_a_version_5_data_set_opens_completely_and_its_checkpoint_resumes(cli):
    for split in ("train", "val", "test", "longer"):
        runs = DataSet(V5 / "exchange.h5").histories(split)
        exact = exchange_solution(runs.inputs, runs.times, runs.signals[:, :, 0])
        np.testing.assert_allclose(runs.states, exact, atol=1e-5)
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V5 / "last.ckpt", "run/checkpoints")
    shutil.copy(V5 / "config.yaml", "run")
    shutil.copy(V5 / "exchange.h5", ".")
    given = ["run_dir=run", "resume=true", "test=false", "hparams.steps=110"]
    assert "from step 100" in cli("train", "--config-dir", V5, "--config-name", "config", *given)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_a_version_6_surrogate_keeps_its_front(backend):
    stored, surrogate = np.load(V6 / "predictions.npz"), lilan.load(V6 / "tube.safetensors")
    assert surrogate.front == "the steepest rise of p"
    np.testing.assert_allclose(surrogate.front_time(stored["inputs"], backend=backend), stored["fronts"], rtol=1e-4)


def test_a_version_6_data_set_keeps_its_front_and_its_checkpoint_resumes(cli):
    assert DataSet(V6 / "tube.h5").header.front == lilan.Mechanism("h2o2.yaml", "H2", **TUBE).front
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V6 / "last.ckpt", "run/checkpoints")
    shutil.copy(V6 / "config.yaml", "run")
    shutil.copy(V6 / "tube.h5", ".")
    given = ["run_dir=run", "resume=true", "test=false", "hparams.steps=110"]
    assert "from step 100" in cli("train", "--config-dir", V6, "--config-name", "config", *given)
    assert lilan.load("run").front == "the steepest rise of p"


def test_an_earlier_file_without_a_front_still_names_the_one_that_it_times():
    surrogate = lilan.load(V1 / "chain.safetensors")
    assert surrogate.front == "half of the change of C"
    times, exact = surrogate.times, chain_solution([[1.5, 2]], surrogate.times)[0, :, 2]
    assert surrogate.front_time([[1.5, 2]])[0] == pytest.approx(np.interp(exact[-1] / 2, exact, times), rel=0.25)


def test_a_version_7_surrogate_keeps_its_constraint_and_its_levels():
    stored, surrogate = np.load(V7 / "predictions.npz"), lilan.load(V7 / "blend.safetensors")
    states = surrogate.predict(stored["inputs"], backend="torch", out_of_range="ignore")
    np.testing.assert_allclose(states, stored["states"], rtol=1e-4)
    assert surrogate.out_of_range(stored["inputs"]).tolist() == [False] * 3 + [True] * 3
    assert surrogate._metadata.input_design.distributions["T"].levels == [300, 350]


def test_a_version_7_data_set_has_signals_with_failed_runs_and_empty_splits():
    data = DataSet(V7 / "gain.h5")
    runs = data.histories("train")
    np.testing.assert_allclose(runs.states, 2 * runs.inputs[:, None] * runs.signals)
    assert (len(runs) + len(data.header.failed), data.count("val"), data.count("test")) == (8, 0, 0)
    assert np.min(data.header.failed) > 0.8 > runs.inputs.max()


def test_a_version_7_checkpoint_resumes_with_its_constraint(cli):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(V7 / "last.ckpt", "run/checkpoints")
    shutil.copy(V7 / "config.yaml", "run")
    shutil.copy(V7 / "blend.h5", ".")
    given = ["run_dir=run", "resume=true", "test=false", "hparams.steps=110"]
    printed = cli("train", "--config-dir", V7, "--config-name", "config", *given)
    assert "from step 100" in printed and "a + b + c in [" in printed

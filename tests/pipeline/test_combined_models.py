"""A surrogate that takes different outputs from different candidates: when it is chosen, and that it works as any."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from exported import DRIVER, SANITIZED, STRICT, drive, run
from fmus import assert_simulates
from helpers import assert_agree, metrics
from toy_outputs import TIMES, bed, column_outputs
from toys import chain_rhs

import lilan
from data_gen.sets.dataset import Trajectories
from lilan.saved.file import Metadata, read_surrogate, write_surrogate
from lilan.scaling.spec import Invariant
from lilan.surrogate.surrogate import metadata_of
from lilan.training.trajectories.knots import interpolated_states
from lilan.validation.combination import GroupComparison, output_groups
from lilan.validation.selection import Comparison

pytestmark = pytest.mark.slow

QUIET = ["logger=csv", "logger.report=false", "trainer.threads=1", "run_dir=run"]
MANY_TIMES = np.linspace(0, 1, 300)
NAMES = ["outlet", "temperature"]


def column_runs(count, seed):
    inputs = np.random.default_rng(seed).uniform([1, 1, 1], [2, 2, 4], (count, 3))
    outputs = column_outputs(*inputs.T[:, :, None], TIMES)
    return inputs, np.stack([outputs[name] for name in NAMES], axis=-1)


def owners(scores, work):
    """Choose among candidates that have these errors (candidate, output) on every run."""
    errors = np.array(scores)[:, None] * np.ones((1, 32, 1))
    return GroupComparison(Comparison(errors, work), np.arange(errors.shape[2])).owners().tolist()


def rig(monkeypatch, chosen, by_other_folds=None):
    """Give the groups to these candidates once all of them are fitted."""
    usual = GroupComparison.owners

    def rigged(comparison, rows=None):
        if len(comparison.whole.work) <= max(chosen):
            return usual(comparison)
        return np.array(chosen if rows is None else by_other_folds or chosen)

    monkeypatch.setattr(GroupComparison, "owners", rigged)
    monkeypatch.setattr("lilan.jobs.candidates._seconds_to_predict", lambda *fit: 1.0)  # It would compile every kernel.
    for name, value in (("CLOSE", np.inf), ("EXACT", 0), ("ENOUGH", 0), ("ENOUGH_WITH_FEW_RUNS", 0)):
        monkeypatch.setattr(f"lilan.jobs.candidates.{name}", value)


def by_torch(surrogate, inputs, times):
    """Predict by PyTorch, and interpolate between any knots where the kernel does, which is at many shared times."""
    knots = metadata_of(surrogate).knots
    if not knots or times is not MANY_TIMES:
        return surrogate.predict(inputs, times, backend="torch")
    runs = Trajectories(inputs, np.tile(times, (len(inputs), 1)), np.zeros((len(inputs), len(times), 1)))
    return interpolated_states(surrogate.module, knots, runs)


def assert_back_ends_agree(surrogate, inputs):
    """Compare C with PyTorch at shared and own times, with more points than one piece of the kernel holds."""
    rng = np.random.default_rng(0)
    for times in (surrogate.times[-1:], MANY_TIMES, np.sort(rng.uniform(0, 1, (len(inputs), 19)))):
        found, expected = surrogate.predict(inputs, times, backend="native"), by_torch(surrogate, inputs, times)
        np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
        assert_agree(np.nan_to_num(found), np.nan_to_num(expected), 1e-4)
        found, expected = (surrogate.error(inputs, times, backend=one) for one in ("native", "torch"))
        is_interpolated = times is MANY_TIMES and metadata_of(surrogate).knots  # So is the error network's output then.
        np.testing.assert_allclose(found, expected, rtol=0.2 if is_interpolated else 0.02)


def assert_export_agrees(cli, surrogate, inputs, times):
    cli("export", "run", "--format", "c", "-o", ".")
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *SANITIZED, "driver.c", "surrogate.c", "-lm", "-o", "driver")
    status, states = drive(inputs, times)
    assert status == 0
    assert_agree(np.nan_to_num(states), np.nan_to_num(by_torch(surrogate, inputs, times)), 1e-4)


@pytest.mark.parametrize(
    ("scores", "work", "expected"),
    [
        ([[1e-8, 1e-1], [1e-3, 1e-3]], [1, 1000], [0, 1]),  # A large gain repays any work.
        ([[1e-8, 1.5e-3], [1e-3, 1e-3]], [1, 1000], [0, 0]),  # A small gain does not repay a slow model.
        ([[1e-3, 1e-1], [1.5e-3, 1e-3]], [1, 1000], [0, 1]),  # It does repay a quick one.
        ([[1e-3, 1e-1], [1.1e-3, 1e-3]], [1, 1000], [1, 1]),
        ([[1e-9, 1e-1], [1e-7, 1e-4]], [1, 1000], [1, 1]),  # The first output is exact enough either way.
        ([[1e-5, 1e-1], [3e-5, 3e-5], [1e-1, 1e-5]], [1, 1, 1], [0, 2]),  # The best single model can drop out.
        ([[np.nan, np.nan], [1e-3, 1e-3]], [1, 1000], [1, 1]),
    ],
)
def test_a_further_model_must_repay_its_work(scores, work, expected):
    assert owners(scores, work) == expected


def test_invariants_tie_outputs_directly_and_through_others():
    rows = [[1, 0, 0, 1, 0, 0], [0, 0, 0, 2, 1, 0]]
    invariants = [Invariant(weights=row, adjusted=[], constant=0, slopes=[]) for row in rows]
    assert output_groups(np.array([0, 1, 1, 2, 3, 4]), invariants).tolist() == [0, 1, 0, 0, 2]


def test_each_output_and_fold_is_scored_by_the_candidate_that_the_other_folds_choose(monkeypatch):
    inputs, states = column_runs(32, 0)
    arrays = {"inputs": inputs, "times": TIMES, "states": states, "state_names": NAMES}
    models = ("gaussian_process", "polynomial")
    alone = [lilan.fit(**arrays, overrides=[*QUIET, f"baseline={name}", f"run_dir={name}"]) for name in models]
    rig(monkeypatch, [0, 1], by_other_folds=[1, 0])
    both = lilan.fit(**arrays, overrides=[*QUIET, "select=true", "baseline=polynomial"])
    for index, name in enumerate(NAMES):
        key = f"test/rms_error/{name}"
        assert metrics("run")[key] == pytest.approx(metrics(models[1 - index])[key])
        found, expected = (one.predict(inputs, backend="torch")[..., index] for one in (both, alone[index]))
        np.testing.assert_array_equal(found, expected)
    assert_back_ends_agree(both, inputs[:19])

    metadata, weights = read_surrogate(Path("run"), Metadata)
    beyond = metadata.members[0].model_copy(update={"states": [2]})
    write_surrogate(Path("wrong.safetensors"), metadata.model_copy(update={"members": [beyond]}), weights)
    with pytest.raises(lilan.InputError, match="combined models do not fit"):
        lilan.load("wrong.safetensors")


def test_a_front_goes_to_the_network_and_a_smooth_output_does_not(cli):
    inputs, states = column_runs(96, 0)
    # After 400 steps, the network is still about as far off on the front as the Gaussian process.
    overrides = [*QUIET, "hparams.steps=1500", "logger.report=true"]
    surrogate = lilan.fit(inputs=inputs, times=TIMES, states=states, state_names=NAMES, overrides=overrides)
    assert (
        metrics("run")["candidate/full/predicts/outlet"]
        and "full predicts outlet" in Path("run/report.html").read_text()
    )
    inputs, states = (array[~surrogate.out_of_range(column_runs(200, 1)[0])] for array in column_runs(200, 1))
    misses = np.abs(surrogate.predict(inputs) - states)
    assert misses[..., 0].mean() < 0.01 and misses[..., 1].mean() < 1e-3
    errors = (misses / (np.abs(states) + 1e-3 * states.max(axis=(0, 1)))).max(axis=2)
    assert np.mean(errors <= surrogate.error(inputs)) > 0.9

    row = torch.tensor([[1.5, 1.5, 2.0]], requires_grad=True)
    surrogate.module(row, torch.ones(1, dtype=torch.float64))[0, 0, 1].backward()
    assert row.grad[0, 0] == pytest.approx(20 * (1 - np.exp(-2)), rel=1e-3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(surrogate)).predict(inputs), surrogate.predict(inputs))
    assert_back_ends_agree(surrogate, inputs[:19])
    cli("export", "run", "--format", "onnx", "-o", "run.onnx")  # The command checks its result against PyTorch.


def test_three_models_share_a_field_and_the_end_of_a_run(cli, monkeypatch):
    rig(monkeypatch, [0, 2, 1])
    surrogate = lilan.fit(bed, [*QUIET, "data.runs=24", "hparams.steps=30"])
    metadata, inputs = metadata_of(surrogate), column_runs(19, 1)[0]
    assert len(metadata.members) == 2 and len(metadata.members[0].states) == metadata.layout.pca["wall"].count
    is_over = surrogate.times > surrogate.end_time(inputs)[:, None]
    assert is_over.any() and np.array_equal(np.isnan(surrogate.predict(inputs)).all(axis=2), is_over)
    assert_back_ends_agree(surrogate, inputs)
    assert_export_agrees(cli, surrogate, inputs, surrogate.times)
    cli("export", "run", "--format", "fmu", "-o", "bed.fmu")
    assert_simulates("bed.fmu", surrogate, inputs[0], surrogate.times)


def heated_chain(t, y, p):
    return [*chain_rhs(t, y, p), p["a"] * np.cos(p["k"] * t)]


def test_conserved_states_stay_with_one_model_and_the_job_resumes(cli, monkeypatch):
    given = {"inputs": {"k": (1, 2), "a": (1, 3)}, "times": np.linspace(0, 1, 9), "state_names": [*"ABCT"]}
    problem = lilan.ODEProblem(rhs=heated_chain, initial_state=lambda p: [p["a"], 0, 0, 0], **given)
    rig(monkeypatch, [0, 2])
    overrides = [*QUIET, "data.train=64", "data.val=32", "data.test=32", "data.calibration=64"]
    lilan.fit(problem, [*overrides, "hparams.steps=20", "test=false"])
    surrogate = lilan.fit(problem, [*overrides, "hparams.steps=40", "resume=true"])
    assert [member.states for member in metadata_of(surrogate).members] == [[0, 1, 2]]
    inputs = np.random.default_rng(0).uniform([1, 1], [2, 3], (19, 2))
    np.testing.assert_allclose(surrogate.predict(inputs)[..., :3].sum(axis=2) / inputs[:, 1:], 1, rtol=1e-12)
    assert metrics("run")["val/relative_error"] == pytest.approx(metrics("run")["test/relative_error"], rel=0.5)
    assert 0.88 < metrics("run")["test/bound_coverage"] < 0.99 and metadata_of(surrogate).knots
    assert_back_ends_agree(surrogate, inputs)
    assert_export_agrees(cli, surrogate, inputs, MANY_TIMES)

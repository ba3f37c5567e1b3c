"""One surrogate of a simulator that has a choice, a field, runs that end and runs that fail."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import toy_simulators
from exported import DRIVER, SANITIZED, STRICT, drive, run
from helpers import QUICK, REPORT, metrics, table
from toy_simulators import SPEEDS, TIMES, battery, duration, outputs

import lilan

SOURCE = f"{toy_simulators.__file__}:battery"
RNG = np.random.default_rng(5)
NEW = pd.DataFrame(
    {"k": RNG.uniform(0.4, 1, 60), "kind": RNG.choice(list(SPEEDS), 60), "b": RNG.uniform(1, 1.7, 60), "fixed": 3}
)
ROWS = NEW.assign(kind=[list(SPEEDS).index(kind) for kind in NEW.kind]).to_numpy(float)
ENDS = np.array([duration(row.k, row.kind) for row in NEW.itertuples()])


def truth(times=TIMES):
    runs = [outputs(row, times) for row in NEW.to_dict("records")]
    states = np.array([np.column_stack([one["charge"], one["heat"].reshape(len(times), -1)]) for one in runs])
    return np.where((times > ENDS[:, None])[:, :, None], np.nan, states)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, data_dir):
    folder = tmp_path_factory.mktemp("cell")
    sizes = ["hparams.steps=700", "hparams.learning_rate=3e-2", "data.runs=64"]
    lilan.fit(battery, [*QUICK, REPORT, *sizes, f"data_dir={data_dir}", f"run_dir={folder}"])
    return folder


@pytest.fixture(scope="module")
def surrogate(folder):
    return lilan.load(folder)


def test_it_predicts_the_small_output_and_the_field_and_says_how_well(surrogate, folder):
    predicted, true = surrogate.predict(NEW), truth()
    misses = np.abs(predicted - true)
    assert np.nanmean(misses[:, :, 0]) < 0.01
    assert np.nanmean(misses[:, :, 1:]) < 100  # of values that vary by 1e4
    errors = (misses / (np.abs(true) + 1e-3 * np.nanmax(true, axis=(0, 1)))).max(axis=2)
    assert np.mean((errors <= surrogate.error(NEW))[~np.isnan(errors)]) > 0.85

    figures = metrics(folder)
    over_spread = np.mean(np.nanmean(misses, axis=(0, 1)) / np.nanstd(true, axis=(0, 1)).clip(30))
    assert 0.5 < figures["test/spread_error"] / over_spread < 4
    assert figures["runs"] + figures["failed_runs"] == 64
    assert figures["val/relative_error"] == figures["test/relative_error"]
    report = (folder / "report.html").read_text()
    assert all(words in report for words in ("cross-validated", "Gaussian process", "Where runs fail"))


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_it_learns_when_runs_end_and_is_nan_exactly_after_that(surrogate, backend):
    ends = surrogate.end_time(NEW)
    assert np.isinf(ends[ENDS > 4.3]).all()
    assert np.allclose(ends[ENDS < 3.8], ENDS[ENDS < 3.8], rtol=0.02)
    is_over = ends[:, None] < TIMES
    assert np.array_equal(np.isnan(surrogate.predict(NEW, backend=backend)).all(axis=2), is_over)
    assert np.array_equal(np.isnan(surrogate.error(NEW, backend=backend)), is_over)
    around = np.outer(ends[ENDS < 3.8], [1.001, 1])
    at_the_end = surrogate.predict(NEW[ENDS < 3.8], around, backend=backend)[:, :, 0]
    assert np.isnan(at_the_end[:, 0]).all()
    assert np.allclose(at_the_end[:, 1], toy_simulators.FLOOR, atol=0.03)


@pytest.mark.parametrize("shape", [(1,), (7,), (700,), (60, 3), (60, 40)])
def test_the_kernel_agrees_with_torch_at_any_times(surrogate, shape):
    times = np.random.default_rng(0).uniform(0, 4, shape)
    expected = surrogate.module(torch.tensor(ROWS), torch.tensor(times)).numpy()
    for dtype in (np.float64, np.float32):
        np.testing.assert_allclose(surrogate.predict(ROWS, times, dtype=dtype), expected, rtol=1e-4)
    np.testing.assert_allclose(surrogate.error(ROWS, times), surrogate.error(ROWS, times, backend="torch"), rtol=1e-3)


def test_gradients_pass_through_the_end(surrogate):
    inputs = torch.tensor([[0.9, 1, 1.5, 3]], dtype=torch.float64, requires_grad=True)
    surrogate.module(inputs, torch.tensor([0.8, 3.9]))[0, 0, 0].backward()
    assert inputs.grad[0, 0] == pytest.approx(-1.3 * 0.8 * np.exp(-0.9 * 1.3 * 0.8), rel=0.15)


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_it_flags_where_runs_fail_and_what_is_no_choice(surrogate, backend):
    assert not surrogate.out_of_range(NEW).any()
    for row, words in (
        ([0.7, 1, 1.95, 3], "runs failed"),
        ([0.7, 0.5, 1.5, 3], "0 for slow"),
        ([0.7, 3, 1.5, 3], "choice"),
    ):
        with pytest.warns(lilan.OutOfRangeWarning, match=words):
            surrogate.predict([row], backend=backend)
        assert np.isinf(surrogate.error([row], [0.5], backend=backend)).all()
    with pytest.raises(lilan.InputError, match="none of its choices"):
        surrogate.predict(NEW.assign(kind="medium"))


def test_the_simulator_answers_the_doubtful_rows_and_a_failure_costs_no_other(surrogate):
    times, rows = np.array([3.3, 0.11]), np.vstack([ROWS[:4], [0.7, 1, 1.95, 3]])
    with pytest.warns(RuntimeWarning, match="too hot"):
        found = surrogate.predict(rows, times, tolerance=0, problem=battery)
    np.testing.assert_allclose(found[:4], truth(times)[:4], rtol=1e-12)
    assert np.isnan(found[4]).all()
    surrogate.predict(rows[:4], tolerance=10, problem=battery)
    assert len(surrogate.handed_over) == 0


def test_xarray_has_the_shapes_units_and_choices(surrogate):
    dataset = surrogate.to_xarray(NEW[:3])
    assert dataset.heat.shape == (3, len(TIMES), 7, 5)
    assert (dataset.heat.units, dataset.time.units) == ("J", "s")
    assert dataset.kind.values.tolist() == NEW.kind[:3].tolist()
    column = surrogate.predict(NEW[:3])[:, :, surrogate.state_names.index("heat[4,2]")]
    np.testing.assert_array_equal(dataset.heat[:, :, 4, 2], column)


def test_a_table_holds_choices_by_name(surrogate, folder, cli, refused):
    NEW[:5].to_csv("inputs.csv", index=False)
    cli("predict", folder, "inputs.csv", "-o", "states.csv", "--times", "0.5")
    assert np.allclose(
        [float(row["charge"]) for row in table("states.csv")], surrogate.predict(NEW[:5], [0.5])[:, 0, 0]
    )
    NEW[:5].assign(kind=["slow", "slow", "slwo", "fast", "fast"]).to_csv("inputs.csv", index=False)
    assert "line 4" in refused("predict", folder, "inputs.csv", "-o", "other.csv")


def test_the_export_gives_the_same_states_and_ends(surrogate, folder, cli):
    cli("export", folder, "--format", "c", "-o", ".")
    assert "0 for slow, 1 for fast" in Path("surrogate.h").read_text()
    Path("driver.c").write_text(DRIVER)
    run("cc", *STRICT, *SANITIZED, "driver.c", "surrogate.c", "-lm", "-o", "driver")
    for times in (TIMES, TIMES[-3:]):
        status, states = drive(ROWS[:19], times)
        assert status == 0
        np.testing.assert_allclose(states, surrogate.predict(ROWS[:19], times), rtol=1e-4)
    assert drive([[0.7, 1, 1.95, 3]], TIMES)[0] == 1
    if shutil.which("gfortran"):
        Path("ends.f90").write_text(
            "use lilan_surrogate\nuse iso_c_binding\nreal(c_double) :: ends(1)\n"
            "i = lilan_end_time([0.9d0, 1d0, 1.5d0, 3d0], 1_c_size_t, ends)\nprint *, ends\nend\n"
        )
        run("gfortran", "surrogate.f90", "ends.f90", "surrogate.c", "-o", "ends")
        assert float(run("./ends")) == pytest.approx(surrogate.end_time([[0.9, 1, 1.5, 3]])[0], rel=1e-5)


def test_the_benchmark_times_the_simulator(folder, cli):
    assert "as fast as the simulator" in cli("benchmark", folder, "--problem", SOURCE, "--trajectories", 50, "-o", ".")
    ours, theirs = json.loads(Path("benchmark.json").read_text())["rows"]
    assert ours["error"] < 0.01
    assert theirs["kind"] == "simulator"


def test_sensitivity_takes_choices_and_refuses_times_after_an_end(surrogate):
    with pytest.warns(UserWarning, match="simulator fails"):
        found = lilan.sensitivity(surrogate, "charge", times=[1], fixed={"kind": "fast"}, show_progress=False)
    assert found.names == ["k", "b"]
    assert found.total[0, 0] > 0.95
    with pytest.raises(lilan.InputError, match="earlier times"):
        lilan.sensitivity(surrogate, "charge", show_progress=False)


def test_inference_is_checked_by_the_simulator(surrogate):
    times = np.array([0.5, 1.0, 1.7])  # by the last, a larger k would have ended its run
    measured = {"quantity": "charge", "time": times, "value": np.exp(-0.7 * 1.3 * times), "sigma": 0.01, "b": 1.5}
    with pytest.raises(lilan.InputError, match="choice cannot be inferred"):
        lilan.infer(surrogate, measured)
    posterior = lilan.infer(surrogate, measured | {"kind": "fast"}, problem=battery, effective_samples=200)
    assert posterior.checked
    assert posterior.samples.mean() == pytest.approx(0.7, abs=0.01)

"""Few runs in the rest of the framework: arrays, imports, resuming, targets, ranks, studies and the examples."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import toy_simulators
from helpers import QUICK, finish, metrics, run_example, start, table

import lilan
from data_gen.sets.dataset import DataSet
from data_gen.sets.views import MergedSplits
from lilan.scaling.layout import end_limits
from lilan.transforms.end_times import fit_log_durations
from lilan.transforms.failures import fit_failures
from lilan.transforms.training_data import fold_numbers

DECAYS = ["problem=custom", f"problem.source={toy_simulators.__file__}:decays", *QUICK]
TIMES = np.linspace(0, 4, 41)
RATES = np.random.default_rng(0).uniform(0.3, 1.5, 30)
DECAYED = np.exp(-np.outer(RATES, TIMES))
ENDED = np.where(DECAYED < 0.2, np.nan, DECAYED)
PROCESS = ["baseline=gaussian_process", *QUICK, "run_dir=run"]


def test_arrays_may_hold_fields_and_end_in_nan():
    x = np.linspace(0, 1, 24).reshape(6, 4)
    states = {"amount": ENDED, "u": np.sin(3 * x * ENDED[:, :, None, None])}
    surrogate = lilan.fit(states=states, times=TIMES, inputs={"k": RATES}, overrides=[*PROCESS, "hparams.steps=300"])
    assert surrogate.end_time([[0.35], [0.8]]) == pytest.approx([np.inf, np.log(5) / 0.8], rel=0.02)
    found = surrogate.to_xarray([[0.8]], [1.0, 3.0]).u.values[0]
    assert np.allclose(found[0], np.sin(3 * x * np.exp(-0.8)), atol=0.02)
    assert np.isnan(found[1]).all()


def test_a_table_may_end_in_empty_cells_but_not_in_text(cli, refused):
    def write(gap):
        cells = np.where(np.isnan(ENDED), gap, ENDED.astype(str))
        lines = (f"{run},{RATES[run]},{time},{cells[run, j]}\n" for run in range(30) for j, time in enumerate(TIMES))
        Path("runs.csv").write_text("run,k,time,y\n" + "".join(lines))

    command = ["import", "runs.csv", "--input-columns", "k", "-o", "runs.h5", "--overwrite"]
    for gap in ("", "NaN"):
        write(gap)
        assert "end early" in cli(*command)
        data = MergedSplits(DataSet(Path("runs.h5")))
        assert data.header.ends_early
        assert np.array_equal(data.header.times, TIMES)
        assert sum(data.read(split).present.sum() for split in ("train", "test")) == np.isfinite(ENDED).sum()
    write("overflow")
    assert "'overflow'" in refused(*command)


def test_hundreds_of_numbered_columns_are_a_field_that_keeps_its_names(cli):
    np.savez("wide.npz", states=DECAYED[:, :5, None] * np.linspace(1, 2, 300), times=TIMES[:5], inputs=RATES)
    cli("import", "wide.npz", "-o", "wide.h5")
    header = DataSet(Path("wide.h5")).header
    assert list(header.shapes.values()) == [(300,)]
    assert not any("[" in name for name in header.state_names)


def test_a_run_that_is_left_out_is_not_seen(quick):
    """One run is a freak. Whatever has seen it follows it, and so its error would be small."""
    states = DECAYED.copy()
    states[7] += 3 * TIMES
    lilan.fit(states=states, times=TIMES, inputs=RATES, overrides=[*quick, "hparams.steps=200", "run_dir=run"])
    assert metrics("run")["test/relative_error_max"] > 0.7
    assert metrics("run")["folds"] == 3


def test_runs_with_the_same_inputs_share_a_fold():
    assert fold_numbers(np.array([[5.0], [1], [5], [2], [3], [1]]), 2).tolist() == [0, 0, 0, 1, 1, 0]


def test_ends_that_lie_between_two_stored_times_are_found_more_closely_than_those():
    features = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    true, times = 0.6 * np.exp(0.7 * features[:, 0] + 0.2 * features[:, 1] ** 2), np.linspace(0, 1, 21)
    limits = end_limits(times[np.searchsorted(times, true) - 1], times)
    given = torch.from_numpy(features)
    found = np.exp(fit_log_durations(given, limits, None, given, 200)[0](features))
    assert np.abs(found - true)[true < 0.9].mean() < 0.008  # the stored times alone are 0.025 off
    assert (found[true > 1.1] > 1).all()


def test_failures_that_come_at_random_mark_no_region():
    features = torch.from_numpy(np.random.default_rng(0).uniform(-1, 1, (128, 5)))
    assert fit_failures(features[12:], features[:12]) is None


def count_calls():
    """Count the different inputs and all calls. One call checks the times, and each later job repeats one run."""
    calls = Path("calls").read_text().split()
    return len(set(calls)), len(calls)


@pytest.mark.slow
def test_many_runs_are_held_back_and_a_resumed_run_keeps_its_folds(cli):
    cli("train", *DECAYS, "data.runs=40", "data.folds=null", "run_dir=split")
    assert "folds" not in metrics("split")
    assert "gaussian_process/spread_error" in metrics("split")
    command = ["train", *DECAYS, "data.runs=40", "hparams.teacher=false", "run_dir=run"]
    cli(*command, "test=false")
    folds = {file: file.stat().st_mtime_ns for file in Path("run/folds").glob("*.npz")}
    assert len(folds) == 3
    assert "from step 30" in cli(*command, "resume=true")
    assert {file: file.stat().st_mtime_ns for file in Path("run/folds").glob("*.npz")} == folds
    assert count_calls() == (40, 40 + 1 + 2)
    (data,) = [file for file in Path("data").glob("*.h5") if DataSet(file).count("val") == 0]
    assert "no errors on new runs" in cli("evaluate", "run", data)


@pytest.mark.slow
def test_a_target_is_judged_by_cross_validation_and_costs_no_further_run(cli):
    printed = cli(
        "train", *DECAYS, "data.runs=20", "hparams.target_error=1e-9", "hparams.target_minutes=0.05", "run_dir=run"
    )
    assert "Give more runs" in printed
    assert metrics("run")["val/relative_error"] == metrics("run")["test/relative_error"]
    assert count_calls() == (20, 20 + 1)


@pytest.mark.slow
def test_two_ranks_train_on_the_teachers_samples():
    finish(start("train", *DECAYS, "data.runs=20", "trainer=ddp", "trainer.devices=2", "run_dir=run"))
    assert metrics("run")["steps"] == 30


@pytest.mark.slow
def test_a_study_shares_the_runs_among_its_jobs(cli):
    cli("study", "samples", *DECAYS, "data.runs=20", "study.values=[12]", "test=true", "run_dir=study")
    assert [(row["series"], row["status"]) for row in table("study/samples.csv")] == [
        ("lilan", "done"),
        ("gaussian_process", "done"),
    ]
    assert count_calls() == (20, 20 + 1 + 3)  # The study itself also opens the data, before its two jobs.


def printed_number(text, unit):
    return float(re.findall(rf"([\d.]+) {unit}\b", text)[-1])


@pytest.mark.slow
def test_the_external_program_drains_as_torricellis_law_says():
    printed = run_example("external_program/train_tank", *QUICK, "hparams.steps=200", "data.runs=32")
    exact = np.pi * 0.25 / (0.6 * 4e-3) * np.sqrt(2 / 9.81) * (1.5**0.5 - 0.05**0.5)
    assert printed_number(printed, "s") == pytest.approx(exact, rel=0.03)


@pytest.mark.slow
def test_the_battery_lasts_about_an_hour_at_one_c():
    pytest.importorskip("pybamm")
    printed = run_example("battery", *QUICK, "hparams.steps=200", "data.runs=24")
    assert 3300 < printed_number(printed, "s") < 3800
    assert 3.3 < printed_number(printed, "V") < 3.7

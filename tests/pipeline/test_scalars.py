"""Steady surrogates and per-run numbers, from training to analysis, against closed forms."""

import ctypes
import pickle
import re
from collections import namedtuple
from pathlib import Path

import h5py
import numpy as np
import onnxruntime
import pandas
import pytest
import torch
from exported import STRICT, run
from toy_scalars import INPUTS, TIMES, named, rows, steady, steady_plate, warming, warming_plate

import lilan
from data_gen.simulators.results import BadResult, checked_result
from data_gen.simulators.steady import steady_result

pytestmark = pytest.mark.slow

X = rows(steady, 200)
TRUTH = np.column_stack(list(steady_plate(named(X)).values()))
RUNS = [warming_plate(dict(zip(INPUTS, row, strict=True)), TIMES) for row in X]
SERIES = np.array([np.column_stack([run["rise"], run["flux"]]) for run in RUNS])
FINAL = np.array([run["final"] for run in RUNS])


def fitted(problem, tmp_path_factory, *overrides):
    folder = tmp_path_factory.mktemp(problem.name)
    own = ["logger=csv", "data.runs=48", "data.audit=0", f"run_dir={folder / 'run'}", f"data_dir={folder}"]
    return lilan.fit(problem, [*own, *overrides])


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    return fitted(steady, tmp_path_factory)


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    return fitted(warming, tmp_path_factory, "baseline=gaussian_process")


@pytest.mark.parametrize(
    ("returned", "names", "shapes"),
    [
        (3, None, {"y": ()}),
        ((3.0, 4.0), None, {"y1": (), "y2": ()}),
        (np.array([3.0, 4.0]), ["a", "b"], {"a": (), "b": ()}),
        ({"a": [3.0], "u": np.full((2, 3), 4)}, None, {"a": (), "u": (2, 3)}),
        (pandas.Series({"a": 3, "b": 4}), None, {"a": (), "b": ()}),
        (namedtuple("Result", "a b")(3, 4), None, {"a": (), "b": ()}),
    ],
)
def test_a_steady_run_may_return_a_number_an_array_or_a_dict(returned, names, shapes):
    result = steady_result(returned, names)
    assert result.shapes == shapes
    assert result.states[0].tolist() == [3] + [4] * (result.states.shape[1] - 1)


def test_faulty_results_and_definitions_are_refused():
    with pytest.raises(BadResult, match="NaN or infinity for b"):
        steady_result({"a": 1, "b": np.nan}, None)
    with pytest.raises(BadResult, match="NaN or infinity for mass"):
        checked_result({"T": TIMES, "mass": np.inf}, TIMES, None)
    with pytest.raises(BadResult, match="give the Simulator no times"):
        checked_result({"mass": 1}, TIMES, None)
    with pytest.raises(BadResult, match="under signals"):
        checked_result({"T": TIMES, "mass": 1}, TIMES, None).under(TIMES, TIMES[:, None])
    with pytest.raises(lilan.InputError, match="Give the Simulator its times"):
        lilan.Simulator(warming_plate, INPUTS)
    with pytest.raises(lilan.InputError, match="For a steady simulator, leave them out"):
        lilan.Simulator(warming_plate, INPUTS, [0])


def test_a_steady_surrogate_has_no_time_axis(plate):
    found = plate.predict(X)
    assert (plate.times, plate.state_names, plate.metrics["steps"]) == (None, ["rise", "mass", "loss"], 2)
    assert np.all(np.abs(found - TRUTH).mean(axis=0) < 0.01 * TRUTH.std(axis=0))
    assert plate.error(X).shape == plate.out_of_range(X).shape == (len(X),)
    out = np.empty(found.shape, np.float32)
    assert plate.predict(named(X), out=out) is out
    data = plate.to_xarray(X)
    assert (dict(data.sizes), data.rise.units) == ({"run": len(X)}, "K")
    others = [out, plate.module(torch.tensor(X)).numpy(), pickle.loads(pickle.dumps(plate)).predict(X)]
    for other in (*others, np.column_stack(list(plate.scalars(X).values())), data.to_array().T):
        np.testing.assert_allclose(other, found, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(plate.predict(X[:2], tolerance=0, problem=steady), TRUTH[:2], rtol=1e-12)
    with pytest.warns(lilan.OutOfRangeWarning) as caught:
        plate.predict(9 * X)
    assert caught[0].filename == __file__
    for call in (plate.predict, plate.error, plate.plot):
        with pytest.raises(lilan.InputError, match="is steady"):
            call(X, [0.0])


def test_nothing_that_a_user_reads_of_a_steady_surrogate_speaks_of_time(plate):
    report = re.sub(r"<img.*?>|<style>.*?</style>", "", (plate.run_dir / "report.html").read_text(), flags=re.DOTALL)
    labels = [axes.get_xlabel() for inputs in (None, X[:5]) for axes in plate.plot(inputs).axes]
    assert {*INPUTS, "row"} <= set(labels)
    for text in (report, plate._repr_html_(), steady._repr_html_(), *labels, *plate.metrics):
        assert not re.findall(r"(?<!of the )\btime\b(?! to| for)|\d times (?!theirs)|trajector|front", text)
    assert not list(plate.run_dir.glob("*time*"))


def test_per_run_numbers_stand_apart_from_the_time_series(warm):
    assert warm.state_names == ["rise", "flux"]
    found, numbers = warm.predict(X), warm.scalars(X)
    assert np.all(np.abs(found - SERIES).mean(axis=(0, 1)) < 0.01 * SERIES.std(axis=(0, 1)))
    np.testing.assert_allclose(numbers["mass"], 20 * X[:, 1], rtol=2e-3)
    np.testing.assert_allclose(numbers["final"], FINAL, rtol=2e-2)
    data = warm.to_xarray(X, TIMES[3:6])
    assert (data.mass.dims, data.mass.units, data.time.values.tolist()) == (("run",), "kg", TIMES[3:6].tolist())
    np.testing.assert_allclose(data.final, numbers["final"], rtol=1e-6)
    np.testing.assert_allclose(data.flux, found[:, 3:6, 1], rtol=1e-5)
    np.testing.assert_allclose(warm.module(torch.tensor(X), torch.tensor(TIMES)), found, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(warm.module.scalars(torch.tensor(X))["final"], numbers["final"], rtol=1e-4)
    assert [axes.get_xlabel() for axes in warm.plot(X[:3]).axes] == ["time", "time", "row", "row"]


@pytest.mark.parametrize("as_dict", [True, False])
def test_fit_takes_per_run_numbers_beside_arrays(as_dict, quick):
    given = {"states": {"final": FINAL[:40], "rise": SERIES[:40, :, 0]}}
    if not as_dict:
        given = {"states": SERIES[:40, :, :1], "outputs": pandas.DataFrame({"final": FINAL[:40]})}
    surrogate = lilan.fit(**given, times=TIMES, inputs=X[:40], overrides=[*quick, "baseline=gaussian_process"])
    assert surrogate.predict(X[:3]).shape == (3, len(TIMES), 1)
    assert np.abs(surrogate.scalars(X, out_of_range="ignore")["final"] / FINAL - 1).mean() < 0.02


def test_fit_takes_a_frame_with_a_column_of_text(quick):
    frame = pandas.DataFrame({"time": X[:, 0], "metal": np.resize(["iron", "tin", "zinc"], len(X))})
    cost = (frame.time * frame.metal.map({"iron": 1, "tin": 3, "zinc": 2})).rename("cost")
    surrogate = lilan.fit(inputs=frame[:40], outputs=cost[:40], overrides=[*quick, "baseline=gaussian_process"])
    data = surrogate.to_xarray(frame, out_of_range="ignore")
    np.testing.assert_array_equal(data.time, frame.time)
    np.testing.assert_allclose(data.cost, cost, rtol=0.02)


def test_sensitivity_finds_the_only_input_of_the_mass(plate, warm):
    for surrogate in (plate, warm):
        found = lilan.sensitivity(surrogate, "mass", show_progress=False)
        assert found.times is None
        np.testing.assert_allclose(found.total, [0, 1, 0], atol=0.02)
    with pytest.raises(lilan.InputError, match="Leave out the times"):
        lilan.sensitivity(plate, "rise", times=[0.0])
    assert lilan.sensitivity(warm, "rise / final", times=[2.0, 4.0], show_progress=False).total[1].min() > 0.95


@pytest.mark.parametrize("is_checked", [False, True])
def test_infer_takes_measurements_without_times(plate, warm, is_checked):
    """The mass is 20 times the thickness, so its error of 1 kg gives the thickness a standard deviation of 0.05."""
    truth = {"power": 12.0, "thickness": 3.0, "h": 20.0}
    of_plate = {"quantity": ["mass", "rise"], "value": [60, steady_plate(truth)["rise"]], "sigma": [1, 0.01]}
    of_warm = of_plate | {"time": [np.nan, 10], "value": [60, warming_plate(truth, TIMES)["final"]]}
    for surrogate, table, problem in ((plate, of_plate, steady), (warm, of_warm, warming)):
        problem = problem if is_checked else None
        posterior = lilan.infer(surrogate, table, fixed={"h": 20}, problem=problem, show_progress=False)
        np.testing.assert_allclose(posterior.samples.mean(axis=0), [12, 3], rtol=0.015)
        np.testing.assert_allclose(posterior.samples[:, 1].std(), 0.05, rtol=0.2)


def test_evaluate_scores_an_imported_table(plate, cli):
    pandas.DataFrame(named(X) | steady_plate(named(X))).to_csv("fresh.csv", index=False)
    cli("import", "fresh.csv", "-o", "fresh.h5", "--input-columns", ",".join(INPUTS))
    printed = cli("evaluate", plate.run_dir, "fresh.h5", "-o", "scores")
    expected = np.sqrt(np.mean((plate.predict(X) - TRUTH)[:, 0] ** 2))
    assert float(re.search(r"rms_error/rise: (\S+)", printed)[1]) == pytest.approx(expected, rel=0.02)
    assert "Predicted against true" in Path("scores/report.html").read_text()


def test_intervals_hold_steady_outputs_and_per_run_numbers(plate, warm):
    low, high = plate.interval(X)
    assert low.shape == TRUTH.shape
    assert np.mean((low <= TRUTH) & (high >= TRUTH), axis=0)[[0, 2]].min() > 0.85
    assert np.all(np.median(high - low, axis=0) < 0.1 * TRUTH.std(axis=0))
    np.testing.assert_array_equal(plate.to_xarray(X, level=0.95).loss_high, high[:, 2])
    assert warm.interval(X)[0].shape == SERIES.shape
    numbers, data = warm.scalars(X, level=0.9), warm.to_xarray(X, level=0.9)
    assert np.mean((numbers["final_low"] <= FINAL) & (numbers["final_high"] >= FINAL)) > 0.8
    assert (data.final_low.dims, data.flux_low.dims) == (("run",), ("run", "time"))
    np.testing.assert_allclose(data.final_low, numbers["final_low"], rtol=1e-5)


def test_the_predict_command_writes_no_time_for_them(plate, warm, cli, refused):
    inputs = X[:5]
    pandas.DataFrame(named(inputs)).to_csv("in.csv", index=False)
    for name, surrogate in (("plate", plate), ("warm", warm)):
        for suffix in ("csv", "npz", "h5"):
            cli("predict", surrogate.run_dir, "in.csv", "-o", f"{name}.{suffix}", "--error", "--interval")
    table, numbers = pandas.read_csv("plate.csv"), warm.scalars(inputs, level=0.95)
    assert list(table)[:5] == ["run", "rise", "mass", "loss", "error_bound"]
    np.testing.assert_allclose(table.iloc[:, 1:4], plate.predict(inputs), rtol=1e-9)
    for name in ("final", "final_high"):
        np.testing.assert_allclose(pandas.read_csv("warm.csv")[name], numbers[name].repeat(len(TIMES)), rtol=1e-5)
    for read, suffix in ((np.load, "npz"), (h5py.File, "h5")):
        with read(f"plate.{suffix}") as of_plate, read(f"warm.{suffix}") as of_warm:
            assert "times" not in of_plate
            np.testing.assert_allclose(of_plate["outputs"], plate.predict(inputs))
            np.testing.assert_allclose(of_plate["error_bound"], plate.error(inputs))
            np.testing.assert_allclose(of_warm["high"], warm.interval(inputs)[1], rtol=1e-5)
            np.testing.assert_allclose(of_warm["scalars_low"][:, 1], numbers["final_low"], rtol=1e-5)
    assert "is steady" in refused("predict", plate.run_dir, "in.csv", "-o", "out.csv", "--times", "0")


def exported(surrogate, cli, name):
    """Export a surrogate to C and ONNX, and return a caller of its C functions and the ONNX session."""
    cli("export", surrogate.run_dir, "-o", name)
    cli("export", surrogate.run_dir, "-o", name, "--format", "onnx")
    run("cc", *STRICT, "-O0", "-shared", "-fPIC", f"{name}/surrogate.c", "-lm", "-o", f"{name}.so")
    run("gfortran", "-std=f2008", "-Wall", "-Werror", "-c", f"{name}/surrogate.f90")
    library = ctypes.CDLL(f"./{name}.so")
    kinds = {int: ctypes.c_size_t, float: ctypes.c_double, np.ndarray: lambda array: array.ctypes}

    def call(function, *arguments):
        return getattr(library, f"lilan_{function}")(*(kinds[type(one)](one) for one in arguments))

    return call, onnxruntime.InferenceSession(f"{name}/surrogate.onnx", providers=["CPUExecutionProvider"])


def test_a_steady_export_takes_no_times(plate, cli):
    (call, session), found, bounds = exported(plate, cli, "plate"), np.empty((3, *TRUTH.shape)), np.empty(len(X))
    assert call("interval", X, len(X), 0.9, *found) == call("predict_checked", X, len(X), found[0], bounds) == 0
    np.testing.assert_allclose(found, [plate.predict(X), *plate.interval(X, level=0.9)], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(bounds, plate.error(X), rtol=1e-3)
    np.testing.assert_allclose(session.run(["outputs"], {"inputs": X})[0], found[0], rtol=1e-4, atol=1e-4)
    assert call("predict", X * 9, len(X), found[0]) == 1
    assert "time" not in Path("plate/surrogate.h").read_text().lower()


def test_an_export_gives_per_run_numbers_by_a_call_of_their_own(warm, cli):
    call, session = exported(warm, cli, "warm")
    times = np.random.default_rng(0).uniform(0, 10, (len(X), 300))  # They fill the buffer several times.
    series, numbers, expected = np.empty((3, *times.shape, 2)), np.empty((3, len(X), 2)), warm.scalars(X, level=0.9)
    assert call("interval_each", X, len(X), times, 300, 0.9, *series) == 0
    np.testing.assert_allclose(series, [warm.predict(X, times), *warm.interval(X, times, 0.9)], rtol=1e-4, atol=1e-4)
    assert call("scalars_interval", X, len(X), 0.9, *numbers) == call("scalars", X, len(X), numbers[0]) == 0
    np.testing.assert_allclose(np.hstack(numbers), np.column_stack(list(expected.values())), rtol=1e-4)
    states, scalars = session.run(["states", "scalars"], {"inputs": X, "times": times[0]})
    assert call("predict", X, len(X), times[0], 300, series[0]) == 0
    np.testing.assert_allclose(states, series[0], rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(scalars, numbers[0], rtol=1e-4)
    assert call("scalars_interval", X, len(X), 2.0, *numbers) == 32

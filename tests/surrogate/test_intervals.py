"""Prediction intervals: their coverage of independent truth, their limits, and where they are shown."""

import csv
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import FIXTURES, REPORT, python
from toy_signals import exchange, exchange_solution, histories
from toy_simulators import FAILS_FROM, SPEEDS, TIMES, battery, duration, outputs
from toys import chain, chain_solution

import lilan
from data_gen.base.errors import InputError
from data_gen.sets.sampling import towards_faces
from lilan.saved.file import Metadata, read_surrogate, write_surrogate
from lilan.scaling.intervals import gaps_of
from lilan.validation.band_fit import BandErrors, CalibrationRuns, fit_band
from lilan.validation.intervals import weights_towards

ROWS = np.random.default_rng(5).uniform([1, 1], [2, 3], (400, 2))


def covered(limits, truth):
    """The fraction of each state's values, of those that have both limits and a truth, within the limits."""
    low, high = limits
    return ((low <= truth) & (truth <= high)).sum(axis=(0, 1)) / (~np.isnan(low + truth)).sum(axis=(0, 1))


@pytest.fixture(scope="module")
def network(tmp_path_factory, quick):
    sizes = ["hparams.steps=300", "data.calibration=200"]
    return lilan.fit(chain, [*quick, REPORT, *sizes, f"run_dir={tmp_path_factory.mktemp('network')}"])


def test_a_band_finds_how_the_error_depends_on_the_input_the_time_and_the_state():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 20)
    features, states = rng.uniform(-1, 1, (400, 2)), 10 ** rng.uniform(-6, 0, (400, 20))
    sigmas = states * (0.1 + times) * np.exp(features[:, :1]) / 100
    errors = np.abs(sigmas * rng.standard_normal(sigmas.shape))
    observed = BandErrors(np.arange(400).repeat(20), np.tile(times, 400), states.ravel(), errors.ravel(), 1, True)
    band = fit_band(observed, CalibrationRuns(features, np.arange(400), np.ones(400)), times)
    scales = band.scales(features, *gaps_of(times, times), states[:, :, None])[:, :, 0]
    for level, in_sigmas in ((0.5, 0.674), (0.85, 1.44), (0.95, 1.96)):
        ratios = band.quantile(level) * scales / (in_sigmas * sigmas)
        assert np.median(ratios) == pytest.approx(1, abs=0.06)
        assert 0.7 < np.quantile(ratios, 0.05) < np.quantile(ratios, 0.95) < 1.4


def test_exact_values_do_not_narrow_or_widen_the_others():
    rng, times = np.random.default_rng(0), np.arange(10.0)
    states = rng.uniform(-1, 3, (100, 10)).clip(0) * (times > 0)
    errors = np.abs(rng.standard_normal(states.shape)) * (states > 0)
    observed = BandErrors(np.arange(100).repeat(10), np.tile(times, 100), states.ravel(), errors.ravel(), 1, True)
    band = fit_band(observed, CalibrationRuns(np.empty((100, 0)), np.arange(100), np.ones(100)), times)
    widths = band.quantile(0.95) * band.scales(np.empty((100, 0)), *gaps_of(times, times), states[:, :, None])[:, :, 0]
    assert 1.2 < np.median(widths[states > 0]) < widths.max() < 4
    assert widths[:, 0].max() < 0.3


def test_runs_that_crowd_towards_the_faces_are_weighted_like_even_ones():
    even = np.random.default_rng(0).random((4000, 3))
    crowded, usual = 2 * towards_faces(even) - 1, 2 * even - 1
    is_near_a_face = np.abs(crowded).max(axis=1) > 0.9
    assert is_near_a_face.mean() > 0.43
    assert np.average(is_near_a_face, weights=weights_towards(crowded, usual)) == pytest.approx(1 - 0.9**3, abs=0.04)
    assert np.all(weights_towards(usual / 2, usual) == 1)


def test_a_network_covers_each_state_at_each_level(network):
    truth, predicted = chain_solution(ROWS, network.times), network.predict(ROWS)
    for level, slack in ((0.6, 0.1), (0.95, 0.035)):
        np.testing.assert_allclose(covered(network.interval(ROWS, level=level), truth), level, atol=slack)
    low, high = network.interval(ROWS)
    assert np.all((low >= 0) & (low <= predicted) & (predicted <= high))
    errors, half_widths = np.abs(predicted - truth).reshape(-1, 3), (high - predicted).reshape(-1, 3)
    assert np.all(np.median(half_widths, axis=0) < 1.5 * np.quantile(errors, 0.95, axis=0))
    for error, width in zip(errors.T, half_widths.T, strict=True):
        assert error[width > np.quantile(width, 0.8)].mean() > 2 * error[width < np.quantile(width, 0.2)].mean()
    assert all(0.85 < network.metrics[f"test/interval_coverage/{name}"] <= 1 for name in "ABC")
    assert "95 % interval, median" in (network.run_dir / "report.html").read_text()


def test_a_polynomial_is_covered_between_its_times_too(quick):
    surrogate = lilan.fit(chain, [*quick, "baseline=polynomial", "data.calibration=200"])
    for times in (surrogate.times, np.append(0, np.sort(np.random.default_rng(0).uniform(0, 4, 60)))):
        # The polynomial is as accurate as its data, so the truth is the solver's, and not the exact solution.
        assert covered(surrogate.interval(ROWS, times), chain.solve(ROWS, times)).min() > 0.9
    assert np.median(np.subtract(*surrogate.interval(ROWS)[::-1])) < 1e-5


def test_few_runs_that_end_early_with_a_field_and_a_choice(quick):
    surrogate, rng = lilan.fit(battery, [*quick, "baseline=gaussian_process", "data.runs=64"]), np.random.default_rng(0)
    kinds = list(rng.choice(list(SPEEDS), 200))
    rows = {"k": rng.uniform(0.4, 1, 200), "kind": kinds, "b": rng.uniform(1, FAILS_FROM - 0.1, 200), "fixed": 3}
    truth = np.full((200, len(TIMES), 36), np.nan)
    for row, (k, kind, b) in enumerate(zip(rows["k"], kinds, rows["b"], strict=True)):
        run = outputs({"k": k, "kind": kind, "b": b}, TIMES[duration(k, kind) >= TIMES])
        truth[row, : len(run["charge"])] = np.column_stack([run["charge"], run["heat"].reshape(-1, 35)])
    limits = surrogate.interval(rows)
    assert np.array_equal(np.isnan(limits[0]), np.isnan(surrogate.predict(rows, out_of_range="ignore")))
    fractions = covered(limits, truth)
    # The charge errs as the network for the runs' ends does, and that differs by chance from the folds' networks.
    assert 0.8 < fractions[0] < 0.998
    assert 0.88 < fractions[1:].mean() < 0.998


def test_histories_are_covered_from_any_first_time(quick):
    surrogate = lilan.fit(exchange, [*quick, "hparams.steps=150", "data.val=100"])
    inputs, times, u = histories(200)
    limits = surrogate.interval(inputs, times, signals={"u": u})
    assert covered(limits, exchange_solution(inputs, times, u)).min() > 0.88
    np.testing.assert_allclose(surrogate.interval(inputs, times + 100, signals={"u": u}), limits, rtol=1e-3, atol=1e-5)
    u[0, 20:] = 9
    high = surrogate.interval(inputs[:2], times[:2], signals={"u": u[:2]})[1]
    assert np.array_equal(
        np.isinf(high[:, :, 0]), np.isinf(surrogate.error(inputs[:2], times[:2], signals={"u": u[:2]}))
    )
    assert np.isinf(high[0, 21:]).all()
    assert np.isfinite(high[0, 0]).all()


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_only_the_points_out_of_range_are_unlimited(network, backend):
    low, high = network.interval([[1.5, 2], [9, 2], [1.2, 2]], [1, 50], backend=backend)
    assert np.array_equal(np.isposinf(high).all(axis=2), [[False, True], [True, True], [False, True]])
    assert np.array_equal(np.isneginf(low), np.isposinf(high))
    assert network.interval(ROWS[:0], backend=backend)[0].shape == (0, 17, 3)


def test_bad_levels_and_older_files_are_refused(network):
    for level in (95, 1.0, 0, np.nan, "0.9", None):
        with pytest.raises(InputError, match="a probability between 0 and 1"):
            network.interval(ROWS, level=level)
    with pytest.warns(UserWarning, match=r"99\.99 % interval is only a rough guide.*needs 10000"):
        assert np.all(network.interval(ROWS, level=0.9999)[1] >= network.interval(ROWS)[1])
    older = lilan.load(FIXTURES / "v2" / "knots.safetensors")
    with pytest.raises(InputError, match=r"no intervals.*Train it again"):
        older.interval(np.ones((1, len(older.input_names))))
    assert not older.plot().axes[0].collections


def test_a_file_whose_bands_do_not_fit_is_refused(network):
    metadata, weights = read_surrogate(network.run_dir, Metadata)
    first, *others = metadata.intervals.bands
    for bands in (others, [first.model_copy(update={"time_factors": [1.0]}), *others]):
        broken = metadata.intervals.model_copy(update={"bands": bands})
        write_surrogate(Path("broken.safetensors"), metadata.model_copy(update={"intervals": broken}), weights)
        with pytest.raises(InputError, match=r"corrupt.*intervals"):
            lilan.load("broken.safetensors")


def test_an_interval_needs_no_torch(network):
    code = f"import sys, lilan; lilan.load({str(network.run_dir)!r}).interval([1.5, 2]); print('torch' in sys.modules)"
    assert "False" in python(code).stdout


def test_plots_and_data_sets_show_it(network):
    low, high = network.interval(ROWS[:2], level=0.9)
    shaded = network.plot(ROWS[:2], level=0.9).axes[1].collections[1].get_paths()[0].vertices[:, 1]
    assert set(shaded) == {*low[1, :, 1], *high[1, :, 1]}
    assert not network.plot(ROWS[:2], level=None).axes[1].collections
    assert list(network.to_xarray(ROWS[:2]).data_vars) == ["A", "B", "C"]
    dataset = network.to_xarray(ROWS[:2], level=0.9)
    assert np.array_equal([dataset["B_low"], dataset["B_high"]], [low[:, :, 1], high[:, :, 1]])
    with warnings.catch_warnings(action="ignore"):
        solved = network.to_xarray([[1.5, 2], [9, 2]], level=0.9, out_of_range="solve", problem=chain)
    assert np.array_equal(solved["C_low"][1], solved["C_high"][1])
    assert solved["C_low"][0, -1] < solved["C_high"][0, -1]


def test_the_command_adds_the_limits_after_its_other_columns(network, cli, refused):
    Path("rows.csv").write_text("k,a\n1.5,2\n1.25,2.5\n")
    rows = [[1.5, 2], [1.25, 2.5]]
    expected = dict(zip(("low", "high"), network.interval(rows, level=0.8), strict=True))
    expected |= {"states": network.predict(rows), "error_bound": network.error(rows)}
    for name in ("out.csv", "out.npz", "out.h5"):
        cli("predict", network.run_dir, "rows.csv", "-o", name, "--error", "--interval", "0.8")
    with np.load("out.npz") as archive, h5py.File("out.h5") as file:
        assert archive["level"] == file.attrs["level"] == 0.8
        for name, values in expected.items():
            np.testing.assert_allclose([archive[name], file[name]], [values, values], rtol=1e-6)
    header, *lines = csv.reader(Path("out.csv").read_text().splitlines())
    assert " ".join(header) == "trajectory time A B C error_bound A_low B_low C_low A_high B_high C_high"
    np.testing.assert_allclose(np.array(lines, float)[:, -3:], expected["high"].reshape(-1, 3), rtol=1e-6)
    assert "between 0 and 1" in refused("predict", network.run_dir, "rows.csv", "-o", "more.csv", "--interval", "95")

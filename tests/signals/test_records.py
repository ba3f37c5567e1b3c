"""Measured records: their import, their windows, the free run that scores them, and estimated starting states."""

import logging
from datetime import datetime, timedelta

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

import lilan
from data_gen.importers.memory import store_arrays
from data_gen.importers.overlap import window_places
from data_gen.sets.dataset import RECORD, DataSet
from data_gen.sets.records import read_stretches
from data_gen.signals.linear import feed_through_gain, fit_linear_model
from lilan.cli.main import main
from lilan.jobs.record_arrays import padded_records
from lilan.nets.architecture import DRIVEN, Architecture
from lilan.nets.driven_lilan import Network
from lilan.nets.ensemble import joined_networks
from lilan.training.signals.windows import LEAD_STEPS, Windows

pytestmark = pytest.mark.slow

NOISE = 0.02
QUIET = ["trainer.threads=1", "logger=csv"]
SMALL = ["hparams.width=12", "hparams.latent=8", "hparams.layers=2", "hparams.batch_size=4"]


def record(count, seed=0, direct=0.0):
    """Return the times, the signal, the noisy output and the true one of a lag with a saturating sensor."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, count // 4 + 50), 4)
    true = (5 + np.tanh(3 * lfilter([0, 0.1], [1, -0.9], u)) + direct * u)[-count:]
    return 0.5 * np.arange(count), u[-count:], true + NOISE * rng.normal(size=count), true


def stored(folder, y, t, u, inputs=None, **options):
    return DataSet(store_arrays(y, t, inputs, None, None, folder, {"u": u}, **options))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def fitted(folder, overrides, **arrays):
    return lilan.fit(overrides=[f"data_dir={folder}", f"run_dir={folder}/run", *QUIET, *overrides], **arrays)


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    """The folder and the surrogate of a log with time stamps, a gap, empty cells and a direct feed-through."""
    folder = tmp_path_factory.mktemp("record")
    t, u, y, _ = record(5000, direct=0.3)
    y[np.random.default_rng(1).random(len(y)) < 0.05] = np.nan
    write_log(folder / "log.csv", *(np.delete(array, slice(1500, 1600)) for array in (t, u, y)))
    assert not main(["import", str(folder / "log.csv"), "--signals", "u", "-o", str(folder / "log.h5")])
    return folder, fitted(folder, [*SMALL, "hparams.steps=500"], problem=folder / "log.h5")


def write_log(path, t, u, y):
    start = datetime(2026, 3, 1, 23, 50)
    cells = ("" if np.isnan(value) else value for value in y)
    rows = (f"{start + timedelta(seconds=time)},{drive},{cell}" for time, drive, cell in zip(t, u, cells, strict=True))
    path.write_text("\n".join(["timestamp,u,level [V]", *rows]))


def test_a_record_is_split_in_time_and_broken_at_its_gaps(tmp_path):
    t, u, y, _ = record(1000)
    u[400:420], u[50], y[100:103] = np.nan, np.nan, np.nan
    first, second = read_stretches(stored(tmp_path, y[None], t, u[None]))
    assert (first.counts, second.counts) == ((399, 0, 0), (335, 98, 147))
    np.testing.assert_array_equal(first.states[:, 0], np.delete(y[:400], 50))
    np.testing.assert_array_equal(second.times[second.rows_of("test")], t[-147:])


def test_lists_of_several_lengths_are_each_split_in_time(tmp_path):
    times, signals, states, _ = zip(*(record(count, count) for count in (200, 400, 100, 300)), strict=True)
    y, t, u = padded_records(states, times, {"u": signals})
    stretches = read_stretches(stored(tmp_path, y, t, u["u"], np.arange(4.0), record=True))
    assert [one.counts[2] for one in stretches] == [30, 60, 15, 45]
    assert [one.inputs.tolist() for one in stretches] == [[0], [1], [2], [3]]
    with pytest.raises(lilan.InputError, match="one array for each record"):
        lilan.fit(states=states[:3], times=times, signals={"u": signals})


def test_a_short_record_is_refused_with_the_length_that_it_needs(tmp_path):
    t, u, y, _ = record(120)
    with pytest.raises(lilan.InputError, match="has 120 samples, and needs at least 256"):
        stored(tmp_path, y[None], t, u[None])


def test_overlapping_windows_are_joined_in_any_order(tmp_path, caplog):
    t, u, y, _ = record(1000)
    order = np.random.default_rng(0).permutation(46)
    signals, states = (sliding_window_view(one, 100)[::20][order] for one in (u, y))
    with caplog.at_level(logging.WARNING, "lilan"):
        (whole,) = read_stretches(stored(tmp_path, states, t[:100], signals, record=True))
    assert "overlapping windows" in caplog.text
    np.testing.assert_array_equal(np.column_stack([whole.times, whole.signals, whole.states]).T, [t, u, y])

    data = stored(tmp_path, states, t[:100], signals)  # By default they stay runs, whose first values are inputs.
    assert len(data.header.input_names) == 1
    train, val, test = (set(data.read(split).states.ravel()) for split in ("train", "val", "test"))
    assert RECORD not in data.header.origin
    assert not (train & val or val & test or train & test)
    assert y[-1] in test

    with caplog.at_level(logging.WARNING, "lilan"):
        stored(tmp_path, sliding_window_view(y, 100)[:40], t[:100], sliding_window_view(u, 100)[:40])
    assert "too few to split in time" in caplog.text


def test_runs_that_share_a_rest_or_a_beginning_are_no_windows():
    runs = np.random.default_rng(0).normal(size=(20, 40, 2))
    runs[:, :10], runs[:, -10:], runs[:, 10:20] = 0, 0, runs[0, 10:20]
    assert window_places(runs.reshape(-1, 2), np.full(20, 40)) is None


def test_a_window_scores_only_its_split_and_its_lead_in_keeps_the_integral(tmp_path):
    t, u, y, _ = record(1000)
    windows = Windows(read_stretches(stored(tmp_path, y[None], t, u[None])), burn_in=20, memory=None)
    cut = windows.random(windows.spans(["train"]), 200, 60, np.random.default_rng(0))
    assert set(cut.states[~np.isnan(cut.states)]) == set(y[:750])
    areas = (cut.signals[:, :-1, 0] * np.diff(cut.times))[:, :LEAD_STEPS].sum(axis=1)
    np.testing.assert_allclose(areas, [0.5 * u[t < time].sum() for time in cut.times[:, LEAD_STEPS]], atol=1e-9)


def test_the_linear_model_finds_a_noisy_resonator():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(3000, 1))
    true = 2 + lfilter([0, 0.4], [1, -1.46, 0.934], u[:, 0])
    series = [(u[:2000], true[:2000] + 0.3 * rng.normal(size=2000))]
    model = fit_linear_model(series, 50)
    assert rms(model.free_run(u[2000:], true[2000:2050]) - true[2000:]) < 0.03
    assert model.settling(1000) == pytest.approx(np.log(2e-3) / np.log(0.934**0.5), rel=0.15)
    assert 50 < model.memory(series, 50) < 120
    drifting = [(u, u[:, 0] + 0.02 * u.cumsum() + 0.01 * rng.normal(size=3000))]
    assert fit_linear_model(drifting, 50).memory(drifting, 50) is None
    assert feed_through_gain(series) < 0.02 < 0.5 < feed_through_gain([(u, true + u[:, 0])])


@pytest.mark.parametrize("modes", [[], [(0.0, 1.0), (0.5, 2.0)]])
def test_a_joined_network_gives_the_mean_of_its_members(modes):
    sizes = {"n_features": 2, "n_signals": 1, "n_outputs": 2, "width": 5, "latent": 6, "layers": 2, "rate_width": 4}
    size = Architecture(method=DRIVEN, initial_modes=modes, linear_paths=bool(modes), **sizes)
    torch.manual_seed(0)
    members, drive, steps = [Network(size) for _ in range(3)], torch.randn(2, 7, 3), torch.rand(2, 7)

    def outputs(network):
        latents = network(network.start(drive[None, :, 0, :2])[0], drive, steps)
        return network.decoder(torch.cat([drive, latents], dim=2).flatten(0, 1)[None])

    with torch.no_grad():
        for parameter in (parameter for one in members for parameter in one.parameters()):
            parameter += 0.2 * torch.randn_like(parameter)
        weights = [{name: value.numpy() for name, value in one.state_dict().items()} for one in members]
        whole, joined = joined_networks(size, weights)
        network = Network(whole)
        network.load_state_dict({name: torch.from_numpy(value) for name, value in joined.items()})
        torch.testing.assert_close(outputs(network), sum(map(outputs, members)) / 3, atol=1e-5, rtol=1e-5)


def test_the_reported_error_is_that_of_a_new_record(logged):
    _, surrogate = logged
    t, u, y, true = record(2000, seed=5, direct=0.3)
    predicted = surrogate.predict(None, t, signals={"u": u}, observed=y[:50], out_of_range="ignore")[0, :, 0]
    reported, linear = (surrogate.metrics[f"{name}/rms_error/level [V]"] for name in ("test", "linear"))
    assert 0.7 < reported / rms(predicted[50:] - y[50:]) < 1.4
    assert reported < 0.6 * linear
    assert rms(predicted - true) < 1.5 * NOISE  # The feed-through alone would leave five times the noise.
    low, high = surrogate.interval(None, t, signals={"u": u}, observed=y[:50])
    assert 0.88 < np.mean((low[0, :, 0] <= y) & (y <= high[0, :, 0])) < 0.995


def test_observed_states_set_the_start(logged):
    _, surrogate = logged
    t, u, y, true = record(2000, seed=6, direct=0.3)
    signals, states, truth = (one.reshape(-1, 100)[:, :20] for one in (u, y, true))
    call = {"times": t[:20], "signals": {"u": signals}}
    observed = states[:, :6, None].copy()
    observed[:, 2] = np.nan
    estimated = surrogate.predict(**call, observed=observed, out_of_range="ignore")[:, :, 0]
    with pytest.warns(UserWarning, match="observed="):
        guessed = surrogate.predict(**call)[:, :, 0]
    assert rms((estimated - truth)[:, 6:]) < 0.25 * rms((guessed - truth)[:, 6:])
    assert np.isinf(surrogate.error(**call)).all()
    by_torch = surrogate.predict(**call, observed=observed, out_of_range="ignore", backend="torch")[:, :, 0]
    np.testing.assert_allclose(by_torch, estimated, atol=5e-3)
    for wrong in (states[:3, :6, None], np.ones((21, 1)), np.ones((6, 2)), np.full(6, np.nan)):
        with pytest.raises(lilan.InputError, match="observed"):
            surrogate.predict(**call, observed=wrong)


def test_an_impossible_observation_and_a_gap_are_warned_of(logged):
    surrogate, (t, u, y, _) = logged[1], record(200, direct=0.3)
    with pytest.warns(UserWarning, match="no starting state explains the observed .* = -999"):
        errors = surrogate.error(None, t, signals={"u": u}, observed=np.where(np.arange(50) == 20, -999, y[:50]))
    assert np.isinf(errors[0, :10]).all()
    with pytest.warns(UserWarning, match="If it is a gap in a log"):
        surrogate.predict(None, t + 9 * (t > t[99]), signals={"u": u}, observed=y[:50])


def test_a_stream_goes_on_from_the_observed_states(logged):
    _, surrogate = logged
    t, u, y, _ = record(70, seed=7, direct=0.3)
    expected = surrogate.predict(None, t, signals={"u": u}, observed=y[:50], out_of_range="ignore")[0]
    stream = surrogate.start(None, times=t[:50], signals={"u": u[:50]}, observed=y[:50], out_of_range="ignore")
    found = [stream.advance(0.5, {"u": u[k]}, next_signals={"u": u[k + 1]})[0] for k in range(49, 69)]
    np.testing.assert_allclose(found, expected[50:], atol=1e-4)
    np.testing.assert_allclose(stream.advance(0, {"u": u[-1]})[0], expected[-1], atol=1e-4)
    module = surrogate.module(torch.empty(1, 0), torch.tensor(t), {"u": u})[0].detach()
    np.testing.assert_allclose(
        module, surrogate.predict(None, t, signals={"u": u}, out_of_range="ignore")[0], atol=1e-4
    )


def test_the_commands_take_a_log_with_time_stamps(logged):
    folder, surrogate = logged
    t, u, y, _ = record(200, seed=8, direct=0.3)
    y[3], y[50:] = np.nan, np.nan
    write_log(folder / "new.csv", t, u, y)
    run, output = str(folder / "run"), folder / "states.npz"
    assert not main(["predict", run, str(folder / "new.csv"), "--observed", "50", "-o", str(output)])
    expected = surrogate.predict(None, t, signals={"u": u}, observed=y[:50], out_of_range="ignore")
    np.testing.assert_allclose(np.load(output)["states"], expected, atol=1e-6)
    assert not main(["evaluate", run, str(folder / "log.h5"), "-o", str(folder / "scores")])
    reported = surrogate.metrics["test/rms_error/level [V]"]
    assert str(reported)[:7] in (folder / "scores/metrics.json").read_text()
    assert "A linear model has" in (folder / "run/report.html").read_text()


def test_a_short_record_is_learnt_whole_and_tested_by_a_twin(tmp_path):
    t, u, y, _ = record(600)
    surrogate = fitted(tmp_path, ["hparams.steps=200", "hparams.latent=24"], states=y[None], times=t, signals={"u": u})
    t, u, y, _ = record(2000, seed=5)
    predicted = surrogate.predict(None, t, signals={"u": u}, observed=y[:50], out_of_range="ignore")[0, :, 0]
    assert 0.5 < surrogate.metrics["test/rms_error/x0"] / rms(predicted[50:] - y[50:]) < 2
    assert surrogate.metrics["test/rms_error/x0"] < 0.7 * surrogate.metrics["linear/rms_error/x0"]
    assert surrogate.metrics["record/scored_samples"] == 150
    estimates = surrogate.error(None, t, signals={"u": u}, observed=y[:50])[0]
    assert np.isfinite(estimates).mean() > 0.5
    assert np.mean(np.abs(predicted / y - 1) <= estimates) > 0.8


def exchange(t, y, p):
    flow = p["light"] * y[0] - y[1]
    return [-flow, flow]


def test_an_equation_starts_from_equilibrium_or_from_observed_states(tmp_path):
    problem = lilan.ODEProblem(exchange, [1, 0], times=np.linspace(0, 6, 25), signals={"light": (0.2, 2)})
    surrogate = fitted(tmp_path, ["hparams=smoke", "hparams.steps=600"], problem=problem)
    light, times = np.array([0.4, 1.5]), np.linspace(0, 2, 9)
    steady = np.column_stack([1 / (1 + light), light / (1 + light)])
    held = surrogate.predict(None, times, signals={"light": light[:, None] + 0 * times}, equilibrium=True)
    np.testing.assert_allclose(held, steady[:, None].repeat(9, axis=1), atol=0.02)
    stream = surrogate.start(signals={"light": light}, equilibrium=True)
    np.testing.assert_allclose(stream.advance(0, {"light": light}), held[:, 0], atol=1e-5)

    second = 0.2 + 0.3 * np.exp(-1.25 * times)  # This solves the equation from one half, under a light of 0.25.
    truth = np.column_stack([1 - second, second])
    predicted = surrogate.predict(None, times, signals={"light": 0.25}, observed=truth[:3], out_of_range="ignore")
    np.testing.assert_allclose(predicted[0], truth, atol=0.03)
    with pytest.raises(lilan.InputError, match="solver starts only"):
        surrogate.predict(None, times, signals={"light": 1}, equilibrium=True, out_of_range="solve")


def test_a_short_record_resumes_and_is_reported(tmp_path):
    t, u, y, _ = record(400)
    arrays = {"states": y[None], "times": t, "signals": {"u": u}}
    first = fitted(tmp_path, ["hparams=smoke", "hparams.steps=20"], **arrays)
    longer = fitted(tmp_path, ["hparams=smoke", "hparams.steps=100", "resume=true"], **arrays)
    assert longer.metrics["steps"] == 100
    assert longer.metrics["test/rms_error/x0"] < first.metrics["test/rms_error/x0"]
    assert "A linear model has" in (tmp_path / "run/report.html").read_text()

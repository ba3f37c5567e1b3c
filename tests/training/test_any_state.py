"""States that change sign, or lie far from zero, are learnt and judged as well as positive ones."""

import numpy as np
import pytest
import torch
from helpers import REPORT, training
from scipy.signal import lfilter

import lilan
from data_gen.importers.memory import store_arrays
from data_gen.sets.dataset import Header, Trajectories
from lilan.evaluation.case_plots import curve_errors
from lilan.evaluation.metrics import Case
from lilan.scaling.choose import ScalingChoices, choose_scaling
from lilan.scaling.state_measures import measured_errors, point_errors

TIMES = np.linspace(0, 5, 24)
UNTESTED = ["test=false", "data.folds=null"]


def rates(count, seed=0):
    return np.random.default_rng(seed).uniform(0.8, 1.2, (count, 1))


def wave(inputs, times=TIMES):
    return np.sin(inputs * times + 0.3)


def scaling_of(*states):
    states, names = np.stack(states, axis=2), [f"x{index}" for index in range(len(states))]
    runs = Trajectories(rates(len(states)), np.tile(TIMES, (len(states), 1)), states)
    header = Header(times=TIMES, input_names=["k"], state_names=names)
    return choose_scaling(header, runs.inputs, runs, (0, 5), ScalingChoices())


def test_each_state_gets_the_measure_that_suits_it():
    k = rates(40)
    cases = [
        (wave(k), True),
        (300 + wave(k), True),
        (-1e5 + 0.01 * wave(2 * k), True),
        (2 + wave(k), False),
        (np.exp(-3 * k * TIMES) - 1e-6, False),  # Its negative values are a solver's noise.
        (7 + 1e-14 * wave(k), False),
        ((1 + 3e-7 * wave(k)).astype(np.float32).astype(float), False),
    ]
    scaling = scaling_of(*(states for states, _ in cases))
    assert [measure.is_absolute for measure in scaling.measures] == [expected for _, expected in cases]
    # Beside an offset alone, a state that reaches zero has no norm to be relative to. One that decays keeps its own.
    assert scaling_of(300 + wave(k), wave(k).clip(0)).measures[1].is_absolute
    assert not scaling_of(300 + wave(k), np.exp(-3 * k * TIMES)).measures[1].is_absolute


def test_errors_in_those_measures():
    truth = np.stack([wave(rates(40)), 2 + wave(rates(40))], axis=2)
    scaling, spread = scaling_of(*np.moveaxis(truth, 2, 0)), truth[..., 0].std()
    errors = measured_errors(scaling, truth + 0.01, truth)
    np.testing.assert_allclose(errors[..., 0], 0.01 / spread)
    np.testing.assert_allclose(errors[..., 1], 0.01 / (truth[..., 1] + 1e-3 * truth[..., 1].max()))
    found = point_errors(truth + np.array([0.01, 0.03]), truth, np.array([spread, 0]), np.arange(2))
    np.testing.assert_allclose(found, np.maximum(0.01 / spread, 0.03 / truth[..., 1]))
    earlier = measured_errors(scaling.model_copy(update={"measures": []}), truth + 0.01, truth)
    np.testing.assert_allclose(earlier, 0.01 / (np.abs(truth) + 1e-3 * np.abs(truth).max(axis=(0, 1))))


def test_a_state_that_decays_to_nothing_has_a_floor_beside_a_signed_one():
    truth = np.array([[[1.0, 1.0], [-1.0, 1e-15]]])
    found = point_errors(truth + np.array([0, 1e-8]), truth, np.array([1.0, 0]), np.arange(2))
    np.testing.assert_allclose(found, [[1e-8, 1e-5]], rtol=1e-6)


def test_an_offset_is_not_taken_for_a_conserved_quantity():
    k = rates(40)
    decay, pressure = np.exp(-k * TIMES), 1e5 + 0.01 * wave(k)
    assert scaling_of(pressure).invariants == []
    assert [one.weights for one in scaling_of(decay, 1 - decay, pressure).invariants] == [[1, 1, 0]]
    assert [one.weights for one in scaling_of(pressure, 3e5 - pressure).invariants] == [[1, 1]]


@pytest.mark.parametrize("has_signals", [False, True])
def test_a_signed_or_far_state_trains_as_well_as_a_positive_one(has_signals, quick):
    rng, errors = np.random.default_rng(0), {}
    k, u = rates(90), rng.uniform(-1, 1, (90, len(TIMES)))
    shape = lfilter([0, 0.3], [1, -0.7], u, axis=1) + 0.2 * k if has_signals else wave(k)

    overrides = [*quick, *(["test=false"] if has_signals else UNTESTED), "hparams.steps=300"]

    def given(rows):
        return {"signals": {"u": u[rows]}} if has_signals else {}

    for offset, size in ((3, 1), (0, 1), (1e5, 0.01)):
        states = offset + size * shape[:70, :, None]
        surrogate = lilan.fit(states=states, times=TIMES, inputs=k[:70], **given(slice(70)), overrides=overrides)
        predicted = surrogate.predict(k[70:], TIMES, **given(slice(70, None)), out_of_range="ignore")
        errors[offset] = np.abs((predicted[..., 0] - offset) / size - shape[70:]).mean()
    assert errors[3] < 0.1 * shape.std()
    assert max(errors[0], errors[1e5]) < 2.5 * errors[3]  # So short a training varies by a factor of two.
    by_torch = surrogate.module(torch.tensor(k[70:]), torch.tensor(TIMES), **given(slice(70, None)))
    np.testing.assert_allclose(by_torch.detach(), predicted, rtol=0, atol=1e-7)


def test_the_fused_loss_and_the_logged_error_with_mixed_measures(quick, tmp_path):
    k = rates(60)
    states = np.stack([80 * wave(k), 300 + wave(2 * k), np.exp(-2 * k * TIMES), 2 + wave(k)], axis=2)
    path, results = store_arrays(states, TIMES, k, None, None, tmp_path, {}), []
    for fused in (True, False):
        run = training(["problem=data", f"data.path={path}", *quick, "data.folds=null", f"trainer.fused={fused}"])
        assert bool(run.objective.fused_loss) == fused
        loss = run.module.batch_loss(*run.data.draw(0, slice(None)))
        results.append([loss, *torch.autograd.grad(loss, list(run.model.parameters()))])
    for found, expected in zip(*results, strict=True):
        torch.testing.assert_close(found, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)
    val = run.data.val
    with torch.no_grad():
        predicted = run.model.eval()(torch.tensor(val.inputs), torch.tensor(TIMES)).numpy()
        logged = run.objective.score(val)[1]
    truth = states[[k[:, 0].tolist().index(value) for value in val.inputs[:, 0]]]
    assert logged == pytest.approx(np.mean(np.linalg.norm(predicted - truth, axis=2) / np.linalg.norm(truth, axis=2)))


def test_fields_keep_a_zero_start_and_the_digits_above_an_offset(quick):
    def fields(k):
        rise = (1 - np.exp(-k * TIMES))[:, :, None] * np.sin(np.linspace(0.2, 3, 20))
        return {"rise": rise, "p": 1e5 + 0.01 * rise}

    overrides = [*quick, *UNTESTED, "hparams.steps=200"]
    surrogate = lilan.fit(states=fields(rates(70)), times=TIMES, inputs=rates(70), overrides=overrides)
    k = np.array([[0.9], [1.1]])
    truth = np.concatenate(list(fields(k).values()), axis=2)
    for predicted in (surrogate.predict(k), surrogate.module(torch.tensor(k), torch.tensor(TIMES)).detach().numpy()):
        assert not predicted[:, 0, :20].any()
        assert np.abs(predicted - truth)[..., :20].mean() < 0.01
        assert np.abs(predicted - truth)[..., 20:].mean() < 1e-4


def test_the_report_judges_an_offset_state_by_its_spread_and_gives_its_unit(quick, caplog):
    problem = lilan.ODEProblem(
        lambda t, y, p: [-p["k"] * (y[0] - 300)],
        initial_state=[301.0],
        inputs={"k": (0.5, 2)},
        times=TIMES,
        state_names=["T"],
        units={"T": "K"},
        name="kettle",
    )
    with caplog.at_level("INFO", "lilan"):
        surrogate = lilan.fit(problem, overrides=[*quick, "hparams.steps=3", REPORT])
    found, page = surrogate.metrics, (surrogate.run_dir / "report.html").read_text()
    assert found["test/relative_error"] < 0.01 < 0.05 < found["test/measured_error"]
    assert "This run is poor." in page and "hide others" not in page + caplog.text
    assert "<h1>kettle-" in page
    k = np.geomspace(0.5, 2, 50)[:, None]
    rms = np.sqrt(np.mean((surrogate.predict(k)[..., 0] - 300 - np.exp(-k * TIMES)) ** 2))
    assert found["test/rms_error/T"] == pytest.approx(rms, rel=0.3)
    for text in (page, caplog.text):
        assert f"T {found['test/rms_error/T']:.3g} K" in text


def test_a_state_that_is_zero_in_a_case_has_its_error_over_its_size_in_training(quick):
    states = np.stack([10 + rates(60) * TIMES, rates(60) * TIMES], axis=2)
    overrides = [*quick, "data.folds=null", "scaling.states=linear"]
    metadata = lilan.fit(states=states, times=TIMES, inputs=rates(60), overrides=overrides)._metadata
    truth = states[0] * [1, 0]
    errors = curve_errors(Case(np.ones(1), TIMES, truth, truth + 0.06, 0.0), metadata)
    np.testing.assert_allclose(errors[:, 1], 0.06 / states[..., 1].max(), rtol=0.02)

"""Sharp fronts that move, awkward species, and training that recovers."""

import ctypes
import subprocess
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import CHAIN, metrics, training
from toys import chain_rhs

import lilan
from data_gen.sets.dataset import DataSet

TIMES = np.linspace(0, 1, 12)
# A logistic switch which is over within a thirtieth of its time, and lies anywhere from 0.1 to 0.7.
switch = lilan.ODEProblem(
    lambda t, y, p: [p["k"] * y[0] * y[1], -p["k"] * y[0] * y[1]], [1e-60, 1], {"k": (200, 1400)}, TIMES
)


def switch_solution(inputs, times):
    return 1 / (1 + np.exp((60 * np.log(10) - inputs * times).clip(max=700)))


@pytest.fixture(scope="module")
def switch_run(tmp_path_factory, quick):
    folder = tmp_path_factory.mktemp("switch")
    sizes = ["hparams.steps=1200", "hparams.front_marks=64", "hparams.front_width=24"]
    lilan.fit(switch, [*quick, *sizes, f"data.path={folder}/data.h5", f"run_dir={folder}"])
    return folder


def test_stored_times_resolve_each_front_and_the_users_stay_the_default(switch_run):
    block = DataSet(switch_run / "data.h5").read("test")
    for inputs, times, states, present in zip(block.inputs, block.times, block.states, block.present, strict=True):
        assert np.isin(TIMES, times).all()
        assert np.abs(np.diff(states[present, 0])).max() < 0.1
        np.testing.assert_allclose(states[present, 0], switch_solution(inputs, times[present]), atol=1e-3)
    assert np.array_equal(lilan.load(switch_run).times, TIMES)
    assert lilan.load(switch_run)._metadata.error_estimate.is_calibrated  # so its data was recognised again


def test_the_clock_is_chosen_and_times_the_front(switch_run):
    surrogate, inputs, times = lilan.load(switch_run), np.linspace(220, 1380, 30)[:, None], np.linspace(0, 1, 8001)
    assert surrogate._metadata.architecture.front_marks
    found = times[(surrogate.predict(inputs, times)[..., 0] > 0.5).argmax(axis=1)]
    error = np.abs(found * inputs[:, 0] / (60 * np.log(10)) - 1).mean()
    assert error < 5e-3
    assert error / 4 < metrics(switch_run)["test/front_time_error"] < 4 * error
    assert metrics(switch_run)["test/relative_error_max"] > metrics(switch_run)["test/relative_error"]


def test_the_fronts_time_is_the_known_one_in_python_and_in_c(switch_run, cli):
    surrogate, inputs = lilan.load(switch_run), np.linspace(220, 1380, 19)[:, None]
    found = surrogate.front_time(inputs)
    np.testing.assert_allclose(found, 60 * np.log(10) / inputs[:, 0], rtol=0.01)
    np.testing.assert_allclose(surrogate.front_time(inputs, backend="torch"), found, rtol=1e-5)
    cli("export", switch_run, "-o", ".")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "surrogate.c", "-lm", "-o", "front.so"], check=True)
    in_c, exported = np.empty(19), ctypes.CDLL(str(Path("front.so").absolute()))
    assert exported.lilan_front_time(inputs.ctypes, ctypes.c_size_t(19), in_c.ctypes) == 0
    np.testing.assert_allclose(in_c, found, rtol=1e-5)


@pytest.mark.parametrize(
    ("front", "words", "time"),
    [("C", "half of the change of C", 2.9), ("peak B", "the peak of B", np.log(1.5 / 0.3) / 1.2)],
)
def test_an_equation_names_its_front(front, words, time, quick):
    problem = lilan.ODEProblem(
        chain_rhs, [1, 0, 0], {"k": (1, 2)}, np.linspace(0, 12, 49), state_names=["A", "B", "C"], front=front
    )
    surrogate = lilan.fit(problem, [*quick, "hparams.steps=300"])
    assert surrogate.front == words
    assert surrogate.front_time([[1.5]])[0] == pytest.approx(time, rel=0.04)


def test_a_smooth_problem_gets_neither_a_clock_nor_more_times(quick):
    run = training([*CHAIN, *quick])
    assert not run.model.architecture.front_marks
    assert run.data.val.times.shape[1] == 17


def test_the_kernel_onnx_and_gradients_follow_the_clock(switch_run, cli):
    surrogate, inputs, times = lilan.load(switch_run), np.linspace(220, 1380, 19)[:, None], np.linspace(0, 1, 300)
    expected = surrogate.predict(inputs, times, backend="torch")
    cli("export", switch_run, "--format", "onnx", "-o", ".")
    by_onnx = onnxruntime.InferenceSession("surrogate.onnx").run(None, {"inputs": inputs, "times": times})[0]
    for found in (surrogate.predict(inputs, times), surrogate.predict(inputs, np.tile(times, (19, 1))), by_onnx):
        np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_allclose(surrogate.predict(inputs[:1], times), expected[:1], atol=1e-3)

    k = torch.tensor([[500.0]], dtype=torch.float64, requires_grad=True)
    at = torch.tensor([times[(surrogate.predict([[500.0]], times)[0, :, 0] > 0.5).argmax()]], requires_grad=True)
    by_k, by_time = torch.autograd.grad(surrogate.module(k, at)[0, 0, 0], (k, at))
    low, high = surrogate.predict([[499.9], [500.1]], at.detach().numpy(), backend="torch")[:, 0, 0]
    assert float(by_k) == pytest.approx((high - low) / 0.2, rel=0.05)
    assert float(by_k / by_time) == pytest.approx(float(at.detach()) / 500, rel=0.3)  # the solution is one of k t


def test_imported_times_that_miss_the_front_are_said_to(quick, capsys):
    inputs = np.linspace(200, 1400, 60)[:, None]
    lilan.fit(states=switch_solution(inputs, TIMES)[..., None], times=TIMES, inputs=inputs, overrides=quick)
    assert "do not resolve" in "".join(capsys.readouterr())


def test_species_that_are_zero_noise_or_span_100_decades_train_with_no_option(quick):
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 30)
    inputs = rng.uniform(0.5, 1, (80, 1))
    decay = 10.0 ** (-100 * inputs * times)
    species = [1500 + 900 * inputs * times, 0 * decay, 1e-25 * rng.normal(size=decay.shape), decay, 1e-100 / decay]
    states, overrides = np.stack(species, axis=2), [*quick, "hparams.steps=400", "run_dir=run"]
    surrogate = lilan.fit(states=states, times=times, inputs=inputs, overrides=overrides)
    assert all(abs(value) < 1e15 for value in metrics("run").values())
    for backend in ("native", "torch"):
        found = surrogate.predict(inputs, backend=backend, out_of_range="ignore")
        np.testing.assert_allclose(found[..., 0], states[..., 0], rtol=0.03)
        assert not found[..., 1].any()
        assert np.abs(found[..., 2]).max() < 1e-22
        assert 0 <= found[..., 3].min() <= found[..., 3].max() < 10
        assert np.median(np.abs(np.log10(found[..., 4] / states[..., 4]))) < 1


def test_a_step_that_is_not_finite_goes_back_at_a_lower_rate(quick):
    run = training([*CHAIN, *quick, "hparams.steps=300"])
    loss, steps = run.module.batch_loss, iter(range(1000))
    run.module.batch_loss = lambda *tensors: loss(*tensors) * (np.nan if next(steps) == 220 else 1)
    run.run(lambda progress: None)
    assert run.progress.global_step == 300
    assert 0 < run.progress.rate_share < 1
    assert run.progress.history[-1]["val/relative_error"] < 0.05

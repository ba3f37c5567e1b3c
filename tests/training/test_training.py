from pathlib import Path

import numpy as np
import pytest
import pytorch_optimizer
import torch
from helpers import CHAIN, WAVE, assert_agree, metrics, trained, training, weights
from scipy.interpolate import make_interp_spline
from toys import chain, chain_solution

import lilan
from lilan.training.soap import SOAP
from lilan.training.trajectories.losses import Batch


def descend(optimizer, parameter, gradients):
    for gradient in gradients:
        parameter.grad = gradient.reshape(parameter.shape).clone()
        optimizer.step()
    return parameter.detach()


def test_soap_matches_pytorch_optimizers_on_a_matrix_and_keeps_a_stack_apart():
    torch.manual_seed(0)
    gradients = torch.randn(25, 2, 5, 5, dtype=torch.float64)
    stack = torch.zeros(2, 5, 5, dtype=torch.float64, requires_grad=True)
    ours = descend(SOAP([[stack]], 0.01, refresh=10, eps=1e-8), stack, gradients)
    for member in range(2):
        matrix = torch.zeros(5, 5, dtype=torch.float64, requires_grad=True)
        theirs = pytorch_optimizer.SOAP([matrix], 0.01, (0.95, 0.99), weight_decay=0, precondition_frequency=10)
        torch.testing.assert_close(ours[member], descend(theirs, matrix, gradients[:, member]), atol=1e-6, rtol=1e-4)


def test_fit_learns_an_analytic_solution_between_its_times_and_at_its_first(quick):
    surrogate = lilan.fit(chain, [*quick, "hparams.steps=1000", "hparams.width=24"])
    inputs, times = np.array([[1, 1], [2, 3], [1.4, 2.2]]), np.linspace(0, 4, 41)
    states = surrogate.predict(inputs, times)
    exact = chain_solution(inputs, times)
    assert_agree(states[:, ::5], exact[:, ::5], 0.01)  # the training times
    straight_lines = make_interp_spline(chain.times, chain_solution(inputs, chain.times), k=1, axis=1)(times)
    assert np.abs(states - exact).max() < 2 * np.abs(straight_lines - exact).max()
    np.testing.assert_allclose(states[:, 0], chain_solution(inputs, times)[:, 0], rtol=1e-9)
    np.testing.assert_allclose(states.sum(axis=2), np.tile(inputs[:, 1:], 41), rtol=1e-12)


def test_a_seed_reproduces_a_run_and_the_best_weights_are_kept(cli, quick):
    erratic = ["hparams.schedule=constant", "hparams.learning_rate=0.3", "hparams.validations=30"]
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        cli("train", *CHAIN, *quick, *erratic, f"seed={seed}", f"run_dir={name}")
    assert np.array_equal(weights("a"), weights("b"))
    assert not np.array_equal(weights("a"), weights("c"))
    history = np.genfromtxt("a/history.csv", delimiter=",", skip_header=1)
    assert metrics("a")["best_step"] == history[history[:, 1].argmin(), 0] < 30
    cli(
        "evaluate",
        "a",
        lilan.jobs.data.prepare_data(lilan.jobs.config.compose_settings([*CHAIN, *quick])).path,
        "--split=val",
        "-o",
        "e",
    )
    assert metrics("e")["val/relative_error"] == pytest.approx(history[history[:, 1].argmin(), 2], rel=1e-4)
    assert torch.load("a/checkpoints/last.ckpt", weights_only=True)["global_step"] == 30


@pytest.mark.parametrize(
    "choice",
    [
        "hparams.optimizer=adam",
        "hparams.optimizer=rmsprop",
        "hparams.loss=published",
        "hparams.loss=relative",
        "trainer.precision=float64",
    ],
)
def test_other_optimisers_losses_and_precisions_learn(choice, quick):
    run, surrogate = trained([*CHAIN, *quick, choice, "hparams.learning_rate=5e-3", "hparams.steps=400"])
    assert run.progress.history[-1]["val/relative_error"] < 0.5 * run.progress.history[0]["val/relative_error"]
    assert next(surrogate.module.parameters()).dtype == (torch.float64 if "float64" in choice else torch.float32)


def test_the_paper_preset_is_a_softmax_with_the_published_loss(quick):
    run = training(["problem=robertson", "hparams=paper", "data.train=27", "data.val=8", "data.test=8", quick[-1]])
    batch, inputs, times = run.data.train.batch(slice(None)), *map(torch.tensor, run.data.train.arrays[:2])
    features = (inputs - torch.tensor([0.04, 3e7, 1e4])) / torch.tensor([0.02, 1.5e7, 5e3])
    log_times = times.log10()
    scaled_times = (log_times - log_times.min()) / (5 - log_times.min())
    expected = run.model.network(features.float(), scaled_times.float()).softmax(dim=2).double()
    assert batch.times.shape == (27, 48)
    torch.testing.assert_close(run.model(inputs, times), expected, rtol=1e-5, atol=1e-7)
    truth = batch.states * run.model.states.unit
    published = (10 ** (truth.log10() - expected.log10()).abs().mean(dim=(1, 2))).mean()
    assert run.module.batch_loss(*batch).item() == pytest.approx(published.item(), rel=1e-5)


def test_accumulating_a_batch_in_pieces_gives_the_same_step(quick, monkeypatch):
    overrides = [*CHAIN, *quick, "trainer.precision=float64", "hparams.optimizer=adam", "hparams.batch_size=50"]
    whole, _ = trained(overrides)
    monkeypatch.setattr("lilan.training.trainer.MAX_SAVED_BYTES", 20_000)
    pieces, _ = trained(overrides)
    assert (whole.data.accumulation, pieces.data.accumulation > 2) == (1, True)
    torch.testing.assert_close(whole.model.state_dict(), pieces.model.state_dict())


def test_trajectories_and_times_can_be_thinned(quick):
    data = training([*CHAIN, *quick, "hparams.trajectories=4", "hparams.time_stride=6"]).data
    assert sorted(map(tuple, data.train.inputs)) == [(1, 1), (1, 3), (2, 1), (2, 3)]
    np.testing.assert_array_equal(data.val.times[0], chain.times[[0, 6, 12, 16]])


@pytest.mark.parametrize("shift", ["augment", "patches"])
def test_augmented_batches_are_true_solutions(shift, quick):
    from toys import wave

    run = training([*WAVE, *quick, f"symmetry.shift={shift}", "symmetry.patch=5", "hparams.times_per_trajectory=null"])
    batch, scaler = Batch(*run.data.draw(3, slice(12))), run.model.frames
    waves = scaler.analysis.numpy() * scaler.points
    fields = (batch.features[:, 0].double() / scaler.gains).numpy() @ np.linalg.pinv(waves) * scaler.points
    inputs = np.hstack([fields, fields[:, :1]])
    truth = wave.solve(inputs, wave.times) / run.model.scaling.states[0].unit
    assert not any(np.allclose(row, known, atol=1e-4) for row in inputs[:3] for known in run.data.train.inputs)
    np.testing.assert_allclose(batch.states, truth[..., : batch.states.shape[2]], atol=1e-5)


@pytest.mark.parametrize(("shift", "points"), [("phase", 5), ("patches", 6)])
def test_a_saved_surrogate_is_shift_equivariant_on_both_backends(shift, points, quick):
    run, surrogate = trained([*WAVE, *quick, f"symmetry.shift={shift}", "symmetry.patch=6"])
    inputs, moved = run.data.val.inputs, (np.arange(25) + points) % 24
    inputs = inputs[np.abs(np.fft.rfft(inputs[:, :-1])[:, 1]) > 1]  # a second mode has two phases to choose from
    expected = surrogate.predict(inputs, backend="torch", out_of_range="ignore")[..., moved]
    for backend in ("native", "torch"):
        assert_agree(surrogate.predict(inputs[:, moved], backend=backend, out_of_range="ignore"), expected)


def test_a_non_finite_loss_names_the_step_and_keeps_the_best_weights(refused, quick):
    line = refused("train", *CHAIN, *quick, "hparams.learning_rate=1e38", "hparams.optimizer=adam", "run_dir=run")
    assert "not finite at step" in line
    assert np.isfinite(lilan.load("run").predict([[1.5, 2]], backend="torch")).all()
    assert not Path("run/metrics.json").exists()

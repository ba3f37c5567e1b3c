"""Narrow peaks along a front's arc, whose heights span decades."""

import numpy as np
import pytest
import torch
from helpers import CHAIN, FIXTURES, metrics, training

import lilan
from data_gen.sets.own_times import arc_length
from lilan.nets.architecture import Architecture
from lilan.training.checkpoint import load_checkpoint
from lilan.training.trajectories.losses import MAX_GAIN, Batch

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 1, 801)


def pulses(inputs, times):
    """Return a switch, and a pulse shortly before it. The inputs are the pulse's time and its height's logarithm."""
    since = (times - inputs[:, :1]) / 0.015
    pulse = 10 ** inputs[:, 1:] * np.exp(-(since**2))
    return np.stack([2 + np.tanh(since - 5), pulse], axis=2)


def test_a_peak_that_leads_the_arc_is_no_corner():
    states = pulses(np.array([[0.4, 0.0]]), TIMES)[0]

    def drop_beside_the_peak(round_peaks):
        arc = arc_length(TIMES, states, round_peaks=round_peaks)
        return 1 - np.interp(arc[states[:, 1].argmax()] + np.array([0.02, 0.04]), arc, states[:, 1])

    # At twice the distance, a parabola has dropped four times as far, and a corner twice as far.
    assert np.divide(*drop_beside_the_peak(True)[::-1]) == pytest.approx(4, abs=0.6)
    assert np.divide(*drop_beside_the_peak(False)[::-1]) == pytest.approx(2, abs=0.6)


def test_rounding_errors_of_a_constant_state_do_not_lengthen_the_arc():
    states, noise = pulses(np.array([[0.4, 0.0]]), TIMES)[0], np.random.default_rng(0).normal(size=(len(TIMES), 1))
    exact, noisy = (arc_length(TIMES, np.hstack([states, 1 + size * noise]), round_peaks=True) for size in (0, 1e-12))
    np.testing.assert_allclose(noisy, exact, atol=1e-6)


def test_peaks_of_any_height_are_learnt_and_reported_as_on_a_fine_grid(quick):
    inputs, fresh = np.split(np.random.default_rng(0).uniform([0.2, -2], [0.7, 0], (260, 2)), [200])
    sizes = ["hparams.steps=1500", "hparams.width=24", "hparams.front_marks=64", "hparams.front_width=24"]
    overrides = [*quick, *sizes, "hparams.front_clock=true", "run_dir=run"]
    surrogate = lilan.fit(states=pulses(inputs, TIMES), times=TIMES, inputs=inputs, overrides=overrides)
    peaks = surrogate.predict(fresh, np.linspace(0, 1, 20_001), out_of_range="ignore")[..., 1].max(axis=1)
    error = np.abs(peaks / 10 ** fresh[:, 1] - 1).mean()
    assert error < 0.03  # With corners on the arc, and a loss that ignores the small peaks, it is 0.1.
    assert error / 2 < metrics("run")["test/peak_error"] < 2 * error


def test_small_peaks_gain_weight_alike_in_c_and_in_torch(quick):
    scales = "scaling.states={A:log,B:asinh,C:linear}"
    run = training([*CHAIN, *quick, scales, "hparams.front_clock=true", "hparams.times_per_trajectory=3"])
    batch, objective = Batch(*run.data.draw(0, slice(None))), run.objective
    heights = torch.logspace(0, -5, len(batch.states))[:, None, None]
    gains = objective.loss.gains(heights * batch.states)
    assert gains[-1].tolist() == [MAX_GAIN, MAX_GAIN, 1]
    assert gains.min() == 1
    batch = batch._replace(gains=gains)
    outputs = run.model.outputs(batch.scaled)
    in_c = objective.fused_loss(outputs, batch)
    in_torch = objective.loss(run.model.states_of(outputs, batch.scaled), batch)
    torch.testing.assert_close(in_c, in_torch, rtol=1e-4, atol=0)
    found, expected = (torch.autograd.grad(loss, outputs)[0] for loss in (in_c, in_torch))
    torch.testing.assert_close(found, expected, atol=1e-4 * expected.abs().max().item(), rtol=0)


def test_an_older_checkpoint_keeps_the_arc_on_which_it_was_trained():
    architecture = Architecture(**load_checkpoint(FIXTURES / "v6" / "last.ckpt").architecture)
    assert architecture.front_marks and not architecture.front_peaks

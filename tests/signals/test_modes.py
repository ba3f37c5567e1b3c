"""Oscillating modes and linear paths: their exact step, their choice from the data, and what they learn."""

import cmath
import logging
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from exported import STRICT, run
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import lilan
from data_gen.base.errors import InputError
from data_gen.sets.dataset import Histories
from lilan.nets.architecture import DRIVEN, Architecture
from lilan.nets.build import build_network
from lilan.nets.oscillation import FREQUENCY_GAIN, LEAST_DAMPING, oscillate
from lilan.saved.file import Metadata, write_surrogate
from lilan.scaling.signals import Driven
from lilan.scaling.spec import InputScale, Scaling, StateScale, TimeScale
from lilan.training.signals.modes import with_modes
from lilan.training.signals.resonances import fit_linear_model

pytestmark = pytest.mark.slow

NOISE = np.random.default_rng(0).uniform(-1, 1, (100, 96))
QUICK = ["trainer.threads=1", "logger=csv", "logger.report=false"]
PLAIN = InputScale(log=False, centre=0, gain=1, low=-1, high=1)
SCALING = Scaling(  # The features, the states and the unit of time are the physical ones.
    time=TimeScale(kind="linear", start=0, end=1, delta=0.1, centre=0.5, gain=2),
    inputs=[PLAIN],
    states=[StateScale(kind="linear", unit=1.0)] * 2,
    signals=[PLAIN],
    of_signals=Driven(names=["u"], steps=(0.01, 0.1), duration=1),
)


def resonator(u, decay, frequency):
    """Return the response, one step later, of a mode with this decay rate and angular frequency per step."""
    return lfilter([0, 0.4], [1, -2 * np.exp(-decay) * np.cos(frequency), np.exp(-2 * decay)], u)


def lag(u):
    return lfilter([0, 0.1], [1, -0.9], u)


@given(st.integers(0, 1000), st.integers(1, 19))
def test_the_scan_gives_the_exact_solution(seed, n_steps):
    rng = np.random.default_rng(seed)
    logs, pushes = rng.uniform(-2, 6, (n_steps, 2)), rng.normal(size=(n_steps, 2))
    outputs, steps = np.hstack([logs / [1, FREQUENCY_GAIN], pushes]), 10 ** rng.uniform(-3, 0, n_steps)
    y = 0.3 - 0.8j
    ends, means = oscillate(*(torch.tensor(np.array([one])) for one in ([y.real, y.imag], outputs, steps)))
    for (a, w), push, dt, end, mean in zip(np.exp(logs), pushes, steps, ends[0], means[0], strict=True):
        rate = complex(a + LEAST_DAMPING * w, w)
        steady, left = complex(*push) * (1 + rate.real) / rate, cmath.exp(-rate * dt)
        y, expected = steady + (y - steady) * left, steady + (y - steady) * (1 - left) / (rate * dt)
        assert complex(*end.tolist()) == pytest.approx(y, abs=1e-11)
        assert complex(*mean.tolist()) == pytest.approx(expected, abs=1e-6)


def saved(size, weights):
    """Write a surrogate with these weights, and load it."""
    names = {"input_names": ["k"], "state_names": ["a", "b"], "times": np.linspace(0, 1, 21).tolist()}
    arrays = {name: tensor.numpy() for name, tensor in weights.items()}
    write_surrogate(Path("modes.safetensors"), Metadata(architecture=size, scaling=SCALING, **names), arrays)
    return lilan.load("modes.safetensors")


def architecture(**sizes):
    return Architecture(method=DRIVEN, n_features=1, n_signals=1, n_outputs=2, width=5, rate_width=3, **sizes)


@pytest.mark.parametrize(("latent", "pairs", "linear_paths"), [(10, 2, True), (4, 1, False), (6, 0, True)])
def test_the_kernel_agrees_with_pytorch_and_with_its_export(latent, pairs, linear_paths, cli):
    rng = np.random.default_rng(0)
    modes = rng.uniform([-1, 1], [2, 4], (2 * pairs, 2)).tolist()
    size = architecture(latent=latent, layers=2, initial_modes=modes, linear_paths=linear_paths)
    torch.manual_seed(0)
    weights = {name: one + 0.1 * torch.randn_like(one) for name, one in build_network(size).state_dict().items()}
    surrogate = saved(size, weights)
    for count, n_times in ((1, 41), (21, 9)):  # The kernel's lanes hold steps, and then cells.
        steps = 10 ** rng.uniform(-4, 0, (count, n_times))
        steps[:, 3], steps[:, -1] = 0, 1e20
        arguments = rng.uniform(-1, 1, (count, 1)), steps.cumsum(axis=1)
        how = {"signals": {"u": rng.uniform(-1, 1, steps.shape)}, "out_of_range": "ignore"}
        native, plain = (surrogate.predict(*arguments, backend=backend, **how) for backend in ("native", "torch"))
        np.testing.assert_allclose(native, plain, atol=3e-5 * np.abs(plain).max())
    if latent == 10:
        cli("export", "modes.safetensors", "-o", ".")
        run("cc", *STRICT, "example.c", "surrogate.c", "-lm", "-o", "example")
        expected = surrogate.predict([[0.0]], 0.05 * np.arange(11), signals={"u": -0.2 + 0.04 * np.arange(11)})
        np.testing.assert_allclose(np.array(run("./example").split(), float), expected[0, -1], rtol=1e-4)


def test_the_least_damped_mode_turns_at_its_frequency_and_never_grows():
    size = architecture(latent=2, initial_modes=[(-99.0, 0.0)], linear_paths=True)
    weights = {name: 0 * one for name, one in build_network(size).state_dict().items()}
    weights["layers.0.layers.1.bias"][0, 0, 0], weights["start.layers.1.bias"][0, 0, 0] = -99, 1
    weights["decoder.bypass"][0, 2:] = torch.eye(2)
    steps = np.geomspace(1e-3, 1e12, 400)
    times = steps[:, None] * np.arange(500)
    how = {"signals": {"u": np.zeros(500)}, "backend": "native", "out_of_range": "ignore"}
    modes = saved(size, weights).predict(np.zeros((400, 1)), times, **how) @ [1, 1j]
    exact = np.exp(-(np.exp(-14) + LEAST_DAMPING + 1j) * times)
    np.testing.assert_allclose(modes[steps < 1], exact[steps < 1], atol=2e-4)
    assert np.diff(np.abs(modes)).max() < 2e-7  # This is the rounding of the decoder, which does not add up.
    assert np.abs(modes[steps > 0.1, -1]).max() < 1
    assert np.abs(modes[-1, 1]) < 1e-12


def fitted(u, states, inputs=None):
    inputs = np.zeros((len(u), 1)) if inputs is None else inputs
    return fit_linear_model(inputs, u[..., None], np.ones((len(u), u.shape[1] - 1)), states[..., None])


def test_resonances_are_found_in_order_of_importance_despite_unknown_states():
    states = resonator(NOISE, 0.02, 0.3) + 2 * resonator(NOISE, 0.03, 1.4)
    states[:, :20] = np.nan
    rates = np.array(fitted(NOISE, states).rates)
    np.testing.assert_allclose(rates.imag, [0.3, 1.4], rtol=0.02)
    np.testing.assert_allclose(rates.real, [0.02, 0.03], rtol=0.4)


def test_a_resonance_that_moves_with_an_input_is_found():
    inputs = np.random.default_rng(1).uniform(-1, 1, (100, 1))
    states = np.array([resonator(u, 0.03, 0.6 * 1.6**k) for u, (k,) in zip(NOISE, inputs, strict=True)])
    assert fitted(NOISE, states, inputs).rates[0].imag == pytest.approx(0.6, rel=0.1)


def test_periodic_signals_noise_and_constants_are_no_resonances():
    waves = np.sin(0.5 * np.arange(96) + 3 * NOISE[:, :1])
    for u, states in ((waves, np.tanh(9 * lag(waves))), (NOISE, NOISE[::-1]), (NOISE, 0 * NOISE), (NOISE[:2, :5],) * 2):
        assert not fitted(u, states).rates


def test_a_period_that_few_runs_resolve_is_no_resonance():
    """Four runs have long steps, and swing by chance. The other runs are far too short to show that period."""
    steps, states = np.full((80, 95), 1e-4), lag(NOISE[:80])
    steps[:4], states[:4] = 1, 2 * np.sin(0.3 * np.arange(96))
    assert not fit_linear_model(np.zeros((80, 1)), NOISE[:80, :, None], steps, states[..., None]).rates


def chosen(states, latent=24, oscillating="auto", linear_paths="auto"):
    """Return the modes in each of eight layers, and whether there are linear paths."""
    times = np.tile(np.linspace(0, 1, 96), (100, 1))
    runs = Histories(np.zeros((100, 1)), times, np.dstack([states, states]), NOISE[..., None])
    hparams = SimpleNamespace(latent=latent, oscillating=oscillating, linear_paths=linear_paths)
    size = with_modes(architecture(latent=latent, layers=8), SCALING, runs, hparams)
    return size.pairs, size.linear_paths


def test_the_network_gets_only_what_the_data_or_the_user_asks_for():
    assert chosen(np.tanh(9 * lag(NOISE))) == (0, False)
    assert chosen(lag(NOISE)) == (0, True)
    assert chosen(resonator(NOISE, 0.034, 0.715), latent=32) == (1, True)
    assert chosen(lag(NOISE), latent=32, oscillating=1, linear_paths=False) == (2, False)


def test_modes_that_do_not_fit_into_a_layer_are_refused_or_missed_with_a_warning(monkeypatch):
    with pytest.raises(InputError, match=r"needs two latent components in each layer.*Raise it to 16"):
        chosen(lag(NOISE), latent=8, oscillating=0.5)
    warnings = []
    monkeypatch.setattr(logging.getLogger("lilan"), "warning", lambda text, *values: warnings.append(text % values))
    assert chosen(resonator(NOISE, 0.034, 0.715), latent=8)[0] == 0
    assert "Raise hparams.latent to 16" in warnings[0]


def test_a_linear_resonator_is_learnt_almost_exactly():
    arrays = {"states": resonator(NOISE, 0.034, 0.715)[..., None], "times": np.arange(96.0), "signals": {"u": NOISE}}
    surrogate = lilan.fit(**arrays, overrides=[*QUICK, "hparams.steps=500"])
    u = np.random.default_rng(1).uniform(-1, 1, (20, 96))
    predicted = surrogate.predict(np.empty((20, 0)), np.arange(96.0), signals={"u": u}, out_of_range="ignore")
    true = resonator(u, 0.034, 0.715)
    assert np.sqrt(np.mean((predicted[..., 0] - true) ** 2)) < 0.01 * true.std()

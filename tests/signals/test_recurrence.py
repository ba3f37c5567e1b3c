"""The exact solution of y' = b - a y, by the parallel scan and by the fused C."""

import copy
from decimal import Decimal, localcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lilan.nets.architecture import DRIVEN, Architecture
from lilan.nets.driven_lilan import Network
from lilan.nets.recurrence import relax
from lilan.training.fused.recurrence import fuse_recurrence


def exactly(start, log_rate, push, dt):
    """The end and the mean of one interval, to 60 digits."""
    with localcontext(prec=60):
        y, a, g, dt = Decimal(start), Decimal(log_rate).exp(), Decimal(push), Decimal(dt)
        steady, left = g * (1 + a) / a, (-a * dt).exp()
        return float(steady + (y - steady) * left), float(steady + (y - steady) * (1 - left) / (a * dt))


def example(seed, n_steps):
    rng = np.random.default_rng(seed)
    outputs = np.dstack([rng.uniform(-6, 8, (2, n_steps)), rng.normal(size=(2, n_steps))])
    return map(torch.tensor, (rng.normal(size=(2, 1)), outputs, 10 ** rng.uniform(-5, 0, (2, n_steps))))


@given(st.integers(0, 1000), st.integers(1, 19))
def test_the_scan_gives_the_exact_solution(seed, n_steps):
    start, outputs, steps = example(seed, n_steps)
    y = start[0, 0].item()
    for pair, dt, end, mean in zip(
        outputs[0], steps[0], *(found[0] for found in relax(start, outputs, steps)), strict=True
    ):
        y, expected = exactly(y, *pair.tolist(), dt.item())
        assert (end.item(), mean.item()) == (pytest.approx(y, abs=1e-11), pytest.approx(expected, abs=1e-6))


@pytest.mark.parametrize(("pairs", "linear_paths"), [(0, False), (0, True), (1, False), (2, True)])
@pytest.mark.parametrize(("runs", "n_steps", "layers", "latent"), [(1, 1, 1, 5), (21, 33, 3, 12), (8, 6, 2, 38)])
def test_the_fused_form_has_the_same_values_and_gradients(runs, n_steps, layers, latent, pairs, linear_paths):
    torch.manual_seed(0)
    sizes = {"layers": layers, "latent": latent, "rate_width": 11, "log_rates": (-1, 7), "n_signals": 2}
    modes = np.random.default_rng(0).uniform(-1, 4, (layers * pairs, 2)).tolist()
    sizes |= {"initial_modes": modes, "linear_paths": linear_paths}
    size = Architecture(method=DRIVEN, n_features=3, n_outputs=1, width=2, **sizes)
    fused, drive = Network(size), torch.randn(runs, n_steps, 5)
    plain, start, steps = copy.deepcopy(fused).double(), torch.randn(runs, latent), torch.rand(runs, n_steps) ** 6
    steps[:, 3:4] = 0
    fuse_recurrence(fused, size)
    found = []
    for network, dtype in ((plain, torch.float64), (fused, torch.float32)):
        own = start.to(dtype, copy=True).requires_grad_()
        ends = network(own, drive.to(dtype), steps.to(dtype))
        ends.sin().sum().backward()
        found.append([ends, own.grad, *(weight.grad for weight in network.layers.parameters())])
    assert "_Recurrence" in type(ends.grad_fn).__name__
    for expected, single in zip(*found, strict=True):
        torch.testing.assert_close(single.double(), expected, rtol=1e-4, atol=1e-5 * expected.abs().max().item())

"""The exact solution of y' = b - a y, by the parallel scan and by the fused C."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lilan.nets.recurrence import relax
from lilan.training.fused.recurrence import fused_relax


def exactly(start, log_rate, push, dt):
    """The end and the mean of one interval, to 60 digits."""
    with localcontext(prec=60):
        y, a, g, dt = Decimal(start), Decimal(log_rate).exp(), Decimal(push), Decimal(dt)
        steady, left = g * (1 + a) / a, (-a * dt).exp()
        return float(steady + (y - steady) * left), float(steady + (y - steady) * (1 - left) / (a * dt))


def example(seed, n_steps, width, dtype):
    rng = np.random.default_rng(seed)
    outputs = np.dstack([rng.uniform(-6, 8, (2, n_steps, width)), rng.normal(size=(2, n_steps, width))])
    arrays = rng.normal(size=(2, width)), outputs, 10 ** rng.uniform(-5, 0, (2, n_steps))
    return [torch.tensor(array, dtype=dtype) for array in arrays]


@given(st.integers(0, 1000), st.integers(1, 19))
def test_the_scan_gives_the_exact_solution(seed, n_steps):
    start, outputs, steps = example(seed, n_steps, 1, torch.float64)
    y = start[0, 0].item()
    for pair, dt, end, mean in zip(
        outputs[0], steps[0], *(found[0] for found in relax(start, outputs, steps)), strict=True
    ):
        y, expected = exactly(y, *pair.tolist(), dt.item())
        assert (end.item(), mean.item()) == (pytest.approx(y, abs=1e-11), pytest.approx(expected, abs=1e-6))


@pytest.mark.parametrize("width", [3, 8, 19])
def test_the_fused_form_has_the_same_values_and_gradients(width):
    found = []
    for function, dtype in ((relax, torch.float64), (fused_relax, torch.float32)):
        start, outputs, steps = example(0, 33, width, dtype)
        steps[:, 7] = 0
        ends, means = function(start.requires_grad_(), outputs.requires_grad_(), steps)
        (ends.sin().sum() + means.square().sum()).backward()
        found.append([ends, means, start.grad, outputs.grad])
    assert "_Relax" in type(ends.grad_fn).__name__
    for plain, fused in zip(*found, strict=True):
        torch.testing.assert_close(fused.double(), plain, rtol=1e-4, atol=1e-4)

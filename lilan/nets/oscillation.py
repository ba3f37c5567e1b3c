"""The exact solution of y' = b - (a + i w) y over intervals of constant a, w and b. oscillation.c does the same in C.

The complex y is an oscillating mode: a pair of latent components that rotates as it decays. The formulas are those of
recurrence.py, with the complex rate a + i w in place of a. A perceptron gives log a, a multiple of log w and the
complex g, and b = g (1 + a). So a mode that is driven at its resonance has about the amplitude of g.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from lilan.nets.recurrence import LEAST_LOG_RATE, MOST_LOG_RATE, SMALL_Z, Latent, Latents, Steps

# A perceptron's output times this is log w. A resonance is narrow, so training must move it more gently than a rate.
FREQUENCY_GAIN = 0.25
# This fraction of w is added to a. A mode then decays by more in each step than float32's rounding can make it grow.
LEAST_DAMPING = 1e-5
MAX_ANGLE = 1e7  # A step turns a mode by at most so many radians. By then the least damping has left exp(-100) of it.


@dataclass(frozen=True)
class _Complex:
    """Complex numbers as two real tensors, since ONNX and torch.compile have no complex arithmetic."""

    re: Tensor
    im: Tensor

    def __add__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "_Complex") -> "_Complex":
        return _Complex(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def times(self, factor: Tensor | float) -> "_Complex":
        return _Complex(self.re * factor, self.im * factor)

    def from_one(self) -> "_Complex":
        return _Complex(1 - self.re, -self.im)

    def delayed(self, steps: int) -> "_Complex":
        return _Complex(*(pad(part[:, :-steps], (0, 0, steps, 0)) for part in (self.re, self.im)))

    def joined(self) -> Tensor:
        return torch.cat([self.re, self.im], dim=2)


def oscillate(start: Latent, outputs: Float[Tensor, "batch step quadruple"], steps: Steps) -> tuple[Latents, Latents]:
    """Return the modes at the end of each interval, and their mean over each, both in the precision of `start`.

    A latent holds all real parts and then all imaginary parts. `outputs` holds those for a, for w and for g's parts.
    """
    log_rate, pitch, *push = outputs.to(start.dtype).chunk(4, dim=2)
    dt, first = steps[:, :, None].to(start.dtype), _Complex(*start[:, None].chunk(2, dim=2))
    frequency = (FREQUENCY_GAIN * pitch).clamp(LEAST_LOG_RATE, MOST_LOG_RATE).exp()
    rate = log_rate.clamp(LEAST_LOG_RATE, MOST_LOG_RATE).exp() + LEAST_DAMPING * frequency
    modulus = (rate.square() + frequency.square()).sqrt()  # Dividing by it twice keeps the gradient within float32.
    lifetime = _Complex(rate / modulus / modulus, -frequency / modulus / modulus)
    target = _Complex(*push) * lifetime.times(1 + rate)

    z = _Complex(rate * dt, (frequency * dt).clamp_max(MAX_ANGLE))
    left = torch.exp(-z.re)
    gain = _Complex(2 * left * torch.sin(z.im / 2).square() - torch.expm1(-z.re), left * torch.sin(z.im))
    ends = _scan(first, gain, gain * target)
    starts = _Complex(*torch.cat([start[:, None], ends[:, :-1]], dim=1).chunk(2, dim=2))

    is_small = modulus * dt < SMALL_Z
    series = _lag_series(z.times(is_small.to(dt.dtype)))
    formula = (gain * lifetime).times(1 / torch.where(is_small, 1.0, dt)).from_one()
    lag = _Complex(torch.where(is_small, series.re, formula.re), torch.where(is_small, series.im, formula.im))
    return ends, (starts + lag * (target - starts)).joined()


def _scan(start: _Complex, gain: _Complex, added: _Complex) -> Latents:
    """Apply y -> y - gain y + added step after step, by the parallel scan of recurrence.py."""
    distance = 1
    while distance < gain.re.shape[1]:
        gain_before, added_before = gain.delayed(distance), added.delayed(distance)
        added = added + added_before - gain * added_before
        gain = gain + gain_before - gain * gain_before
        distance *= 2
    return (start - gain * start + added).joined()


def _lag_series(z: _Complex) -> _Complex:
    series = z.times(1 / 8).from_one()
    for order in range(7, 2, -1):
        series = (series * z).times(1 / order).from_one()
    return (series * z).times(1 / 2)

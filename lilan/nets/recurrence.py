"""The exact solution of y' = b - a y over intervals of constant a and b. relax.c computes the same in C.

With z = a dt, one interval takes y to y + gain (b / a - y), where gain = 1 - exp(-z). Its mean over the interval is
y + lag (b / a - y), where lag = 1 - gain / z.

A perceptron gives log a and g, and b = g (1 + a). So a fast latent variable follows g, and a slow one integrates it.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

LEAST_LOG_RATE, MOST_LOG_RATE = -14.0, 40.0  # These limits on log a keep both a and 1 / a well within float32.
SMALL_Z = 0.5  # Below this z, the lag comes from its series, since its formula suffers from cancellation.
Latent = Float[Tensor, "batch latent"]
Steps = Float[Tensor, "batch step"]
Latents = Float[Tensor, "batch step latent"]


def relax(start: Latent, outputs: Float[Tensor, "batch step pair"], steps: Steps) -> tuple[Latents, Latents]:
    """Return the latent at the end of each interval, and its mean over each, both in the precision of `start`."""
    log_rate, push = outputs.to(start.dtype).chunk(2, dim=2)
    rate = log_rate.clamp(LEAST_LOG_RATE, MOST_LOG_RATE).exp()
    target, z = push * (1 + 1 / rate), rate * steps[:, :, None].to(start.dtype)
    gain = -torch.expm1(-z)
    ends = scan(start, gain, gain * target)
    starts = torch.cat([start[:, None], ends[:, :-1]], dim=1)
    return ends, starts + _lag(z, gain) * (target - starts)


def scan(start: Latent, gain: Latents, added: Latents) -> Latents:
    """Apply y -> y - gain y + added step after step, by a parallel scan of log2(steps) passes.

    Each pass joins every step's map with the one so many steps before. A tiny gain is kept, where 1 - gain would round.
    """
    distance = 1
    while distance < gain.shape[1]:
        gain_before, added_before = (pad(values[:, :-distance], (0, 0, distance, 0)) for values in (gain, added))
        added = added + added_before - gain * added_before
        gain = gain + gain_before - gain * gain_before
        distance *= 2
    return start[:, None] - gain * start[:, None] + added


def _lag(z: Tensor, gain: Tensor) -> Tensor:
    small = z.clamp_max(SMALL_Z)
    series = torch.ones_like(z)
    for order in range(8, 2, -1):
        series = 1 - series * small / order
    return torch.where(z < SMALL_Z, series * small / 2, 1 - gain / z.clamp_min(SMALL_Z))

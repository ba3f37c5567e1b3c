"""y' = b - a y, solved exactly over intervals in which a and b hold. training/fused/ and native/ do the same in C.

With z = a dt, one interval takes y to y + gain (b / a - y), where gain = 1 - exp(-z). Its mean over the interval is
y + lag (b / a - y), where lag = 1 - gain / z.

A perceptron gives log a and g, and b = g (1 + a). So a fast component follows g, and a slow one integrates it.
"""

import torch
from jaxtyping import Float
from torch import Tensor

LEAST_LOG_RATE, MOST_LOG_RATE = -14.0, 40.0
SMALL_Z = 0.5  # below which the lag comes from its series, since its formula cancels
Latent = Float[Tensor, "batch latent"]
Steps = Float[Tensor, "batch step"]
Latents = Float[Tensor, "batch step latent"]


def relax(start: Latent, outputs: Float[Tensor, "batch step pair"], steps: Steps) -> tuple[Latents, Latents]:
    """The latent at each interval's end, and its mean over each. Both have the precision of `start`."""
    log_rate, push = outputs.to(start.dtype).chunk(2, dim=2)
    rate = log_rate.clamp(LEAST_LOG_RATE, MOST_LOG_RATE).exp()
    target, z = push * (1 + 1 / rate), rate * steps[:, :, None].to(start.dtype)
    gain = -torch.expm1(-z)
    ends = scan(start, gain, gain * target)
    starts = torch.cat([start[:, None], ends[:, :-1]], dim=1)
    return ends, starts + _lag(z, gain) * (target - starts)


def scan(start: Latent, gain: Latents, added: Latents) -> Latents:
    """y -> y - gain y + added, step after step, in log2(steps) parallel passes.

    Each pass joins every step's map with the one so many steps before. A tiny gain is kept, where 1 - gain would round.
    """
    distance = 1
    while distance < gain.shape[1]:
        gain_before, added_before = (_delayed(values, distance) for values in (gain, added))
        added = added + added_before - gain * added_before
        gain = gain + gain_before - gain * gain_before
        distance *= 2
    return start[:, None] - gain * start[:, None] + added


def _delayed(values: Tensor, distance: int) -> Tensor:
    return torch.nn.functional.pad(values[:, :-distance], (0, 0, distance, 0))


def _lag(z: Tensor, gain: Tensor) -> Tensor:
    small = z.clamp_max(SMALL_Z)
    series = torch.ones_like(z)
    for order in range(8, 2, -1):
        series = 1 - series * small / order
    return torch.where(z < SMALL_Z, series * small / 2, 1 - gain / z.clamp_min(SMALL_Z))

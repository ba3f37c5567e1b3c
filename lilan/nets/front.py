"""The clock that follows a front, which maps scaled time to the fraction of its arc that a trajectory has covered.

One perceptron of the inputs gives the marks, which are the times at evenly spaced fractions of the arc. Where it errs,
a front is early or late but keeps its shape. A second perceptron gives the time of the front itself, and the arc is
parametrised so that the front lies at its middle.
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.perceptron import Features, Times
from lilan.scaling.spec import FRONT_GAIN, FRONT_MARGIN, MAX_FRONT_LOG


def marks(front: nn.Module, features: Features, pin: Float[Tensor, "batch 1"] | None) -> Float[Tensor, "batch mark"]:
    """Return the marks in float64, rising from 0 to 1 over the scaled time. The middle one is at `pin`, if given."""
    gaps = (FRONT_GAIN * front(features[None])[0]).clamp(-MAX_FRONT_LOG, MAX_FRONT_LOG).exp().double()
    if pin is not None:
        pin, middle = pin.clamp(FRONT_MARGIN, 1 - FRONT_MARGIN), gaps.shape[1] // 2
        before, after = gaps[:, :middle], gaps[:, middle:]
        before = before * (pin / before.sum(1, keepdim=True))
        after = after * ((1 - pin) / after.sum(1, keepdim=True))
        gaps = torch.cat([before, after], dim=1)
    ends = gaps.cumsum(dim=1)
    return nn.functional.pad(ends / ends[:, -1:], (1, 0))


def arc_fractions(marks: Float[Tensor, "batch mark"], elapsed: Times) -> Times:
    """Interpolate the fraction of the arc by a monotone cubic through the marks, and linearly beyond the ends."""
    count, inside = marks.shape[1] - 1, elapsed.clamp(0, 1)
    if torch.compiler.is_exporting():  # ONNX has no sorted search.
        index = (inside[:, :, None] >= marks[:, None, 1:-1]).sum(dim=2)
    else:
        index = torch.searchsorted(marks[:, 1:-1].detach().contiguous(), inside.detach().contiguous(), right=True)
    gaps = (marks[:, 1:] - marks[:, :-1]).clamp_min(1e-300)
    before, gap, after = (gaps.gather(1, (index + shift).clamp(0, count - 1)) for shift in (-1, 0, 1))
    x = (inside - marks.gather(1, index)) / gap
    # The cubic Hermite polynomial from (0, 0) to (1, 1) has these slopes at its ends.
    entering, leaving = 2 * gap / (before + gap), 2 * gap / (gap + after)
    covered = x + x * (1 - x) * ((entering - 1) * (1 - x) - (leaving - 1) * x)
    return (index + covered) / count + (elapsed - inside)

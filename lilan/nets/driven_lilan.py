"""LiLaN under signals, made of layers y' = b - a y whose a and b depend on the signals and on earlier layers."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.oscillation import FREQUENCY_GAIN, oscillate
from lilan.nets.perceptron import Perceptron
from lilan.nets.recurrence import Latent, Latents, Steps, relax

# Beside a linear path, a perceptron's last weights start at this fraction of their usual size, so that the network
# starts as a nearly linear system with the modes that the data showed.
QUIET_START = 0.1
# The linear paths from earlier layers start at this fraction, since resonances in series multiply their peaks.
WEAK_COUPLING = 0.3


class Bypassed(Perceptron):
    """A perceptron with a linear path beside it, which adds x @ `bypass` to its last `n_linear` outputs."""

    def __init__(self, sizes: list[int], n_linear: int) -> None:
        super().__init__(sizes)
        self.bypass = nn.Parameter(torch.randn(1, sizes[0], n_linear) / sizes[0] ** 0.5)
        self.layers[-1].weight.data *= QUIET_START

    def forward(self, x: Float[Tensor, "1 row n_in"]) -> Float[Tensor, "1 row n_out"]:
        linear = x @ self.bypass
        return super().forward(x) + nn.functional.pad(linear, (self.sizes[-1] - linear.shape[2], 0))


class Network(nn.Module):
    """A recurrent LiLaN. Its `drive` holds the features of the inputs, and then those of the signals.

    A layer's components are the real parts of its `pairs` oscillating modes, their imaginary parts, and then those that
    only decay. The first half of its perceptron's outputs sets their rates, and the second half is their g.
    """

    shortcut: Any = None  # Training may set this to a faster implementation of the same function.

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        own, self.pairs = size.latent // size.layers, size.pairs

        def perceptron(sizes: list[int], n_linear: int) -> Perceptron:
            return Bypassed(sizes, n_linear) if size.linear_paths else Perceptron(sizes)

        self.start = perceptron(size.start_sizes, size.latent)
        self.layers = nn.ModuleList(perceptron(size.layer_sizes(index), own) for index in range(size.layers))
        self.decoder = perceptron(size.decoder_sizes, size.n_outputs)
        # Every layer begins with time scales from the shortest step to beyond a whole run, each a little shifted.
        decaying = own - 2 * self.pairs
        log_rates = torch.linspace(*size.log_rates, decaying * size.layers).view(decaying, size.layers).flip(1)
        modes = torch.tensor(size.initial_modes).view(size.layers, self.pairs, 2)
        for index, layer in enumerate(self.layers):
            first = torch.cat([modes[index, :, 0], modes[index, :, 1] / FREQUENCY_GAIN, log_rates[:, index]])
            layer.get_parameter("layers.1.bias").data[0, 0, :own] = first
            if size.linear_paths:  # The rates start as constants, since a rate that varies at random blurs a resonance.
                layer.get_parameter("layers.1.weight").data[0, :, :own] = 0
                layer.get_parameter("bypass").data[0, size.n_drives :] *= WEAK_COUPLING

    def forward(self, latent: Latent, drive: Float[Tensor, "batch step drive"], steps: Steps) -> Latents:
        """Return the latent at the end of each step."""
        if self.shortcut and self.shortcut.applies(latent, drive, steps):
            return self.shortcut(latent, drive, steps)
        seen, ends = drive, []
        for layer, start in zip(self.layers, latent.chunk(len(self.layers), dim=1), strict=True):
            outputs = layer(seen.flatten(0, 1)[None]).view(*steps.shape, -1)
            own_ends, means = self._advance(start, outputs, steps)
            ends.append(own_ends)
            if len(ends) < len(self.layers):
                seen = torch.cat([seen, means.to(drive.dtype)], dim=2)
        return torch.cat(ends, dim=2)

    def _advance(self, start: Latent, outputs: Tensor, steps: Steps) -> tuple[Latents, Latents]:
        """Return one layer's components at the end of each step, and their means over it."""
        paired = 2 * self.pairs
        if paired in (0, start.shape[1]):
            return (oscillate if paired else relax)(start, outputs, steps)
        halves = outputs.unflatten(2, (2, -1))
        ends, means = zip(
            oscillate(start[:, :paired], halves[..., :paired].flatten(2), steps),
            relax(start[:, paired:], halves[..., paired:].flatten(2), steps),
            strict=True,
        )
        return torch.cat(ends, dim=2), torch.cat(means, dim=2)

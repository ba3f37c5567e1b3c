"""LiLaN under signals, made of layers y' = b - a y whose a and b depend on the signals and on earlier layers."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Perceptron
from lilan.nets.recurrence import Latent, Latents, Steps, relax


class Network(nn.Module):
    """A recurrent LiLaN. Its `drive` holds the features of the inputs, and then those of the signals."""

    shortcut: Any = None  # Training may set this to a faster implementation of the same function.

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        own = size.latent // size.layers
        self.start = Perceptron(size.start_sizes)
        self.layers = nn.ModuleList(Perceptron(size.layer_sizes(index)) for index in range(size.layers))
        self.decoder = Perceptron(size.decoder_sizes)
        # Every layer begins with time scales from the shortest step to beyond a whole run, each a little shifted.
        log_rates = torch.linspace(*size.log_rates, size.latent).view(own, size.layers).flip(1)
        for index, layer in enumerate(self.layers):
            layer.get_parameter("layers.1.bias").data[0, 0, :own] = log_rates[:, index]

    def forward(self, latent: Latent, drive: Float[Tensor, "batch step drive"], steps: Steps) -> Latents:
        """Return the latent at the end of each step."""
        if self.shortcut and self.shortcut.applies(latent, drive, steps):
            return self.shortcut(latent, drive, steps)
        seen, ends = drive, []
        for layer, start in zip(self.layers, latent.chunk(len(self.layers), dim=1), strict=True):
            outputs = layer(seen.flatten(0, 1)[None]).view(*steps.shape, -1)
            own_ends, means = relax(start, outputs, steps)
            ends.append(own_ends)
            if len(ends) < len(self.layers):
                seen = torch.cat([seen, means.to(drive.dtype)], dim=2)
        return torch.cat(ends, dim=2)

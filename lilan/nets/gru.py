"""The GRU baseline for signals."""

from typing import Self

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Perceptron
from lilan.nets.recurrence import Latent, Latents, Steps


class Network(nn.Module):
    """A gated recurrent unit (Cho et al. 2014) that reads the inputs, the signals and the logarithm of each step."""

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.start = Perceptron(size.start_sizes)
        self.cell = nn.GRU(size.n_drives + 1, size.latent, batch_first=True)
        self.decoder = Perceptron(size.decoder_sizes)
        self.size = size

    def train(self, mode: bool = True) -> Self:
        """Set the mode, but leave the recurrent layer in training mode, since cuDNN has no gradients otherwise.

        The layer has no dropout, so its values are the same in both modes.
        """
        super().train(mode)
        self.cell.train()
        return self

    def forward(self, latent: Latent, drive: Float[Tensor, "batch step drive"], steps: Steps) -> Latents:
        """Return the latent at the end of each step. Outside training, a step of zero length leaves it unchanged."""
        seen = torch.cat([drive, step_lengths(self.size, steps)[:, :, None].to(drive.dtype)], dim=2)
        # In training, steps of zero length only pad a run. A single step must not branch, so that it can be traced.
        if self.training or (steps.shape[1] > 1 and steps.all()):
            return self.cell(seen, latent[None].to(drive.dtype).contiguous())[0].to(latent.dtype)
        latents = []
        for one, step in zip(seen.split(1, dim=1), steps.unbind(1), strict=True):
            moved = self.cell(one, latent[None].to(drive.dtype).contiguous())[0][:, 0]
            latent = torch.where(step[:, None] > 0, moved.to(latent.dtype), latent)
            latents.append(latent)
        return torch.stack(latents, dim=1)


def step_lengths(size: Architecture, steps: Tensor) -> Tensor:
    """Scale step lengths to a feature, from about -2 for the shortest step in training to 2 for an entire run."""
    least, centre, gain = size.step_feature
    return gain * (steps.clamp_min(least).log() - centre)

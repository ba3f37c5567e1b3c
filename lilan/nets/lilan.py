"""LiLaN, the network x(t) = d(e(inputs) + tau(t, inputs) * c(inputs)), in its four variants."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Features, Outputs, Perceptron, Times


class Clock(nn.Module):
    """The learnt time transformation tau = (|a| + 1e-3) exp(perceptron(inputs, t)) of each latent variable."""

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.net = Perceptron([size.n_features + 1, size.width, size.latent], size.encoders)
        self.scale = nn.Parameter(torch.ones(size.encoders, 1, size.latent))
        self.exponential = size.exponential_clock

    def forward(self, features: Features, times: Times) -> Float[Tensor, "stack batch time latent"]:
        reading = self.net.over_time(features, times)
        return (self.scale.abs() + 1e-3)[:, None] * (reading.exp() if self.exponential else reading)


class Network(nn.Module):
    """A LiLaN. Its variant decides whether the outputs have their own encoders and their own decoders."""

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.start = Perceptron([size.n_features, size.width, size.latent], size.encoders)
        self.velocity = Perceptron([size.n_features, size.width, size.latent], size.encoders)
        self.clock = Clock(size) if size.clock else None
        outputs = size.n_outputs if size.variant == "full" else 1
        self.decoder = Perceptron([size.latent, *size.hidden, outputs], size.decoders)
        self.shared_decoder = size.variant == "common_decoder"

    def forward(self, features: Features, times: Times) -> Outputs:
        """Move the latent along a straight line, as far as the clock says, and decode it."""
        tau = self.clock(features, times) if self.clock else times[:, :, None]
        latent = torch.addcmul(self.start(features[None])[:, :, None], tau, self.velocity(features[None])[:, :, None])
        rows = latent.flatten(1, 2)
        if self.shared_decoder:
            outputs = self.decoder(rows.flatten(0, 1)[None]).view(len(rows), -1, 1)
        else:
            outputs = self.decoder(rows)
        return outputs.transpose(0, 1).flatten(1).unflatten(0, times.shape)

"""Sulzer and Buck's baseline."""

from torch import nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Features, Outputs, Perceptron, Times


class Network(nn.Module):
    """A latent that moves at a constant velocity: x(t) = decoder(y0 + t g(y0)), where y0 = encoder(inputs)."""

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.encoder = Perceptron([size.n_features, size.width, size.latent])
        self.velocity = Perceptron([size.latent, size.width, size.latent])
        self.decoder = Perceptron([size.latent, *size.hidden, size.n_outputs])

    def forward(self, features: Features, times: Times) -> Outputs:
        start = self.encoder(features[None])
        latent = start[:, :, None] + times[:, :, None] * self.velocity(start)[:, :, None]
        return self.decoder(latent.flatten(1, 2))[0].unflatten(0, times.shape)

"""The DeepONet baseline."""

from torch import nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Features, Outputs, Perceptron, Times


class Network(nn.Module):
    """A DeepONet, in which each output is the dot product of its own branch(inputs) and its own trunk(t)."""

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.branch = Perceptron([size.n_features, *size.hidden, size.latent], size.n_outputs)
        self.trunk = Perceptron([1, *size.hidden, size.latent], size.n_outputs)

    def forward(self, features: Features, times: Times) -> Outputs:
        trunk = self.trunk(times.reshape(1, -1, 1)).unflatten(1, times.shape)
        return (self.branch(features[None])[:, :, None] * trunk).sum(dim=3).permute(1, 2, 0)

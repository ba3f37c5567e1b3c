"""The direct baseline, which is one perceptron of the inputs and the time."""

from torch import nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Features, Outputs, Perceptron, Times


class Network(nn.Module):
    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.net = Perceptron([size.n_features + 1, *size.hidden, size.n_outputs])

    def forward(self, features: Features, times: Times) -> Outputs:
        return self.net.over_time(features, times)[0]

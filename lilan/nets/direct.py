"""One perceptron of (inputs, t)."""

from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.perceptron import Perceptron


class Network(nn.Module):
    def __init__(self, size: Architecture) -> None:
        super().__init__()
        self.net = Perceptron([size.n_features + 1, *size.hidden, size.n_outputs])

    def forward(
        self, features: Float[Tensor, "batch feature"], times: Float[Tensor, "batch time"]
    ) -> Float[Tensor, "batch time output"]:
        return self.net.over_time(features, times)[0]

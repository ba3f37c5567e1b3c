"""Stacks of independent perceptrons, evaluated as batched matrix products."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn


class Dense(nn.Module):
    """`stack` affine layers, with Glorot-normal weights."""

    def __init__(self, stack: int, n_in: int, n_out: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(stack, n_in, n_out) * (2 / (n_in + n_out)) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(stack, 1, n_out))

    def forward(self, x: Float[Tensor, "#stack row n_in"]) -> Float[Tensor, "stack row n_out"]:
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class Perceptron(nn.Module):
    """Tanh hidden layers and a linear last layer. `sizes` starts with the input's."""

    def __init__(self, sizes: Sequence[int], stack: int = 1) -> None:
        super().__init__()
        self.layers = nn.ModuleList(Dense(stack, n_in, n_out) for n_in, n_out in pairwise(sizes))

    def forward(self, x: Float[Tensor, "#stack row n_in"]) -> Float[Tensor, "stack row n_out"]:
        first, *later = self.layers
        x = first(x)
        for layer in later:
            x = layer(x.tanh())
        return x

    def over_time(
        self, features: Float[Tensor, "batch feature"], times: Float[Tensor, "batch time"]
    ) -> Float[Tensor, "stack batch time n_out"]:
        """The perceptron of (features, time). The features' part of the first layer is taken once for all times."""
        first, *later = self.layers
        stack = len(first.weight)
        of_features, of_time = first.weight.split([features.shape[1], 1], dim=1)
        fixed = torch.baddbmm(first.bias, features.expand(stack, -1, -1), of_features)
        x = torch.addcmul(fixed[:, :, None], times[:, :, None], of_time[:, None]).flatten(1, 2)
        for layer in later:
            x = layer(x.tanh())
        return x.unflatten(1, times.shape)

"""Stacks of independent perceptrons, evaluated as batched matrix products."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

# Every network of trajectories maps the inputs' features and the scaled times to scaled outputs.
Features = Float[Tensor, "batch feature"]
Times = Float[Tensor, "batch time"]
Outputs = Float[Tensor, "batch time output"]


class _SigmoidTanh(torch.autograd.Function):
    """The function tanh, computed as 2 sigmoid(2 x) - 1. On AMD processors, PyTorch's own is four times slower."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        y = (x + x).sigmoid_().mul_(2).sub_(1)
        ctx.save_for_backward(y)
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return torch.ops.aten.tanh_backward(gradient, *ctx.saved_tensors)


class Dense(nn.Module):
    """A stack of independent affine layers, with Glorot-normal initial weights."""

    def __init__(self, stack: int, n_in: int, n_out: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(stack, n_in, n_out) * (2 / (n_in + n_out)) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(stack, 1, n_out))

    def forward(self, x: Float[Tensor, "#stack row n_in"]) -> Float[Tensor, "stack row n_out"]:
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class Perceptron(nn.Module):
    """A stack of perceptrons with tanh hidden layers and a linear last layer. `sizes` starts with the input's size."""

    shortcut: Any = None  # Training may set this to a faster implementation of the same function.

    def __init__(self, sizes: Sequence[int], stack: int = 1) -> None:
        super().__init__()
        self.sizes = list(sizes)
        self.layers: Any = nn.ModuleList(Dense(stack, n_in, n_out) for n_in, n_out in pairwise(sizes))

    def tanh(self, x: Tensor) -> Tensor:
        # Export, and a user's own differentiation (torch.func, say), get the plain operator.
        quick = x.is_cpu and (self.training or not torch.is_grad_enabled()) and not torch.compiler.is_exporting()
        return _SigmoidTanh.apply(x) if quick else x.tanh()

    def forward(self, x: Float[Tensor, "#stack row n_in"]) -> Float[Tensor, "stack row n_out"]:
        if self.shortcut and self.shortcut.applies(x, x.shape[1]):
            return self.shortcut(x)
        first, *later = self.layers
        x = first(x)
        for layer in later:
            x = layer(self.tanh(x))
        return x

    def over_time(self, features: Features, times: Times) -> Float[Tensor, "stack batch time n_out"]:
        """Evaluate the perceptron of (features, time), with the features' part of the first layer computed once."""
        repeats_little = times.shape[1] <= 4 or features.shape[1] <= 16
        if self.shortcut and repeats_little and self.shortcut.applies(features, times.numel()):
            joined = torch.cat([features[:, None].expand(-1, times.shape[1], -1), times[:, :, None]], dim=2)
            return self.shortcut(joined.view(1, times.numel(), -1)).unflatten(1, times.shape)
        first, *later = self.layers
        stack = len(first.weight)
        of_features, of_time = first.weight.split([features.shape[1], 1], dim=1)
        fixed = torch.baddbmm(first.bias, features.expand(stack, -1, -1), of_features)
        x = torch.addcmul(fixed[:, :, None], times[:, :, None], of_time[:, None]).flatten(1, 2)
        for layer in later:
            x = layer(self.tanh(x))
        return x.unflatten(1, times.shape)

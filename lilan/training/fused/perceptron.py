"""All layers of a `Perceptron` as one autograd operation in C."""

import ctypes
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from data_gen.base.arrays import divide_up
from lilan.nets.perceptron import Perceptron
from lilan.training.fused.library import MAX_SIDE, address, addresses, library, suits

MAX_WORK = 300_000_000  # Above this many multiply-adds in a call, torch's threads repay its overhead.
MAX_SIZES = 20  # This is the length of the array of layer sizes in perceptron.c.


class _Shape(ctypes.Structure):
    """The mirror of `shape` in perceptron.c."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("layers", "stack", "widest", "all_inputs")),
        ("sizes", ctypes.c_int * MAX_SIZES),
    )


def fuse_perceptrons(network: nn.Module) -> None:
    """Give each perceptron of the network a shortcut through C, if it is small enough."""
    for module in network.modules():
        if not isinstance(module, Perceptron):
            continue
        if max(module.sizes) <= MAX_SIDE and len(module.sizes) < MAX_SIZES and library():
            module.shortcut = Shortcut(module)


class Shortcut:
    """The C that a perceptron calls instead of its torch layers, wherever it `applies`."""

    def __init__(self, perceptron: Perceptron) -> None:
        self.sizes = sizes = perceptron.sizes
        self.layers, self.stack = list(perceptron.layers), len(perceptron.layers[0].weight)
        self.shape = _Shape(
            layers=len(sizes) - 1, stack=self.stack, widest=max(sizes), all_inputs=sum(sizes[:-1]), sizes=tuple(sizes)
        )
        self.sums = torch.empty(sum((n_in + 1) * (n_out + 16) for n_in, n_out in pairwise(sizes)), dtype=torch.float32)
        self.max_rows = MAX_WORK // sum(layer.weight.numel() for layer in self.layers)

    def applies(self, x: Tensor, rows: int) -> bool:
        return suits(x) and suits(self.layers[0].weight) and 0 < rows <= self.max_rows

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape[2] != self.sizes[0] or len(x) not in (1, self.stack):
            raise ValueError(f"a stack of {self.stack} perceptrons of {self.sizes[0]} inputs got {tuple(x.shape)}")
        tensors = [tensor for layer in self.layers for tensor in layer._parameters.values()]
        return _FusedPerceptron.apply(self, x.contiguous(), *tensors)


class _FusedPerceptron(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, own: Shortcut, x: Tensor, *tensors: Tensor) -> Tensor:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        members, rows, _ = x.shape
        padded = compiled.block_rows() * divide_up(rows, compiled.block_rows())
        saved = x.new_empty(own.stack * padded * own.shape.all_inputs)
        y = x.new_empty(own.stack, rows, own.sizes[-1])
        ctx.own, ctx.members, ctx.weights = own, members, addresses(tensors)
        ctx.save_for_backward(saved, *tensors)
        compiled.perceptron_forward(
            ctypes.byref(own.shape), ctx.weights, address(x), members == 1, rows, address(saved), address(y)
        )
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        own, dy = ctx.own, dy.contiguous()
        saved, *tensors = ctx.saved_tensors
        gradients, rows = [torch.empty_like(tensor) for tensor in tensors], dy.shape[1]
        dx = dy.new_empty(own.stack, rows, own.sizes[0]) if ctx.needs_input_grad[1] else None
        given = ctypes.byref(own.shape), ctx.weights, address(saved), address(dy), rows
        compiled.perceptron_backward(
            *given, addresses(gradients), None if dx is None else address(dx), address(own.sums)
        )
        if dx is not None and ctx.members < own.stack:
            dx = dx.sum(dim=0, keepdim=True)
        return None, dx, *gradients

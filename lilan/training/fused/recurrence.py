"""All layers of LiLaN's recurrence over whole runs, as one autograd operation in C."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from lilan.nets.architecture import Architecture
from lilan.nets.driven_lilan import Bypassed, Network
from lilan.nets.perceptron import Dense
from lilan.training.fused.library import MAX_SIDE, address, addresses, library, suits


class _Sizes(ctypes.Structure):
    """The mirror of `recurrence` in recurrence.c."""

    _fields_ = (
        *((name, ctypes.c_long) for name in ("runs", "n_steps")),
        *((name, ctypes.c_int) for name in ("drives", "layers", "own", "width", "pairs", "has_paths")),
    )


def fuse_recurrence(network: Network, size: Architecture) -> None:
    if max(size.n_drives + size.latent, size.rate_width) <= MAX_SIDE and library():
        network.shortcut = Shortcut(network, size)


class Shortcut:
    """The C that a driven network calls instead of its torch recurrence, wherever it `applies`."""

    def __init__(self, network: Network, size: Architecture) -> None:
        self.size = size
        self.dense = [module for module in network.layers.modules() if isinstance(module, Dense)]
        self.bypassed = [layer for layer in network.layers if isinstance(layer, Bypassed)]
        matrices = [*(dense.weight for dense in self.dense), *(layer.bypass for layer in self.bypassed)]
        room = sum((n_in + 1) * (n_out + 16) for _, n_in, n_out in (matrix.shape for matrix in matrices))
        self.sums = torch.empty(room, dtype=torch.float32)

    def applies(self, latent: Tensor, drive: Tensor, steps: Tensor) -> bool:
        """Return whether the C suits these tensors. It gives no gradient by the drive or the steps."""
        tensors = (latent, drive, steps, self.dense[0].weight)
        return all(map(suits, tensors)) and not (drive.requires_grad or steps.requires_grad) and steps.numel() > 0

    def __call__(self, latent: Tensor, drive: Tensor, steps: Tensor) -> Tensor:
        size = self.size
        if latent.shape != (len(steps), size.latent) or drive.shape != (*steps.shape, size.n_drives):
            raise ValueError(f"a latent of {tuple(latent.shape)} got {tuple(drive.shape)} for {tuple(steps.shape)}")
        tensors = [tensor for dense in self.dense for tensor in dense._parameters.values()]
        tensors += [layer.bypass for layer in self.bypassed]
        return _Recurrence.apply(self, latent.contiguous(), drive.contiguous(), steps.contiguous(), *tensors)


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, own: Shortcut, start: Tensor, drive: Tensor, steps: Tensor, *tensors: Tensor) -> Tensor:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        size = own.size
        per_layer = size.latent // size.layers, size.rate_width, size.pairs, size.linear_paths
        sizes = _Sizes(*steps.shape, size.n_drives, size.layers, *per_layer)
        saved = start.new_empty(compiled.recurrence_floats(ctypes.byref(sizes)))
        ends = start.new_empty(*steps.shape, size.latent)
        ctx.own, ctx.sizes, ctx.weights = own, sizes, addresses(tensors)
        ctx.save_for_backward(saved, *tensors)
        compiled.recurrence_forward(ctypes.byref(sizes), ctx.weights, *map(address, (start, drive, steps, saved, ends)))
        return ends

    @staticmethod
    def backward(ctx: Any, d_ends: Tensor) -> tuple[Tensor | None, ...]:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        (saved, *tensors), d_ends = ctx.saved_tensors, d_ends.contiguous()
        gradients, d_start = [torch.empty_like(tensor) for tensor in tensors], d_ends.new_empty(d_ends[:, 0].shape)
        given = ctypes.byref(ctx.sizes), ctx.weights, address(saved), address(d_ends)
        compiled.recurrence_backward(*given, addresses(gradients), address(d_start), address(ctx.own.sums))
        return None, d_start, None, None, *gradients

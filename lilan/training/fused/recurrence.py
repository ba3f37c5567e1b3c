"""The recurrence of one layer over a whole run as one operation."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from lilan.nets.recurrence import relax
from lilan.training.fused.library import address, library, suits


def fused_relax(start: Tensor, outputs: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Equals `relax`, to which it leaves other devices and precisions, and a gradient by the steps."""
    if not (all(map(suits, (start, outputs, steps))) and library()) or steps.requires_grad:
        return relax(start, outputs, steps)
    if outputs.shape != (len(start), steps.shape[1], 2 * start.shape[1]) or len(steps) != len(start):
        raise ValueError(f"a latent of {tuple(start.shape)} got {tuple(outputs.shape)} for {tuple(steps.shape)} steps")
    return _Relax.apply(start.contiguous(), outputs.contiguous(), steps.contiguous())


class _Relax(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, start: Tensor, outputs: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        shape = (*steps.shape, start.shape[1])
        ends, means = start.new_empty(shape), start.new_empty(shape)
        compiled.relax_forward(*shape, *map(address, (start, outputs, steps, ends, means)))
        ctx.save_for_backward(start, outputs, steps, ends)
        return ends, means

    @staticmethod
    def backward(ctx: Any, d_ends: Tensor, d_means: Tensor) -> tuple[Tensor | None, ...]:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        start, outputs, steps, ends = ctx.saved_tensors
        d_start, d_outputs = torch.empty_like(start), torch.empty_like(outputs)
        tensors = (start, outputs, steps, ends, d_ends.contiguous(), d_means.contiguous(), d_start, d_outputs)
        compiled.relax_backward(*ends.shape, *map(address, tensors))
        return d_start, d_outputs, None

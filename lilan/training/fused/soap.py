"""SOAP's update of all blocks in one call to C."""

import ctypes
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lilan.training.fused.library import MAX_SIDE, address, addresses, library, suits

ARRAYS = ("mean", "square", "left", "right", "left_moment", "right_moment")


class _Block(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("stack", "rows", "columns", "parts")),
        ("part_rows", ctypes.c_int * 2),
        ("count", ctypes.c_int),
        ("parameters", ctypes.c_void_p * 2),
        *((name, ctypes.c_void_p) for name in ARRAYS),
    )


class Options(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_double) for name in ("rate", "first_beta", "second_beta", "weight_decay", "eps"))


def can_fuse(blocks: Sequence[Sequence[Tensor]]) -> bool:
    parts = [part for block in blocks for part in block]
    fits = all(suits(part) and part.is_contiguous() and max(part.shape[1:]) < MAX_SIDE for part in parts)
    return fits and all(len(block) <= 2 for block in blocks) and library() is not None


class FusedUpdate:
    """SOAP's update in C. It holds the addresses of the parameters and the states, so those must change in place."""

    def __init__(self, blocks: Sequence[Sequence[Tensor]], states: Sequence[dict[str, Any]]) -> None:
        self.blocks = (_Block * len(blocks))()
        for own, block, state in zip(self.blocks, blocks, states, strict=True):
            own.stack, own.rows, own.columns = state["mean"].shape
            own.parts, own.count = len(block), state["count"] - 1  # The C raises it before each update.
            for index, part in enumerate(block):
                own.part_rows[index], own.parameters[index] = part.shape[1], address(part)
            for name in state.keys() & ARRAYS:
                state[name] = state[name].contiguous()
                setattr(own, name, address(state[name]))
        self.kept = [dict(state) for state in states]  # These references keep the addresses valid.
        side = max(max(own.rows, own.columns) for own in self.blocks)
        self.room = torch.empty(4 * side * (side + 16), dtype=torch.float32)

    def __call__(self, gradients: Sequence[Tensor], options: Options) -> None:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        gradients = [gradient.contiguous() for gradient in gradients]
        blocks, room = self.blocks, address(self.room)
        compiled.soap_update(blocks, len(blocks), addresses(gradients), ctypes.byref(options), room)

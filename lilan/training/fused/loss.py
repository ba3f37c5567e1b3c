"""The mixed loss of a network's outputs as one operation."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from lilan.nets.model import Model
from lilan.training.fused.library import address, library
from lilan.training.trajectories.losses import Batch, Loss

KINDS = ("linear", "log", "asinh")
MAX_STATES = 1024


class FusedLoss:
    """Equals `loss(model.states_of(outputs, ...), batch)` in training."""

    def __init__(self, model: Model, loss: Loss) -> None:
        scaler, softmax, hparams = model.states, model.states.is_softmax, loss.hparams
        kinds = torch.tensor([KINDS.index(scale.kind) for scale in model.scaling.states])
        shares = scaler.weights[0] if softmax else 0 * kinds
        columns = (kinds, scaler.order, scaler.mean, scaler.spread, shares, loss.unit, loss.per_spread)
        self.scales = torch.stack([column.float() for column in columns], dim=1)
        self.weights = (0, 1, 0) if loss.is_field else (1, hparams.norm_weight, hparams.spread_weight)
        self.least_norm, self.softmax = loss.least_norm, softmax

    @classmethod
    def of(cls, model: Model, loss: Loss) -> "FusedLoss | None":
        known = loss.hparams.loss == "mixed" and len(model.scaling.states) <= MAX_STATES
        return cls(model, loss) if known and model.dtype == torch.float32 and library() else None

    def __call__(self, outputs: Tensor, batch: Batch) -> Tensor:
        if outputs.shape != batch.states.shape or not batch.ramp.shape == batch.norms.shape == outputs.shape[:2]:
            raise ValueError(f"the network gave {tuple(outputs.shape)} for states of {tuple(batch.states.shape)}")
        return _Mixed.apply(outputs.contiguous(), self, batch)


class _Mixed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, outputs: Tensor, own: FusedLoss, batch: Batch) -> Tensor:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        rows, n_times, count = outputs.shape
        terms = (ctypes.c_float * 6)(*own.weights, (len(own.scales) / count) ** 0.5, own.least_norm, own.softmax)
        given = [part.contiguous() for part in (outputs, batch.states, batch.ramp, batch.totals, batch.norms)]
        ctx.gradient = torch.empty_like(outputs)
        pointers = [
            address(given[0]),
            *map(address, given[1:3]),
            address(given[3], torch.float64),
            address(given[4]),
            address(ctx.gradient),
        ]
        return outputs.new_tensor(
            compiled.mixed_loss(count, address(own.scales), terms, rows * n_times, n_times, *pointers)
        )

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.gradient if factor.item() == 1 else factor * ctx.gradient, None, None

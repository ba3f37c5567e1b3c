"""The mixed loss of a network's outputs as one autograd operation in C."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from lilan.nets.model import Model
from lilan.training.fused.library import address, library
from lilan.training.trajectories.losses import Batch, Loss

KINDS = ("linear", "log", "asinh")
MAX_STATES = 1024  # The C keeps several vectors for each state on the stack, so more states take the torch code.


class _Terms(ctypes.Structure):
    """The mirror of `loss_terms` in loss.c."""

    _fields_ = (
        *((name, ctypes.c_float) for name in ("scaled", "norm", "spread", "norm_gain", "least_norm")),
        ("is_softmax", ctypes.c_int),
    )


class FusedLoss:
    """The mixed loss in C, which equals `loss(model.states_of(outputs, ...), batch)` in training."""

    def __init__(self, model: Model, loss: Loss) -> None:
        scaler = model.states
        kinds = torch.tensor([KINDS.index(scale.kind) for scale in model.scaling.states])
        in_sum = scaler.weights[0] if scaler.is_softmax else torch.zeros_like(kinds)
        columns = (kinds, scaler.order, scaler.mean, scaler.spread, in_sum, loss.unit, loss.per_spread, loss.weights)
        # Each row is a `state_scale` of loss.c.
        self.scales = torch.stack([column.float() for column in columns], dim=1)
        if loss.is_field:
            self.terms = _Terms(scaled=0, norm=1, spread=0)
        else:
            self.terms = _Terms(scaled=1, norm=loss.norm_weight, spread=loss.spread_weight)
        self.terms.least_norm, self.terms.is_softmax = loss.least_norm, scaler.is_softmax

    @classmethod
    def of(cls, model: Model, loss: Loss) -> "FusedLoss | None":
        known = loss.hparams.loss == "mixed" and len(model.scaling.states) <= MAX_STATES
        return cls(model, loss) if known and model.dtype == torch.float32 and library() else None

    def __call__(self, outputs: Tensor, batch: Batch) -> Tensor:
        if outputs.shape != batch.states.shape or not batch.ramp.shape == batch.norms.shape == outputs.shape[:2]:
            raise ValueError(f"the network gave {tuple(outputs.shape)} for states of {tuple(batch.states.shape)}")
        if batch.gains.numel() and batch.gains.shape != outputs.shape[::2]:
            raise ValueError(f"the network gave {tuple(outputs.shape)} for gains of {tuple(batch.gains.shape)}")
        return _Mixed.apply(outputs.contiguous(), self, batch)


class _Mixed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, outputs: Tensor, own: FusedLoss, batch: Batch) -> Tensor:
        compiled: ctypes.CDLL = library()  # type: ignore[assignment]
        rows, n_times, n_outputs = outputs.shape
        own.terms.norm_gain = (len(own.scales) / n_outputs) ** 0.5
        ctx.gradient = torch.empty_like(outputs)
        truth = [tensor.contiguous() for tensor in (batch.states, batch.ramp, batch.norms)]
        invariants, gains = batch.invariants.contiguous(), batch.gains.contiguous()
        arrays = [*map(address, (outputs, *truth)), address(invariants, torch.float64)]
        arrays += [address(gains) if gains.numel() else 0, address(ctx.gradient)]
        terms = ctypes.byref(own.terms)
        loss = compiled.mixed_loss(n_outputs, address(own.scales), terms, rows * n_times, n_times, *arrays)
        return outputs.new_tensor(loss)

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        gradient = ctx.gradient if factor.item() == 1 else factor * ctx.gradient
        return gradient, None, None

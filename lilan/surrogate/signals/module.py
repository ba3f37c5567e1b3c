"""The torch module of a surrogate with signals, which can also take one differentiable step from a given latent."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from data_gen.base.errors import InputError, listing
from lilan.native.signals.layout import Jacobians, Row, row_for
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.driven_model import DrivenModel, Points
from lilan.scaling.signals import MAX_AGE, MAX_STEP

Rows = Float[Tensor, "batch row"]
States = Float[Tensor, "batch state"]


class Steps(nn.Module):
    """The methods that give a module the steps of a `Stream`, on tensors and without its checks of the range."""

    @property
    def driven(self) -> DrivenModel:
        return cast(DrivenModel, self.inner if isinstance(self, DecodedModel) else self)

    @property
    def row(self) -> Row:
        return row_for(self.driven.architecture, self.driven.scaling)

    def start(self, inputs: Float[Tensor, "batch input"] | None = None) -> Rows:
        """Return the initial latent of one cell for each row of inputs, as `Stream.latent` has it."""
        model, row = self.driven, self.row
        inputs = model.states.unit.new_empty(1, 0) if inputs is None else self._tensor(inputs)
        model.check(inputs, inputs[:0])
        features, zeros = model.constant_features(inputs), inputs.new_zeros(inputs.shape[0], row.length)
        invariants = model.states.invariants(inputs) * invariant_scales(model)
        parts = [model.first_latent(features), zeros[:, row.age : row.features.start], features, invariants]
        return torch.cat([*(part.double() for part in parts), zeros[:, row.invariants.stop :]], dim=1)

    def step(self, latent: Rows, dt: Any, signals: Mapping[str, Any]) -> tuple[Rows, States]:
        """Return the latent and the states after one step, both in float64 and differentiable by every argument.

        `latent` is what `start`, an earlier step or `Stream.latent` gave. `dt` and each signal are a number or (N,).
        """
        latent, names = self._tensor(latent), self.driven.spec.names
        if not isinstance(signals, Mapping) or set(signals) != set(names):
            raise InputError(f"signals must be a dict of {listing(names)}, each a number or (N,).")
        if latent.ndim != 2 or latent.shape[1] != self.row.length:
            raise InputError(
                f"latent has shape {tuple(latent.shape)}. Give (N, {self.row.length}), as `start` or a stream gave it."
            )
        columns = [self._tensor(values) for values in (dt, *(signals[name] for name in names))]
        for name, column in zip(("dt", *names), columns, strict=True):
            if column.shape not in ((), (1,), latent.shape[:1]):
                raise InputError(
                    f"{name} has shape {tuple(column.shape)}. Give one number, or one for each of {len(latent)} cells."
                )
        # Under torch.func's transforms and in tracing, values cannot decide a branch.
        is_traced = torch._C._are_functorch_transforms_active() or torch.compiler.is_compiling()
        if not is_traced and ((columns[0] < 0).any() or not all(one.isfinite().all() for one in (latent, *columns))):
            raise InputError("dt is negative, or there is a NaN or infinity. Give finite numbers, and dt >= 0.")
        steps, *values = (column.expand(len(latent)) for column in columns)
        return self.unchecked_step(latent, steps, torch.stack(values, dim=1))

    def unchecked_step(
        self, latent: Rows, dt: Float[Tensor, " batch"], signals: Float[Tensor, "batch signal"]
    ) -> tuple[Rows, States]:
        """Do what `step` does, for tensors in float64 that have a row for each cell."""
        dynamic, age, states = self.moved(latent[:, self.row.latent], latent, dt, signals)
        return torch.cat([dynamic, age, latent[:, self.row.age + 1 :]], dim=1), states

    def moved(self, dynamic: Tensor, latent: Rows, dt: Tensor, signals: Tensor) -> tuple[Tensor, Tensor, States]:
        """Return the dynamic latent, the age and the states after a step. The rest of each row comes from `latent`."""
        model, row = self.driven, self.row
        drive = model.drive(latent[:, row.features].to(model.dtype), signals[:, None])
        steps = (dt[:, None] / model.spec.duration).clamp_max(MAX_STEP)
        points = Points(drive, model.network(dynamic, drive, steps))
        age = (latent[:, row.age : row.age + 1] + steps).clamp_max(MAX_AGE)
        states = model.decoded(points, latent[:, row.invariants] / invariant_scales(model), age * model.spec.duration)
        if isinstance(self, DecodedModel):
            states = self.expanded_after(states, age)
        return points.latents[:, 0], age, states[:, 0]

    def _tensor(self, values: Any) -> Tensor:
        device = self.driven.states.unit.device
        return values.to(device, torch.float64) if isinstance(values, Tensor) else _double(values).to(device)


class SignalModule(Steps, DrivenModel):  # type: ignore[misc]
    """The module of a surrogate with signals and without fields."""


class DecodedSignalModule(Steps, DecodedModel):
    """The module of a surrogate with signals, which rebuilds fields from their principal components."""


def invariant_scales(model: DrivenModel) -> Tensor:
    """Return each invariant's largest term, by which the model divides the physical value that a row holds."""
    # These are plain floats, since an export would trace NumPy's maximum into an operator that ONNX cannot take.
    states = model.scaling.states
    scales = [
        max(abs(weight * scale.unit) for weight, scale in zip(one.weights, states, strict=True))
        for one in model.scaling.invariants
    ]
    return model.states.unit.new_tensor(scales)


def autograd_jacobians(module: Steps, rows: np.ndarray, dt: np.ndarray, signals: np.ndarray) -> Jacobians:
    """Differentiate one step of `dt` (1 or N,) under `signals` (1 or N, n_signals), by one direction at a time."""
    count, n_latent = len(rows), module.row.latent.stop
    with torch.inference_mode(False), torch.enable_grad():
        given = torch.cat([_double(rows[:, :n_latent]), _double(signals).expand(count, -1)], dim=1).requires_grad_()
        steps = _double(dt).expand(count)
        dynamic, _, states = module.moved(given[:, :n_latent], _double(rows), steps, given[:, n_latent:])
        results = torch.cat([dynamic, states], dim=1)
        # The gradient is linear in these weights, so differentiating it by them gives a column of the Jacobian.
        weights = torch.zeros_like(results, requires_grad=True)
        (gradient,) = torch.autograd.grad(results, given, weights, create_graph=True)
        columns = [torch.autograd.grad(one.sum(), weights, retain_graph=True)[0] for one in gradient.unbind(1)]
    halves = np.split(torch.stack(columns, dim=2).numpy(), [n_latent], axis=1)
    return Jacobians(*(part.copy() for half in halves for part in np.split(half, [n_latent], axis=2)))


def _double(values: Any) -> Tensor:
    return torch.tensor(np.array(values, float))

"""The model under signals, which wraps a recurrent network in its scaling."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from data_gen.base.errors import InputError, listing
from data_gen.base.precision import warn_of_single_precision
from lilan.nets.architecture import Architecture
from lilan.nets.model import Model, Scaled
from lilan.nets.scaling import InputScaler
from lilan.scaling.signals import MAX_AGE, MAX_STEP
from lilan.scaling.spec import Scaling


class Points(NamedTuple):
    """The decoder's inputs at some times of each run."""

    drive: Float[Tensor, "batch time drive"]  # This is the drive that the decoder sees at each time.
    latents: Float[Tensor, "batch time latent"]


class DrivenModel(Model):
    """A map from physical inputs, times and signals to physical states."""

    def __init__(self, architecture: Architecture, scaling: Scaling, dtype: torch.dtype = torch.float32) -> None:
        super().__init__(architecture, scaling, dtype)
        self.spec = scaling.driven
        self.signals = InputScaler(scaling.signals)

    def forward(  # type: ignore[override]
        self, inputs: Float[Tensor, "batch input"], times: Float[Tensor, "*rows time"], signals: Mapping[str, Any]
    ) -> Float[Tensor, "batch time state"]:
        """Return the states in float64. `signals` maps each name to values of shape (time,) or (batch, time)."""
        self.check(inputs, times)
        for values in signals.values() if isinstance(signals, Mapping) else ():
            warn_of_single_precision(self.lost_in_float32, signals=values)
        inputs = inputs.double()
        times = torch.as_tensor(times, dtype=torch.float64, device=inputs.device)
        values = self._stacked(signals, times)
        count = torch.broadcast_shapes(inputs.shape[:1], values.shape[:1])[0]
        inputs, times, values = inputs.expand(count, -1), times.expand(count, -1), values.expand(count, -1, -1)
        if not (times.diff() >= 0).all() or not all(array.isfinite().all() for array in (inputs, times, values)):
            raise InputError("the times go back, or there is a NaN or infinity. Give finite numbers, in order.")
        features = self.constant_features(inputs)
        points = self.history(self.first_latent(features).double(), self.drive(features, values), self.steps(times))
        return self.decoded(points, self.states.invariants(inputs), times - times[:, :1])

    def _stacked(self, signals: Mapping[str, Any], times: Tensor) -> Float[Tensor, "rows time signal"]:
        names = self.spec.names
        if not isinstance(signals, Mapping) or set(signals) != set(names):
            raise InputError(f"signals must be a dict of {listing(names)}, each (T,) or (N, T).")
        columns = [torch.as_tensor(signals[name], dtype=torch.float64, device=times.device) for name in names]
        try:
            _, *columns = torch.broadcast_tensors(torch.atleast_2d(times), *columns)
        except RuntimeError:
            raise InputError(f"each signal must have one value for each of the {times.shape[-1]} times.") from None
        return torch.stack(columns, dim=2)

    def constant_features(self, inputs: Tensor) -> Float[Tensor, "batch feature"]:
        """Return the features of the inputs. A model without inputs has one feature, which is zero."""
        return (self.inputs(inputs) if inputs.shape[1] else inputs.new_zeros(len(inputs), 1)).to(self.dtype)

    def first_latent(self, features: Tensor) -> Float[Tensor, "batch latent"]:
        return self.network.get_submodule("start")(features[None])[0]

    def drive(self, features: Tensor, signals: Float[Tensor, "batch time signal"]) -> Float[Tensor, "batch time drive"]:
        own = self.signals(signals.flatten(0, 1)).unflatten(0, signals.shape[:2]).to(self.dtype)
        return torch.cat([features[:, None].expand(-1, own.shape[1], -1), own], dim=2)

    def steps(self, times: Tensor) -> Float[Tensor, "batch step"]:
        return (times.diff(dim=1) / self.spec.duration).clamp_max(MAX_STEP)

    def history(self, latent: Tensor, drive: Float[Tensor, "batch time drive"], steps: Tensor) -> Points:
        """Run the network through all times. Each point has the signals of the time before it, or its own."""
        latents = latent[:, None]
        if steps.shape[1]:
            latents = torch.cat([latents, self.network(latent, drive[:, :-1], steps)], dim=1)
        return Points(drive if self.spec.same_row else torch.cat([drive[:, :1], drive[:, :-1]], dim=1), latents)

    def outputs_at(self, points: Points) -> Float[Tensor, "batch time state"]:
        seen = torch.cat([points.drive, points.latents.to(self.dtype)], dim=2)
        return self.network.get_submodule("decoder")(seen.flatten(0, 1)[None]).view(*seen.shape[:2], -1)

    def ramp(self, elapsed: Tensor) -> Tensor:
        elapsed = elapsed.clamp_max(MAX_AGE * self.spec.duration)
        return (elapsed / (elapsed + self.scaling.time.delta)).to(self.dtype)

    def decoded(self, points: Points, invariants: Tensor, elapsed: Tensor) -> Float[Tensor, "batch time state"]:
        nothing = invariants[:, :0]
        return self.physical(self.outputs_at(points), Scaled(nothing, nothing, invariants, nothing, self.ramp(elapsed)))

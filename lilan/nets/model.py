"""The model, which wraps a network in its scaling and its symmetry."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from data_gen.base.errors import InputError
from data_gen.base.precision import warn_of_single_precision
from lilan.nets.architecture import Architecture
from lilan.nets.build import build_network
from lilan.nets.front import arc_fractions, marks
from lilan.nets.scaling import InputScaler, StateScaler, TimeScaler
from lilan.nets.symmetry import FieldFrames
from lilan.scaling.spec import FRONT_TIME_GAIN, MAX_FEATURE, Scaling


class Scaled(NamedTuple):
    """Inputs and times in the form that a network and its scaling use. Training computes them once."""

    features: Float[Tensor, "batch frame feature"]
    angles: Tensor
    invariants: Float[Tensor, "batch invariant"]
    times: Float[Tensor, "batch time"]
    ramp: Float[Tensor, "batch time"]


class Model(nn.Module):
    """A map from physical inputs and times to physical states."""

    def __init__(self, architecture: Architecture, scaling: Scaling, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.architecture, self.scaling = architecture, scaling
        self.lost_in_float32 = scaling.lost_in_float32
        self.network = build_network(architecture).to(dtype)
        self.inputs = InputScaler(scaling.inputs)
        self.time = TimeScaler(scaling.time)
        self.states = StateScaler(scaling, dtype)
        self.frames = FieldFrames(scaling.field, dtype) if scaling.field and scaling.field.gains else None

    @property
    def dtype(self) -> torch.dtype:
        return self.states.mean.dtype

    def forward(
        self, inputs: Float[Tensor, "batch input"], times: Float[Tensor, "*rows time"]
    ) -> Float[Tensor, "batch time state"]:
        """Return the states in float64, whatever the precision of the network."""
        self.check(inputs, times)
        scaled = self.scale(inputs.double(), times.double().expand(inputs.shape[0], -1))
        return self.physical(self.outputs(scaled), scaled)

    def check(self, inputs: Tensor, times: Tensor) -> None:
        warn_of_single_precision(self.lost_in_float32, inputs=inputs, times=times)
        if inputs.ndim != 2 or inputs.shape[1] != self.scaling.n_inputs:
            raise InputError(f"inputs has shape {tuple(inputs.shape)}, but must be (N, {self.scaling.n_inputs}).")

    def physical(self, outputs: Tensor, scaled: Scaled) -> Tensor:
        raised = self.states.raised(self.states(outputs, scaled.ramp).double())
        return self.states.conserve(raised, scaled.invariants) * self.states.unit

    def scale(self, inputs: Tensor, times: Tensor, first_patch: bool = False, arc: Tensor | None = None) -> Scaled:
        """Scale the inputs and times. Given fractions of the `arc` replace those that the front's clock predicts."""
        features, angles = self.features(inputs, first_patch)
        return Scaled(features, angles, self.states.invariants(inputs), *self.network_times(features[:, 0], times, arc))

    def outputs(self, scaled: Scaled, first_patch: bool = False) -> Tensor:
        """Return the network's outputs, assembled into complete fields unless only the first patch is wanted."""
        features, times, frames = scaled.features, scaled.times, scaled.features.shape[1]
        if frames > 1:
            times = times[:, None].expand(-1, frames, -1).flatten(0, 1)
        outputs = self.network(features.flatten(0, 1), times)
        if self.frames and not first_patch:
            outputs = self.frames.assemble(outputs.unflatten(0, (-1, frames)), scaled.angles)
        return outputs

    def states_of(self, outputs: Tensor, scaled: Scaled) -> Tensor:
        """Convert the network's outputs to the reduced states on which the loss is measured."""
        if self.states.is_softmax:
            return self.states.conserve(self.states(outputs, scaled.ramp), scaled.invariants)
        # Trained through the rescaling, a mixed set of states learns to reach a zero by inflating the others at that
        # one time, which ruins the times next to it.
        if self.training or not self.scaling.invariants:
            return self.states(outputs, scaled.ramp)
        return self.states.reduce(self.physical(outputs, scaled))  # The rescaling could overflow in float32.

    def features(self, inputs: Tensor, first_patch: bool = False, modes: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the network's inputs (batch, frame, feature), and the angles of the frames if there is a field.

        The Fourier coefficients `modes` may stand for the field.
        """
        features, angles = self.inputs(inputs)[:, None], inputs[:, :0]
        if self.frames:
            seen, angles = self.frames(self.frames.coefficients(inputs) if modes is None else modes, first_patch)
            features = torch.cat([features.expand(-1, seen.shape[1], -1), seen.clamp(-MAX_FEATURE, MAX_FEATURE)], 2)
        return features.to(self.dtype), angles

    def network_times(self, features: Tensor, times: Tensor, arc: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the scaled times that the network gets, and the ramp, which rises from 0 at the start towards 1.

        With a front's clock, each time is replaced by the fraction of its arc that the trajectory has covered by then.
        The ramp multiplies the states that start at exactly zero.
        """
        scaled_times, ramp = self.time(times)
        if self.architecture.front_marks:
            first, last = self.scaling.time.span
            if arc is None:
                arc = arc_fractions(self.marks(features), (scaled_times - first) / (last - first))
            scaled_times = first + (last - first) * arc
        return scaled_times.to(self.dtype), ramp.to(self.dtype)

    def marks(self, features: Tensor, pin: Tensor | None = None) -> Tensor:
        """Return the marks of the front's clock. Training gives the front's true fraction of the time as `pin`."""
        if pin is None and self.architecture.front_time_width:
            pin = self.front_fraction(features)
        return marks(self.network.get_submodule("front"), features, pin)

    def front_fraction(self, features: Tensor) -> Tensor:
        """Return the fraction of the scaled time at which the front lies, in float64. Above 1, it comes too late."""
        return 0.5 + FRONT_TIME_GAIN * self.network.get_submodule("front_time")(features[None])[0].double()


def bare_model(scaling: Scaling) -> Model:
    """Return a model in float64 whose network means nothing, for callers that need only its scaling."""
    size = Architecture(method="direct", n_features=scaling.n_features, n_outputs=scaling.n_outputs, width=1, latent=1)
    with torch.random.fork_rng(devices=[]):
        return Model(size, scaling, torch.float64)


def features_of(scaling: Scaling, inputs: np.ndarray) -> Float[Tensor, "batch feature"]:
    """Return, in float64, the features that any model with this scaling computes for its first frame."""
    return bare_model(scaling).features(torch.tensor(inputs), first_patch=True)[0][:, 0]


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)

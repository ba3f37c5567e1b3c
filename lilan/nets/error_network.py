"""The error estimate of a prediction, in PyTorch. The kernels in native/ compute the same in C."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from data_gen.base.errors import InputError
from lilan.nets.driven_model import DrivenModel, Points
from lilan.nets.gru import step_lengths
from lilan.nets.model import Model
from lilan.nets.perceptron import Perceptron
from lilan.scaling.error_measure import FLOOR, MIN_GUESS, ErrorEstimate
from lilan.scaling.spec import MAX_EXPONENT


class ErrorFeatures(NamedTuple):
    """The inputs of the error network, with the first guess of the error that it corrects."""

    features: Float[Tensor, "batch feature"]
    times: Float[Tensor, "batch time"]
    guess: Float[Tensor, "batch time"]


class ErrorNetwork(nn.Module):
    """A small network that estimates an error as a first guess times a learnt factor."""

    def __init__(self, n_features: int, widths: tuple[int, int]) -> None:
        super().__init__()
        self.bound = Perceptron([n_features + 1, *widths, 1])  # Files store its weights under this name.

    @property
    def perceptron(self) -> Perceptron:
        """The perceptron that maps the input features and the scaled time to the logarithm of the factor."""
        return self.bound

    def log_factor(self, features: Tensor, times: Tensor) -> Float[Tensor, "batch time"]:
        return self.perceptron.over_time(features.float(), times.float())[0, :, :, 0]

    def forward(self, given: ErrorFeatures) -> Float[Tensor, "batch time"]:
        return self.log_factor(given.features, given.times).clamp(-MAX_EXPONENT, MAX_EXPONENT).exp() * given.guess

    @classmethod
    def saved_in(cls, weights: dict[str, Tensor], n_features: int, estimate: ErrorEstimate) -> "ErrorNetwork":
        with torch.device("meta"):
            network = cls(n_features, estimate.widths)
        try:
            network.load_state_dict({name: weights[name] for name in network.state_dict()}, assign=True)
        except (KeyError, RuntimeError):
            raise InputError("the error estimate's weights do not fit. Restore the file or train again.") from None
        return network.eval().requires_grad_(False)


def trajectory_error_features(
    model: Model, estimate: ErrorEstimate, inputs: Tensor, times: Tensor, states: Tensor
) -> ErrorFeatures:
    """Return the error network's inputs for the predicted `states` of some trajectories."""
    features = model.features(inputs, first_patch=True)[0][:, 0]
    scaled_times, _ = model.network_times(features, times.expand(len(inputs), -1))
    return ErrorFeatures(features, scaled_times, _guess(model, estimate, states))


def signal_error_features(
    model: DrivenModel, estimate: ErrorEstimate, points: Points, steps: Tensor, states: Tensor
) -> ErrorFeatures:
    """Return one row for each point: the decoder's inputs, with the preceding step's length in place of a time."""
    features = torch.cat([points.drive, points.latents.to(model.dtype)], dim=2).flatten(0, 1)
    lengths = step_lengths(model.architecture, steps).reshape(-1, 1)
    return ErrorFeatures(features, lengths, _guess(model, estimate, states).reshape(-1, 1))


def _guess(model: Model, estimate: ErrorEstimate, states: Tensor) -> Tensor:
    """Guess the error from the predicted states. An error counts most where a state passes through zero."""
    steady, growing, sizes = map(model.states.unit.new_tensor, (estimate.steady, estimate.growing, estimate.sizes))
    size = model.states.reduce(states).abs()
    floor = model.states.reduce(model.states.offset + FLOOR * sizes).clamp(1e-35, 1e35)
    return ((steady + growing * size) / (size + floor)).amax(dim=2) + MIN_GUESS

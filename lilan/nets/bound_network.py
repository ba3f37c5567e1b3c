"""The bound on a prediction's error, in torch. The kernels in native/ do the same."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from data_gen.base.errors import InputError
from lilan.nets.driven_model import DrivenModel, Points
from lilan.nets.gru import step_lengths
from lilan.nets.model import Model
from lilan.nets.perceptron import Perceptron
from lilan.scaling.error_measure import FLOOR, LEAST_GUESS, Bound
from lilan.scaling.spec import MAX_EXPONENT


class Clues(NamedTuple):
    """What the bound is made from."""

    features: Float[Tensor, "batch feature"]
    times: Float[Tensor, "batch time"]
    guess: Float[Tensor, "batch time"]


class BoundNetwork(nn.Module):
    def __init__(self, n_features: int, widths: tuple[int, int]) -> None:
        super().__init__()
        self.bound = Perceptron([n_features + 1, *widths, 1])

    def log_factor(self, features: Tensor, times: Tensor) -> Float[Tensor, "batch time"]:
        return self.bound.over_time(features.float(), times.float())[0, :, :, 0]

    def forward(self, clues: Clues) -> Float[Tensor, "batch time"]:
        return self.log_factor(clues.features, clues.times).clamp(-MAX_EXPONENT, MAX_EXPONENT).exp() * clues.guess

    @classmethod
    def saved_in(cls, weights: dict[str, Tensor], n_features: int, bound: Bound) -> "BoundNetwork":
        with torch.device("meta"):
            network = cls(n_features, bound.widths)
        try:
            network.load_state_dict({name: weights[name] for name in network.state_dict()}, assign=True)
        except (KeyError, RuntimeError):
            raise InputError("the error estimate's weights do not fit. Restore the file or train again.") from None
        return network.eval().requires_grad_(False)


def trajectory_clues(model: Model, bound: Bound, inputs: Tensor, times: Tensor, states: Tensor) -> Clues:
    """`states` are the predicted ones. An error counts for most where a state passes through zero."""
    features = model.features(inputs, first_patch=True)[0][:, 0]
    return Clues(
        features, model.network_times(features, times.expand(len(inputs), -1))[0], _guess(model, bound, states)
    )


def signal_clues(model: DrivenModel, bound: Bound, points: Points, steps: Tensor, states: Tensor) -> Clues:
    """Each point is a row: what the decoder sees there, and in the place of a time the length of the step before it."""
    features = torch.cat([points.drive, points.latents.to(model.dtype)], dim=2).flatten(0, 1)
    lengths = step_lengths(model.architecture, steps).reshape(-1, 1)
    return Clues(features, lengths, _guess(model, bound, states).reshape(-1, 1))


def _guess(model: Model, bound: Bound, states: Tensor) -> Tensor:
    unit = model.states.unit
    steady, growing, sizes = (unit.new_tensor(values) for values in (bound.steady, bound.growing, bound.sizes))
    size, floor = model.states.reduce(states.abs()), model.states.reduce(FLOOR * sizes).clamp(1e-35, 1e35)
    return ((steady + growing * size) / (size + floor)).amax(dim=2) + LEAST_GUESS

"""The time of the front for a surrogate that has no perceptron for it, read off its predicted trajectories."""

from typing import TYPE_CHECKING

import numpy as np

from data_gen.base.errors import InputError
from data_gen.sets.dataset import Trajectories
from lilan.scaling.fields import example_inputs
from lilan.scaling.fronts import choose_front, front_time, is_gas
from lilan.scaling.spec import Front

if TYPE_CHECKING:
    from lilan.surrogate.surrogate import Surrogate

BLOCK_VALUES = 4_000_000


def front_of(surrogate: "Surrogate") -> Front:
    """The one that training chose, or else the one of the trajectory in the middle of the trained range."""
    metadata = surrogate._metadata
    if metadata.domain or (metadata.layout and metadata.layout.components):
        raise InputError("a field has no front's time. Ask for one of its states.")
    if metadata.scaling.front:
        return metadata.scaling.front
    inputs = example_inputs(metadata.scaling)
    states = surrogate.predict(inputs, out_of_range="ignore")
    times = np.where(np.isnan(states[:, :, 0]), np.nan, surrogate.times)
    return choose_front(Trajectories(inputs, times, states), is_gas(metadata.state_names, metadata.units))


def predicted_fronts(surrogate: "Surrogate", inputs: np.ndarray) -> np.ndarray:
    front = front_of(surrogate)
    fronts: list[float] = []
    size = max(1, BLOCK_VALUES // (8 * len(surrogate.times) * len(surrogate.state_names)))
    for block in (inputs[first : first + size] for first in range(0, len(inputs), size)):
        if surrogate._metadata.architecture.front_marks:
            times = np.array([surrogate._torch.own_times(row) for row in block.astype(float)])
        else:
            times = np.tile(surrogate.times, (len(block), 1))
        states = surrogate.predict(block, times, out_of_range="ignore")
        for own, values, lasts in zip(times, states, ~np.isnan(states[:, :, 0]), strict=True):
            fronts.append(front_time(front, own[lasts], values[lasts]))
    return np.array(fronts)

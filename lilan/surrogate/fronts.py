"""Front times that are read off predicted trajectories, for a surrogate that has no network for them."""

from collections.abc import Callable

import numpy as np

from data_gen.base.fronts import Front
from data_gen.sets.dataset import Trajectories
from lilan.saved.file import Metadata
from lilan.scaling.fields import example_inputs
from lilan.scaling.fronts import choose_front, is_gas
from lilan.surrogate.predictor import TrajectoryPredictor

BLOCK_VALUES = 4_000_000  # About this many states are predicted at once, which limits their memory to 32 MB.
Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]  # It maps inputs and times to states.


def front_in_the_middle(metadata: Metadata, predict: Predict) -> Front:
    """Choose a front from the trajectory in the middle of the trained range. Files before version 6 store none."""
    inputs, times = example_inputs(metadata.scaling), np.array(metadata.times)
    states = predict(inputs, times)
    block = Trajectories(inputs, np.where(np.isnan(states[:, :, 0]), np.nan, times), states)
    return choose_front(block, is_gas(metadata.state_names, metadata.units))


def predicted_fronts(front: Front, predictor: TrajectoryPredictor, predict: Predict, inputs: np.ndarray) -> np.ndarray:
    """Return each row's front time, from its trajectory at the problem's times or at those of the front's clock."""
    metadata = predictor.metadata
    times_of = predictor.torch.own_times if metadata.architecture.front_marks else lambda row: metadata.times
    fronts: list[float] = []
    size = max(1, BLOCK_VALUES // (8 * len(metadata.times) * len(metadata.predicted_names)))
    for block in (inputs[first : first + size] for first in range(0, len(inputs), size)):
        times = np.array([times_of(row) for row in block.astype(float)])
        states = predict(block, times)
        for own, values, lasts in zip(times, states, ~np.isnan(states[:, :, 0]), strict=True):
            fronts.append(front.time(own[lasts], values[lasts]))
    return np.array(fronts)

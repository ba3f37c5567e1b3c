"""The measures of a prediction's error, and the record of its error estimate. docs/errors.md gives the method."""

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from data_gen.base.record import Record

FLOOR = 1e-3  # Below this fraction of a state's largest size, its error counts as absolute, so that zeros do no harm.
RATE = 0.95  # The error estimate is calibrated to cover this fraction of the errors, the customary confidence level.
MIN_TRAJECTORIES = 20  # A calibration needs this many trajectories, since fewer cannot resolve a miss rate of 1 in 20.
PREFIX = "bound."  # The stored names of the error network's weights begin with this.
MIN_GUESS = 1e-12  # This is added to the first guess of an error, so that the guess has a logarithm.
MAX_RELATIVE = 1e12  # Relative errors are clipped to this, so that their squares stay finite.


class ErrorEstimate(Record):
    """The record of an error estimate, which is exp(a perceptron) times a first guess from the prediction itself.

    For a trajectory, that guess is the largest of (steady + growing * |x|) / (|x| + floor) over the reduced states.
    """

    widths: tuple[PositiveInt, PositiveInt]
    trajectories: NonNegativeInt  # The estimate was calibrated on this many.
    sizes: list[PositiveFloat] = Field(min_length=1)  # These are the states' largest sizes in training.
    steady: list[NonNegativeFloat] = []
    growing: list[NonNegativeFloat] = []

    @property
    def is_calibrated(self) -> bool:
        return self.trajectories >= MIN_TRAJECTORIES

    @property
    def caveat(self) -> str:
        return (
            f"the error estimate is only a rough guide: {self.trajectories} trajectories were left to calibrate "
            f"it, and it needs {MIN_TRAJECTORIES}. Give more."
        )


def state_errors(predicted: np.ndarray, truth: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each state's relative error, with a floor under its size. A prediction's error is the largest of these."""
    return np.abs(predicted - truth) / (np.abs(truth) + FLOOR * sizes)


def relative_errors(predicted: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Return |x - x_hat| / |x| over the last axis, or NaN where the true state is zero or absent."""
    size = np.abs(truth).max(axis=-1, keepdims=True)
    size = np.where(size > 0, size, np.nan)  # This is divided out first, since the square of 1e200 would overflow.
    differences = ((predicted - truth) / size).clip(-MAX_RELATIVE, MAX_RELATIVE)
    return np.linalg.norm(differences, axis=-1) / np.linalg.norm(truth / size, axis=-1)

"""The error of a prediction, and the record of the small network that bounds it. docs/errors.md gives the method."""

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from data_gen.base.record import Record

FLOOR = 1e-3  # of a state's largest size in training: below it, an error counts as absolute
RATE = 0.95  # of predictions that lie within their bound
MIN_TRAJECTORIES = 20  # for a calibration
PREFIX = "bound."  # of the names of its weights
MIN_GUESS, MAX_RELATIVE = 1e-12, 1e12


class ErrorEstimate(Record):
    """The bound is exp(a perceptron) times a first guess, which comes from the prediction itself.

    For a trajectory, that guess is the largest of (steady + growing * |x|) / (|x| + floor) over the reduced states.
    """

    widths: tuple[PositiveInt, PositiveInt]
    trajectories: NonNegativeInt  # that calibrated it
    sizes: list[PositiveFloat] = Field(min_length=1)  # of the states in training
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
    """The error of a prediction is the largest of these."""
    return np.abs(predicted - truth) / (np.abs(truth) + FLOOR * sizes)


def relative_errors(predicted: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """|x - x_hat| / |x| over the last axis; NaN where the true state is zero or absent."""
    size = np.abs(truth).max(axis=-1, keepdims=True)
    size = np.where(size > 0, size, np.nan)  # divided out first, since the squares of 1e200 would overflow
    differences = ((predicted - truth) / size).clip(-MAX_RELATIVE, MAX_RELATIVE)
    return np.linalg.norm(differences, axis=-1) / np.linalg.norm(truth / size, axis=-1)

"""Prediction intervals of a surrogate: their checks, their back ends, and what they are out of range."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from lilan.native.intervals import IntervalKernel
from lilan.scaling.intervals import IntervalModel, runs_needed
from lilan.surrogate.calls import Arrays, LazyKernel
from lilan.surrogate.predictor import Predictor

SIDES = ("low", "high")  # Files and labelled results name the limits by these.
Limits = tuple[np.ndarray, np.ndarray]  # These are the lower and the upper limits, each shaped like the states.


def check_level(level: float) -> None:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"level={level!r} is impossible. Give a probability between 0 and 1, such as 0.95.")


def check_intervals(model: IntervalModel | None, level: float) -> None:
    """Refuse a level that is no probability, or a file without intervals. Warn if too few runs calibrated them."""
    check_level(level)
    if model is None:
        raise InputError(
            "this file has no intervals: an earlier lilan saved it, it was trained with test=false, or its training "
            "did not finish. Train it again to get them."
        )
    if model.runs < runs_needed(level):
        warnings.warn(
            f"the {100 * level:.10g} % interval is only a rough guide: {model.runs} runs calibrated it, and that level "
            f"needs {runs_needed(level)}. Give more runs, or a lower level.",
            stacklevel=3,
        )


class Intervals:
    """The intervals around what a predictor gives. They are computed in C wherever the states are."""

    def __init__(self, predictor: Predictor) -> None:
        self.predictor, self.n_states = predictor, predictor.metadata.n_predicted
        self.native = LazyKernel(lambda: IntervalKernel(self.model))

    @property
    def model(self) -> IntervalModel:
        assert self.predictor.metadata.intervals is not None
        return self.predictor.metadata.intervals

    def __call__(self, arrays: Arrays, level: float, backend: str, threads: int | None) -> Limits:
        """Predict the states for the checked arguments of a call, and return the limits around them."""
        inputs, times = arrays[:2]
        kernel, shape = self.predictor.native.choose(backend), (len(inputs), times.shape[-1], self.n_states)
        # glibc would return two separate arrays to the system when they are freed, and fault them in at the next call.
        both = np.empty((2, *shape))
        low, high = both[0], both[1]
        if low.size == 0:
            return low, high
        outside, _ = self.predictor.fill(kernel, arrays, low, None, threads, ignores_range=False)
        if len(arrays) > 2:  # Under signals the bands read a history's age, and all rows may share one row of times.
            times = times - times[:, :1] if len(times) > 1 else times[0] - times[0, 0]
        if kernel and (own_kernel := self.native.choose(backend)):
            own_kernel.widen(inputs, times, level, low, high, threads)
        else:
            low, high = self.model.limits(inputs, times, low, level)
        if len(outside):
            rows, columns = self._points_outside(arrays, outside, backend, threads)
            ended = np.isnan(low[rows, columns])
            low[rows, columns], high[rows, columns] = np.where(ended, np.nan, -np.inf), np.where(ended, np.nan, np.inf)
        return low, high

    def around(
        self, states: np.ndarray, solved: np.ndarray, arrays: Arrays, level: float, options: Mapping[str, Any]
    ) -> Limits:
        """Return the limits of the `states` that `predict` gave with these `options`."""
        limits = self(arrays, level, options.get("backend", "auto"), options.get("threads"))
        return with_solved_rows(limits, states, solved)

    def _points_outside(self, arrays: Arrays, rows: np.ndarray, backend: str, threads: int | None) -> Arrays:
        """Return the indices of the points of these rows at which the error estimate is infinite."""
        own = tuple(array[rows] if array.ndim > 1 and len(array) > 1 else array for array in arrays)
        places, columns = np.isinf(self.predictor.error_estimates(own, backend, threads)).nonzero()
        return rows[places], columns


def with_solved_rows(limits: Limits, states: np.ndarray, solved: np.ndarray) -> Limits:
    """Close the interval of each row that the solver answered, since its states have none of the surrogate's error."""
    for limit in limits:
        limit[solved] = states[solved]
    return limits

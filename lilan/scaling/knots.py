"""The knots, which are the times at which a kernel evaluates the network if it is asked for many more times."""

from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from data_gen.base.record import Record

MAX_KNOTS = 256  # A surrogate has at most this many knots, since interpolation saves work only if they are few.
MAX_KNOT_VALUES = 131_072  # The kernel holds knots times states on its stack, so that product is limited to this.


class Knots(Record):
    """The nodes of a piecewise Lagrange interpolation of a network's outputs, through the `points` nearest ones."""

    times: list[float] = Field(max_length=MAX_KNOTS)  # These are scaled times.
    points: Literal[4, 6, 8]

    @model_validator(mode="after")
    def _increase(self) -> Self:
        if len(self.times) < self.points or not all(a < b for a, b in pairwise(np.array(self.times, np.float32))):
            raise ValueError("its knots are too few, or do not increase")
        return self

    def denominators(self) -> np.ndarray:
        """Return the denominators of the Lagrange weights (stencil, point), for each run of `points` knots."""
        stencils = np.lib.stride_tricks.sliding_window_view(self.times, self.points)
        return (stencils[:, :, None] - stencils[:, None, :] + np.eye(self.points)).prod(axis=2)

    def matrix(self, times: np.ndarray) -> np.ndarray:
        """Return the matrix (time, knot) that interpolates values at the knots to the scaled `times`."""
        knots, points = np.array(self.times), self.points
        first = (np.searchsorted(knots, times, "right") - points // 2).clip(0, len(knots) - points)
        columns = first[:, None] + np.arange(points)
        distances = times[:, None] - knots[columns]
        numerators = np.where(np.eye(points, dtype=bool), 1, distances[:, None]).prod(axis=2)
        matrix = np.zeros((len(times), len(knots)))
        np.put_along_axis(matrix, columns, numerators / self.denominators()[first], axis=1)
        return matrix

"""The ranges of a model's inputs."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from data_gen.problems.base import within


@dataclass(frozen=True)
class Box:
    """Inputs that are each even over a range, in the scale in which they were sampled."""

    names: list[str]
    low: np.ndarray
    high: np.ndarray
    logarithmic: np.ndarray
    is_choice: np.ndarray  # whose values are positions

    def without(self, given: Collection[str]) -> "Box":
        """Those that vary, and are not given."""
        kept = [
            index for index, name in enumerate(self.names) if name not in given and self.low[index] < self.high[index]
        ]
        names = [self.names[index] for index in kept]
        return Box(names, self.low[kept], self.high[kept], self.logarithmic[kept], self.is_choice[kept])

    def values(self, shares: np.ndarray) -> np.ndarray:
        """From shares (..., n) of each range, which run from 0 to 1."""
        return within(shares, self.low, self.high, self.logarithmic, self.is_choice)

    def is_outside(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.names:
            return np.zeros(len(values), bool)
        low, high = self.range_of(name)
        slack = 1e-6 * max(abs(low), abs(high))
        return (values < low - slack) | (values > high + slack)

    def range_of(self, name: str) -> tuple[float, float]:
        return float(self.low[self.names.index(name)]), float(self.high[self.names.index(name)])

"""The ranges of a model's inputs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from data_gen.base.precision import slack
from data_gen.problems.base import within
from lilan.scaling.input_design import InputDistribution


@dataclass(frozen=True)
class Box:
    """Independent inputs with their ranges. Each is uniform in its scale, unless `distributions` has its name."""

    names: list[str]
    low: np.ndarray
    high: np.ndarray
    logarithmic: np.ndarray
    is_choice: np.ndarray  # A choice's values are the positions of its options.
    distributions: Mapping[str, InputDistribution] = field(default_factory=dict)  # Imported runs had these.

    def without(self, given: Collection[str]) -> "Box":
        """Return the box of the inputs that vary and are not among the `given` ones."""
        kept = [
            index for index, name in enumerate(self.names) if name not in given and self.low[index] < self.high[index]
        ]
        names = [self.names[index] for index in kept]
        own = {name: one for name, one in self.distributions.items() if name in names}
        return Box(names, self.low[kept], self.high[kept], self.logarithmic[kept], self.is_choice[kept], own)

    def values(self, fractions: np.ndarray) -> np.ndarray:
        """Turn cumulative probabilities (..., n), which run from 0 to 1, into values of the inputs."""
        values = within(fractions, self.low, self.high, self.logarithmic, self.is_choice)
        for name, distribution in self.distributions.items():
            values[..., self.names.index(name)] = distribution.values(fractions[..., self.names.index(name)])
        return values

    def is_outside(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.names:
            return np.zeros(len(values), bool)
        low, high = self.range_of(name)
        extra = slack(max(abs(low), abs(high)), high - low)
        return (values < low - extra) | (values > high + extra)

    def range_of(self, name: str) -> tuple[float, float]:
        return float(self.low[self.names.index(name)]), float(self.high[self.names.index(name)])

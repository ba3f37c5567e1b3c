"""The design of imported runs: how their inputs were distributed, and what their test could not see.

A problem that lilan samples itself declares its ranges, and has no such record.
"""

from collections.abc import Collection

import numpy as np
from pydantic import Field, PositiveFloat

from data_gen.base.errors import listing
from data_gen.base.precision import number_format
from data_gen.base.record import Record

ON_A_LEVEL = 0.1  # A value counts as one of an input's levels within this fraction of the gap to the next level.
MAX_LEAKED = 0.2  # The test's figures are doubted if over this fraction of its runs repeat training runs.


class InputDistribution(Record):
    """The marginal distribution of one input in the training runs, from its lowest value to its highest.

    The closest family is uniform, or with a `width` normal about `centre`. With `log`, that holds of the logarithm.
    """

    low: float
    high: float
    log: bool = False
    centre: float = 0.0
    width: PositiveFloat | None = None
    fits: bool = True  # This says whether the runs are consistent with that family.
    # These are the runs' own, at evenly spaced probabilities, unless a uniform family fits.
    quantiles: list[float] = []
    levels: list[float] = []  # These are the few values that the runs took, if the error between them is unknown.
    is_discrete: bool = False  # If true, the levels are integers that seem to have nothing between them.

    def values(self, probabilities: np.ndarray) -> np.ndarray:
        """Evaluate the quantile function."""
        knots = self.quantiles or [self.low, self.high]
        values = np.interp(probabilities, np.linspace(0, 1, len(knots)), np.log(knots) if self.log else knots)
        values = (np.exp(values) if self.log else values).clip(self.low, self.high)
        return values.round() if self.is_discrete else values


def between_levels(levels: list[float], values: np.ndarray) -> np.ndarray:
    """Return a mask of the values that lie inside a gap between two of the sorted `levels`."""
    position = np.interp(values, levels, np.arange(len(levels)))
    return np.abs(position - position.round()) > ON_A_LEVEL


class InputDesign(Record):
    """The design of the inputs of imported runs, as training found it. An input that is constant has no entry."""

    distributions: dict[str, InputDistribution]
    correlated: list[tuple[str, str]] = []  # The ranks of these pairs of inputs are correlated beyond chance.
    leaked: float = Field(0.0, ge=0, le=1)  # This fraction of the test runs repeats a training run.

    @property
    def untested(self) -> list[str]:
        """The names of the continuous inputs that were tested only at a few levels."""
        return [name for name, one in self.distributions.items() if one.levels and not one.is_discrete]

    def inputs_between_levels(self, inputs: np.ndarray, names: list[str]) -> list[str]:
        """Name the inputs for which any of these rows lies between two levels. `names` are those of the columns."""
        levels = {name: one.levels for name, one in self.distributions.items() if one.levels}
        return [name for name, own in levels.items() if between_levels(own, inputs[:, names.index(name)]).any()]

    def cautions(self) -> list[str]:
        """List the reasons why the test's figures are too good, each written to follow "warning:"."""
        cautions = []
        if self.untested:
            cautions.append(f"{self.levels_caution(self.untested)} Add runs at scattered values between the levels.")
        if self.leaked > MAX_LEAKED:
            cautions.append(
                f"{self.leaked:.0%} of the test runs repeat a training run, exactly or nearly, so the test error and "
                "the error estimate are too small for new runs. Split the runs again, with repeats on one side."
            )
        return cautions

    def levels_caution(self, names: Collection[str]) -> str:
        """Say that nothing was tested between the levels of these inputs."""
        texts = []
        for name in names:
            own = self.distributions[name]
            form = number_format(own.low, own.high, 4)
            texts.append(f"{name} ({listing((f'{level:{form}}' for level in own.levels), 5)})")
        return (
            f"the runs have only a few levels of {listing(texts, 4)}, and nothing between those was tested. There the "
            "error can be far larger than the test error and the error estimate."
        )

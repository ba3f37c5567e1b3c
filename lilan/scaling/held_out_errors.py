"""The signed errors of a model on runs that it has not seen, as the arrays that a surrogate's file stores.

They show how the errors are correlated over time and between states, which `infer` needs and no error bar tells.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

HELD_OUT = "held_out."  # The stored names of these arrays begin with this.


class HeldOutErrors(NamedTuple):
    """The truth less the prediction, for some runs, times and states. It is NaN at times that a run did not reach."""

    inputs: np.ndarray  # (run, input)
    times: np.ndarray  # (time,), increasing
    states: np.ndarray  # (state,): the increasing positions of the stored states among the predicted ones
    units: np.ndarray  # (state,): each state's errors are divided by this, so that they fit float32
    errors: np.ndarray  # (run, time, state)

    @classmethod
    def stored_in(cls, weights: Mapping[str, np.ndarray]) -> Self | None:
        """Read the errors from a surrogate's arrays, or return None if it has none, as before format version 7."""
        names = [HELD_OUT + name for name in cls._fields]
        return cls(*(weights[name] for name in names)) if set(names) <= set(weights) else None

    def arrays(self) -> dict[str, np.ndarray]:
        return {HELD_OUT + name: array for name, array in self._asdict().items()}

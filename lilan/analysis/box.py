"""The box of inputs that a surrogate was trained on, and the quantities that can be asked of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import folded
from data_gen.problems.base import is_wide, within
from lilan.surrogate.surrogate import Surrogate

FRONT_TIME = "front_time"
BLOCK_VALUES = 4_000_000  # of the states that are predicted at once


@dataclass(frozen=True)
class Box:
    """Some of a surrogate's inputs. Each is even over its trained range, in the scale in which it was sampled."""

    names: list[str]
    columns: list[int]  # among the surrogate's inputs
    low: np.ndarray
    high: np.ndarray
    logarithmic: np.ndarray
    is_choice: np.ndarray  # whose values are positions

    @classmethod
    def of(cls, surrogate: Surrogate) -> "Box":
        """All inputs that have a range, which the values of an initial field do not."""
        metadata = surrogate._metadata
        count, conditions = metadata.scaling.n_parameters, metadata.origin.get("conditions", {})
        names, scales = metadata.input_names[:count], metadata.scaling.inputs[:count]
        limits = [conditions.get(name, (scale.low, scale.high)) for name, scale in zip(names, scales, strict=True)]
        low, high = np.reshape(limits, (-1, 2)).T
        logarithmic = metadata.origin.get("data", {}).get("logarithmic", is_wide(low, high))
        return cls(
            names, list(range(count)), low, high, np.array(logarithmic, bool), np.isin(names, list(metadata.choices))
        )

    def without(self, given: Mapping[str, Any]) -> "Box":
        """Those that vary, and are not given."""
        kept = [
            index for index, name in enumerate(self.names) if name not in given and self.low[index] < self.high[index]
        ]
        names, columns = [self.names[index] for index in kept], [self.columns[index] for index in kept]
        return Box(names, columns, self.low[kept], self.high[kept], self.logarithmic[kept], self.is_choice[kept])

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


def check_surrogate(surrogate: Any, call: str) -> None:
    if not isinstance(surrogate, Surrogate):
        raise InputError(f"{call} got a {type(surrogate).__name__}. Give a surrogate of trajectories, from lilan.load.")
    if surrogate.signal_names:
        raise InputError(f"{call} takes no signals. Differentiate `surrogate.module`, or train with fixed inputs.")


def check_seed(seed: Any) -> None:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed={seed!r} is impossible. Give a whole number that is not negative.")


def matching(given: Any, names: list[str]) -> str | None:
    """The name that is meant: exactly, or else regardless of letter case and spaces."""
    alike = [name for name in names if name == given]
    if not alike:
        alike = [name for name in names if folded(name) == folded(str(given))]
    return alike[0] if len(alike) == 1 else None


def known_rows(surrogate: Surrogate, known: Mapping[str, Any], count: int) -> np.ndarray:
    """Rows of inputs that hold the known ones, and those that are fixed. The others are to be filled in."""
    box, names = Box.of(surrogate), surrogate.input_names
    if missing := [name for name in names[len(box.names) :] if name not in known]:
        raise InputError(f"the initial field has no range to vary over. Give its values too: {listing(missing, 3)}.")
    rows = np.zeros((count, len(names)))
    rows[:, box.columns] = box.low
    for name, values in known.items():
        rows[:, names.index(name)] = values
    return rows


def predicted_states(surrogate: Surrogate, inputs: np.ndarray, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """(N, T) values: of each row's own state, at times (T,) or (N, T)."""
    values = np.empty((len(inputs), times.shape[-1]))
    size = max(1, BLOCK_VALUES // (times.shape[-1] * len(surrogate.state_names)))
    for rows in (slice(first, first + size) for first in range(0, len(inputs), size)):
        found = surrogate.predict(inputs[rows], times[rows] if times.ndim == 2 else times, out_of_range="ignore")
        values[rows] = found[np.arange(len(found)), :, states[rows]]
    return values

"""What a solver needs to take part in the benchmark."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From inputs (N, n_in) and times (T,) to a call that gives the states. Only that call is timed, not the set-up,
# which gets the memory for the result too.
Prepare = Callable[[np.ndarray, np.ndarray], Callable[[], np.ndarray]]


@dataclass(frozen=True)
class Peer:
    name: str
    ladders: list[dict[str, Prepare]]  # each ladder runs from its loosest setting to its tightest
    levels_off: bool = False  # a ladder's error has a floor, at which it is left
    is_batched: bool = False  # it needs many rows of one time to reach its speed
    takes_own_times: bool = False  # its times may be one row for each trajectory

    def has_levelled_off(self, errors: list[float]) -> bool:
        """Whether the last four settings of a ladder gave the same error, to 5 %."""
        return self.levels_off and len(errors) >= 4 and max(errors[-4:]) < 1.05 * min(errors[-4:])


def time_by_time(prepare: Prepare) -> Prepare:
    """Also for times (N, 1), of which few differ: the rows that share one are solved together."""

    def for_any_times(inputs: np.ndarray, times: np.ndarray) -> Callable[[], np.ndarray]:
        if times.ndim == 1:
            return prepare(inputs, times)
        groups = [np.flatnonzero(times[:, 0] == time) for time in np.unique(times)]
        calls, order = [prepare(inputs[rows], times[rows[0]]) for rows in groups], np.concatenate(groups).argsort()
        return lambda: np.concatenate([call() for call in calls])[order]

    return for_any_times

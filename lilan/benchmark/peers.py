"""What a solver needs to take part in the benchmark."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From inputs (N, n_in) and times (T,) to a call that gives the states. Only that call is timed, not the set-up.
Prepare = Callable[[np.ndarray, np.ndarray], Callable[[], np.ndarray]]


@dataclass(frozen=True)
class Peer:
    name: str
    ladders: list[dict[str, Prepare]]  # each ladder runs from its loosest setting to its tightest

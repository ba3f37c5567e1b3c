"""The error control that all the ODE solvers take."""

import math
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Control:
    """The tolerances and step limits of a solve, with times counted from its start.

    No step passes one of the `stops`. The `switches` are the stops at which SciPy's solvers also restart.
    """

    rtol: float
    atol: float | np.ndarray
    stops: np.ndarray = field(default_factory=lambda: np.empty(0))
    switches: np.ndarray = field(default_factory=lambda: np.empty(0))
    max_step: float = math.inf
    looser: tuple[np.ndarray, ...] = ()  # These values of atol are tried in turn if a solve fails.
    start: float = 0.0  # The time at the start, which the compiled solver passes to a forced equation.
    allows_single: bool = True  # The compiled solver may try float32 first.
    change_share: float = 0.0  # A gas's atol grows by this fraction of rtol times the step's largest change.

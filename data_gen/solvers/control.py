"""How closely a solver of ODEs must follow the solution."""

import math
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Control:
    """Times count from the start. No step passes a stop, and at a switch, which is a stop too, a solver starts anew."""

    rtol: float
    atol: float | np.ndarray
    stops: np.ndarray = field(default_factory=lambda: np.empty(0))
    switches: np.ndarray = field(default_factory=lambda: np.empty(0))
    max_step: float = math.inf
    looser: tuple[np.ndarray, ...] = ()  # values of atol to try in turn, where a solve fails
    start: float = 0.0  # the time that the compiled solver gives a forced equation at the start
    allows_single: bool = True  # whether that solver may begin in float32
    change_share: float = 0.0  # of rtol times the largest change in a step of a gas, which is added to atol

"""The policy of `predict` for rows that are out of range or inaccurate: warn, refuse, or hand them to the solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from lilan.surrogate.calls import Arrays, check_finite
from lilan.surrogate.predictor import Predictor
from lilan.surrogate.ranges import warn_of_rows

SolveRows = Callable[[np.ndarray], np.ndarray]  # It gives the solver's states for some rows of the call.


def answer_rows(
    predictor: Predictor,
    kernel: Any,
    arrays: Arrays,
    states: np.ndarray,
    is_callers: bool,
    out_of_range: str,
    tolerance: float | None,
    threads: int | None,
    solve: SolveRows,
) -> None:
    """Fill `states` by the model, or by `solve` where the policy asks for that.

    If the array `is_callers` own, a call that is refused leaves it as it was.
    """
    target, estimates = states, None if tolerance is None else np.empty(states.shape[:2])
    if is_callers:
        if len(arrays) == 2:  # A history has been checked already.
            check_finite(arrays[0], arrays[1], predictor.input_names)
        if tolerance is not None or out_of_range in ("raise", "solve"):
            target = np.empty_like(states)

    outside, message = predictor.fill(kernel, arrays, target, estimates, threads, out_of_range == "ignore")
    if len(outside) and out_of_range == "raise":
        raise InputError(f"{message}{predictor.before_alternative} pass out_of_range='solve'.")
    if estimates is not None and tolerance is not None:
        inaccurate = np.flatnonzero(predictor.exceeds(estimates, tolerance, arrays))
        target[inaccurate] = solve(inaccurate)
    elif len(outside) and out_of_range == "solve":
        target[outside] = solve(outside)
        warn_of_rows(f"{message}. The solver answered them.", outside, stacklevel=3)
    elif len(outside) and out_of_range == "warn":
        warn_of_rows(f"{message}. Their states are extrapolated.", outside, stacklevel=3)
    if target is not states:
        states[...] = target

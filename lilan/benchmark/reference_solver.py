"""The interface by which a solver takes part in the benchmark, and its implementation for lilan's own models."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import SolveError
from lilan.surrogate.solver import Solver
from lilan.surrogate.surrogate import Surrogate

Call = Callable[[], np.ndarray]
# A function of the inputs, the times and any signals, which sets up a call that returns the states. Only that call is
# timed. The set-up includes allocating the result.
Prepare = Callable[..., Call]
Ladder = dict[str, Prepare]  # A solver's settings by name, from the loosest to the tightest.
REFERENCE_KIND = "peer"  # The `kind` of a reference solver's rows in benchmark.json.
OWN_SOLVER = "lilan.Solver"


@dataclass(frozen=True)
class ReferenceSolver:
    """A conventional solver against which a network is timed, with the settings that trade its speed for accuracy."""

    name: str
    ladders: list[Ladder]
    kind: str = REFERENCE_KIND
    levels_off: bool = False  # The error along a ladder has a floor, beyond which tighter settings are pointless.
    is_batched: bool = False  # The solver reaches its speed only on many rows at once.
    takes_own_times: bool = False  # The solver accepts different times for each row.

    def has_levelled_off(self, errors: list[float]) -> bool:
        """Tell whether the last four settings of a ladder gave the same error, to within 5 %."""
        return self.levels_off and len(errors) >= 4 and max(errors[-4:]) < 1.05 * min(errors[-4:])


def tolerance_ladders(
    rtols: np.ndarray, atol_factors: Iterable[float], prepare: Prepare, prefix: str = ""
) -> list[Ladder]:
    """Return a ladder of `rtols` for each ratio of atol to rtol. `prepare` takes rtol and atol before the arrays."""
    return [
        {f"{prefix}rtol {rtol:.0e}, atol {factor * rtol:.0e}": partial(prepare, rtol, factor * rtol) for rtol in rtols}
        for factor in atol_factors
    ]


def prepare_prediction(
    model: Surrogate | Solver, inputs: np.ndarray, times: np.ndarray, signals: np.ndarray | None = None, **options: Any
) -> partial[np.ndarray]:
    """Set up `model.predict` with `out=`. A surrogate does not check the range."""
    if isinstance(model, Surrogate):
        options["out_of_range"] = "ignore"
    if signals is not None:
        options["signals"] = dict(zip(model.signal_names, np.moveaxis(signals, -1, 0), strict=True))
    names = model.state_names if isinstance(model, Surrogate) else model.predicted_names
    return partial(model.predict, inputs, times, out=np.empty((len(inputs), times.shape[-1], len(names))), **options)


def prepare_own_solver(solver: Solver, rtol: float, atol: float, *arrays: np.ndarray) -> Call:
    """Set up lilan's solver on one thread. Unlike other solvers, it computes its rate constants in the timed call."""
    predict = prepare_prediction(solver, *arrays, rtol=rtol, atol=atol, threads=1)

    def solve() -> np.ndarray:
        states = predict()
        if len(solver.unsolved):
            raise SolveError("the solver failed")
        return states

    return solve


def time_by_time(prepare: Prepare) -> Prepare:
    """Extend a method for shared times (T,) to times (N, 1), by one call for the rows of each distinct time."""

    def for_any_times(inputs: np.ndarray, times: np.ndarray) -> Call:
        if times.ndim == 1:
            return prepare(inputs, times)
        groups = [np.flatnonzero(times[:, 0] == time) for time in np.unique(times)]
        calls, order = [prepare(inputs[rows], times[rows[0]]) for rows in groups], np.concatenate(groups).argsort()
        return lambda: np.concatenate([call() for call in calls])[order]

    return for_any_times

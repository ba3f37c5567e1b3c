"""The steps of every benchmark: measure errors, find the solver settings of equal error, time them, and report."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.codegen.compiler import processor
from data_gen.problems.base import Problem
from data_gen.sets.sampling import Sampling
from lilan.benchmark.reference_solver import Prepare, ReferenceSolver, time_by_time
from lilan.benchmark.timing import ROUNDS, SelfTimed, medians, once
from lilan.scaling.error_measure import relative_errors
from lilan.surrogate.calls import Arrays

SEED = 271828  # The benchmark draws its inputs with a seed of its own, so that they are not those of a data set.
MAX_ROW_SECONDS = 1.0  # Once a solver takes this long for one row, its tighter settings are not worth the wait.
# A slow method is timed on only as many rows as take this many seconds, and its time is scaled up. It gets at least
# MIN_SAMPLE_ROWS rows, so that no single input decides its time.
SAMPLE_SECONDS, MIN_SAMPLE_ROWS = 0.25, 8
NETWORK_KINDS = ("surrogate", "stepper")
Row = dict[str, Any]  # An entry of benchmark.json.


@dataclass(frozen=True)
class Measurement:
    """The error and the time of one method at one setting."""

    name: str
    kind: str  # One of NETWORK_KINDS, or a solver's role or family.
    setting: str = ""
    error: float | None = None
    seconds_each: float = 0.0  # The time for one row.
    timed_on: int = 0  # The number of rows on which that time was taken.

    def row(self, job: str, count: int) -> Row:
        """Return the entry of this method in the table of a job on `count` rows."""
        described = {"job": job, "name": self.name, "kind": self.kind, "setting": self.setting, "error": self.error}
        return described | {"seconds": self.seconds_each * count, "timed_on": self.timed_on}


@dataclass(frozen=True)
class Trial(Measurement):
    """A measurement of a method that can be set up again, to be timed on other rows."""

    prepare: Prepare = field(kw_only=True)
    min_rows: int = MIN_SAMPLE_ROWS

    def sample_size(self, count: int) -> int:
        """Return on how many of `count` rows this method is to be timed."""
        return int(np.clip(SAMPLE_SECONDS / max(self.seconds_each, 1e-9), min(self.min_rows, count), count))


def _nonzero_relative_errors(states: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return relative_errors(states, truth)[truth.any(axis=2)]


@dataclass(frozen=True)
class Cases:
    """A few rows on which methods are tried, with their true states if those are known."""

    arrays: Arrays
    truth: np.ndarray | None = None
    errors: Callable[[np.ndarray, np.ndarray], np.ndarray] = _nonzero_relative_errors

    def attempt(self, name: str, kind: str, prepare: Prepare, setting: str = "") -> Trial:
        """Measure a method's mean error and its rough time, by one call. The error is infinite if the method fails."""
        count, results = len(self.arrays[0]), []
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # A loose setting may blow up.
            try:
                prepare(*resized(self.arrays, 1))()  # The first call may have to compile the method.
                call = prepare(*self.arrays)
                seconds = once(lambda: results.append(call()))
            except SolveError:
                return Trial(name, kind, setting, np.inf, prepare=prepare)
            errors = None if self.truth is None else np.nan_to_num(self.errors(results[0], self.truth), nan=np.inf)
            error = None if errors is None else float(errors.mean())
        seconds = call.seconds if isinstance(call, SelfTimed) else seconds
        return Trial(name, kind, setting, error, seconds / count, count, prepare=prepare)


def new_inputs(problem: Problem, count: int) -> np.ndarray:
    return problem.sample(Sampling(train=1, val=1, test=count, method="random", seed=SEED), "test")


def resized(arrays: Arrays, count: int) -> Arrays:
    """Cut or repeat the arrays to `count` rows. Times of shape (T,) belong to every row, and stay as they are."""
    return tuple(array if array.ndim == 1 else np.resize(array, (count, *array.shape[1:])) for array in arrays)


def tighten(
    solver: ReferenceSolver, cases: Cases, target: float, accept: Callable[[Trial], bool] = lambda _: True
) -> Iterator[Trial]:
    """Try the settings of each ladder, from the loosest to the first that meets the `target` error and is accepted."""
    for ladder in solver.ladders:
        errors: list[float] = []
        for setting, prepare in ladder.items():
            prepare = prepare if solver.takes_own_times else time_by_time(prepare)
            trial = cases.attempt(solver.name, solver.kind, prepare, setting)
            yield trial
            errors.append(trial.error or 0)
            is_hopeless = solver.has_levelled_off(errors) or trial.seconds_each > MAX_ROW_SECONDS
            if (errors[-1] <= target and accept(trial)) or is_hopeless:
                break


def time_in_turns(trials: Sequence[Trial], arrays: Arrays, counts: Sequence[int], rounds: int = ROUNDS) -> list[Trial]:
    """Time the trials side by side, each on its number of rows, and return them with their median times."""
    calls = [trial.prepare(*resized(arrays, count)) for trial, count in zip(trials, counts, strict=True)]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        timings = zip(trials, medians(calls, rounds), counts, strict=True)
    return [replace(trial, seconds_each=seconds / count, timed_on=count) for trial, seconds, count in timings]


def fastest_settings(trials: Sequence[Trial], threads: int) -> list[Trial]:
    """Keep each method's fastest trial. Solvers ran on one thread, and are credited with perfect scaling to more."""
    fastest: dict[str, Trial] = {}
    for trial in trials:
        if trial.kind not in NETWORK_KINDS:
            trial = replace(trial, seconds_each=trial.seconds_each / threads)
        if trial.name not in fastest or trial.seconds_each < fastest[trial.name].seconds_each:
            fastest[trial.name] = trial
    return list(fastest.values())


def writing_seconds(shape: tuple[int, ...]) -> float:
    """Return the time for merely filling a result of this shape, which no method can beat."""
    return medians([partial(np.empty(shape).fill, 1.0)])[0]


def benchmark_result(count: int, threads: int, rows: list[Row], curves: list[Row], **others: Any) -> dict[str, Any]:
    """Return the content of benchmark.json. Each row gets its time relative to that of the first row of its job."""
    first = {row.get("job"): row["seconds"] for row in reversed(rows)}
    return {
        "processor": processor().splitlines()[0],
        "threads": threads,
        "count": count,
        "rows": [row | {"ratio": row["seconds"] / first[row.get("job")]} for row in rows],
        "curves": [point for point in curves if np.isfinite(point["error"] or 0)],
        **others,
    }

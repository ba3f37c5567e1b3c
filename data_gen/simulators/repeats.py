"""Check that stored runs are still what the simulator gives, by repeating one of them.

No reading of code finds every edit: a library, a program or a data file may have changed as well.
"""

import itertools
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Literal

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import places_of
from data_gen.simulators.calls import Call, Outcome
from data_gen.simulators.program import Program
from data_gen.simulators.results import Result, describe_shapes
from data_gen.simulators.running import run_series
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunId

# Two results agree if each state differs by less than the first fraction of its variation over the run, plus the second
# fraction of its output's largest value. That admits another processor's rounding, far below a surrogate's error.
VARIATION_TOLERANCE, SIZE_TOLERANCE = 1e-5, 1e-10
# A random simulator has changed if, in each of MAX_CHECKED_RUNS stored runs, one output is NOISE_FACTOR times further
# from every repeat than the repeats are from each other. Unchanged Gaussian noise does that less than once in 1000.
MAX_CHECKED_RUNS, NOISE_FACTOR = 3, 2
END = "the time at which it ends"


@dataclass(frozen=True)
class StoredRun:
    """A successful run from an earlier job."""

    number: RunId
    call: Call
    result: Result


@dataclass(frozen=True)
class Finding:
    """The result of repeating stored runs. `detail` is a clause that gives the evidence."""

    kind: Literal["same", "random", "changed", "unchecked"]
    detail: str


class RepeatCheck:
    """The check that repeats stored runs with the present function. Several stores share the cost of its repeats."""

    def __init__(self, problem: Simulator, program: Callable[[], Program]) -> None:
        self.problem, self.program = problem, program
        self.repeats: dict[str, list[Outcome]] = {}  # Its keys are the names of the calls.

    def compare(self, runs: Iterable[StoredRun]) -> Finding:
        """Repeat the first of `runs`. Further ones are only used if that fails, or if the simulator is random."""
        finding = Finding("unchecked", "none of them succeeded")
        suspects: set[str] | None = None  # These outputs were beyond the noise in every run so far.
        for run in itertools.islice(runs, MAX_CHECKED_RUNS):
            try:
                (first, *_) = self._outcomes(run, 1)
            except InputError as error:  # The simulator need not be installed where its stored runs are trained on.
                return Finding("unchecked", str(error).rstrip("."))
            if first.result is None:
                if suspects is None and first.failure:
                    finding = Finding("unchecked", f"a repeat failed, since {first.failure.reason}")
                continue
            difference = describe_difference(run.result, first.result)
            if difference is None:
                return Finding("same", "a repeat of one gave the same result")
            repeats = [outcome.result for outcome in self._outcomes(run, 3) if outcome.result]
            finding = Finding("changed", f"in a repeat, {difference}")
            is_random = suspects is not None or any(describe_difference(first.result, other) for other in repeats)
            if not is_random or any(other.shapes != run.result.shapes for other in repeats):
                return finding
            beyond = _beyond_the_noise(run.result, repeats)
            suspects = beyond if suspects is None else suspects & beyond
            if not suspects:
                return Finding("random", "repeats of one differ from each other as much as from the stored result")
        return finding

    def _outcomes(self, run: StoredRun, count: int) -> list[Outcome]:
        """Return `count` repeats. They share a worker, since fresh workers may all begin in one random state."""
        known = self.repeats.setdefault(run.call.name, [])
        if missing := max(0, count - len(known)):
            problem = self.problem
            series = run_series(self.program(), {0: [run.call] * missing}, problem.timeout, 1, problem.executor)
            with closing(series):
                known += next(series)[1]
        return known


def describe_difference(stored: Result, repeat: Result) -> str | None:
    """Return a clause that says how two results differ, or None if they agree."""
    if stored.shapes != repeat.shapes:
        return f"it returned {describe_shapes(repeat.shapes)}, and the stored run has {describe_shapes(stored.shapes)}"
    if abs(stored.times[-1] - repeat.times[-1]) > VARIATION_TOLERANCE * np.ptp(stored.times):
        return f"it ended at t = {repeat.times[-1]:.6g}, and the stored run at t = {stored.times[-1]:.6g}"
    states = at_times_of(stored, repeat)
    for name, columns in places_of(stored.shapes).items():
        old, new = stored.states[:, columns], states[:, columns]
        excess = np.abs(new - old) - _tolerance(old)
        if excess.max() > 0:
            place = np.unravel_index(excess.argmax(), excess.shape)
            return f"{name} was {new[place]:.8g} at t = {stored.times[place[0]]:g}, where {old[place]:.8g} is stored"
    return None


def _tolerance(states: np.ndarray) -> np.ndarray:
    return VARIATION_TOLERANCE * np.ptp(states, axis=0) + SIZE_TOLERANCE * np.abs(states).max()


def at_times_of(stored: Result, other: Result) -> np.ndarray:
    """Return the other result's states at the stored times. It keeps its last states after it has ended."""
    return other.arranged(stored.shapes).at(np.minimum(stored.times, other.times[-1]))


def _beyond_the_noise(stored: Result, repeats: list[Result]) -> set[str]:
    """Return the outputs in which the stored run is far from every repeat, by root-mean-square distance."""
    states = np.array([stored.states, *(at_times_of(stored, repeat) for repeat in repeats)])
    outputs = {name: states[:, :, columns] for name, columns in places_of(stored.shapes).items()}
    outputs[END] = np.array([result.times[-1] for result in (stored, *repeats)])[:, None, None]
    beyond = set()
    for name, (old, *new) in outputs.items():
        noise = max((_rms(one - other) for one, other in itertools.combinations(new, 2)), default=np.inf)
        if min(_rms(old - one) for one in new) > NOISE_FACTOR * noise + _rms(_tolerance(old)):
            beyond.add(name)
    return beyond


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))

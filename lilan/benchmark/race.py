"""One job of the benchmark: every contender at the surrogate's error, timed side by side."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from data_gen.base.errors import SolveError
from lilan.benchmark.peers import Peer, Prepare, time_by_time
from lilan.benchmark.timing import medians, once
from lilan.scaling.error_measure import relative_errors

SAMPLE_SECONDS = 0.25  # a slower contender is timed on fewer trajectories, and its time scaled up
LEAST_SAMPLE = 8
FINALISTS = 2  # of one peer's ladders
HOPELESS_SECONDS = 1.0  # for one trajectory: tighter settings are not tried


@dataclass(frozen=True)
class Entrant:
    name: str
    kind: str  # surrogate, generator or peer
    prepare: Prepare
    setting: str = ""
    error: float | None = None
    seconds_each: float = 0.0  # a first estimate, for one trajectory
    least: int = LEAST_SAMPLE

    def sample(self, count: int) -> int:
        """On how many of `count` trajectories this is timed."""
        return int(np.clip(SAMPLE_SECONDS / max(self.seconds_each, 1e-9), min(self.least, count), count))


@dataclass(frozen=True)
class Reference:
    """A few trajectories with their true states, on which errors are measured."""

    inputs: np.ndarray
    times: np.ndarray
    truth: np.ndarray | None

    def enter(self, name: str, kind: str, prepare: Prepare, setting: str = "") -> Entrant:
        results: list[np.ndarray] = []
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # loose settings may blow up
            try:
                call = prepare(self.inputs, self.times)
                seconds = once(lambda: results.append(call())) / len(self.inputs)
            except SolveError:
                return Entrant(name, kind, prepare, setting, np.inf)
            error = None
            if self.truth is not None:
                errors = relative_errors(results[0], self.truth)[self.truth.any(axis=2)]
                error = float(np.nan_to_num(errors, nan=np.inf).mean())
        return Entrant(name, kind, prepare, setting, error, seconds)


def first_times(times: np.ndarray, count: int) -> np.ndarray:
    """For the first `count` trajectories. Times of their own repeat."""
    return times if times.ndim == 1 else np.resize(times, (count, times.shape[1]))


def loosen(peer: Peer, reference: Reference, target: float, inputs: np.ndarray) -> tuple[list[Entrant], list[Entrant]]:
    """The quickest of each ladder's loosest setting that meets `target` and never fails on `inputs`; and all tried."""
    chosen: list[tuple[float, Entrant]] = []
    tried: list[Entrant] = []
    for ladder in peer.ladders:
        errors: list[float] = []
        for setting, prepare in ladder.items():
            entrant = reference.enter(
                peer.name, "peer", prepare if peer.takes_own_times else time_by_time(prepare), setting
            )
            if peer.takes_own_times:  # its first call may have compiled it
                entrant = reference.enter(peer.name, "peer", prepare, setting)
            tried.append(entrant)
            errors.append(entrant.error or 0)
            if errors[-1] <= target:
                if peer.takes_own_times or (peer.is_batched and reference.times.ndim == 2):
                    entrant = replace(entrant, least=len(inputs))
                count = entrant.sample(len(inputs))
                sample = Reference(inputs[:count], first_times(reference.times, count), None)
                if (timed := sample.enter(peer.name, "peer", entrant.prepare)).error is None:
                    chosen.append((timed.seconds_each, entrant))
                    break
            if peer.has_levelled_off(errors) or entrant.seconds_each > HOPELESS_SECONDS:
                break
    return [entrant for _, entrant in sorted(chosen, key=lambda pair: pair[0])[:FINALISTS]], tried


def race(entrants: Sequence[Entrant], inputs: np.ndarray, times: np.ndarray, least: int = 1) -> list[tuple[float, int]]:
    """For each entrant, the seconds for all of `inputs`, and the number of them that it was timed on.

    The first is timed on all, and every other on at least `least`.
    """
    least = min(least, len(inputs))
    counts = [len(inputs), *(max(least, entrant.sample(len(inputs))) for entrant in entrants[1:])]
    calls = [
        one.prepare(inputs[:count], first_times(times, count)) for one, count in zip(entrants, counts, strict=True)
    ]
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return [(seconds * len(inputs) / count, count) for seconds, count in zip(medians(calls), counts, strict=True)]

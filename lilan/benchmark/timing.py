"""Wall-clock timing of several calls side by side."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

ROUNDS = 5  # Each call is sampled this often. The median of five is not moved by two disturbed samples.
MIN_SAMPLE_SECONDS = 0.02  # A quicker call is repeated within each sample, so that the clock's jitter averages out.


@dataclass
class SelfTimed:
    """A call that measures itself, so that the time for copying its data in and out of a library is not counted."""

    run: Callable[[], tuple[np.ndarray, float]]  # It returns the states and the seconds that it took.
    seconds: float = 0.0

    def __call__(self) -> np.ndarray:
        states, self.seconds = self.run()
        return states


def once(call: Callable[[], object], repeats: int = 1) -> float:
    """Return the seconds for one call, from one sample of `repeats` calls."""
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    seconds = (time.perf_counter() - start) / repeats
    return call.seconds if isinstance(call, SelfTimed) else seconds


def medians(calls: Sequence[Callable[[], object]], rounds: int = ROUNDS) -> list[float]:
    """Return each call's median seconds. The calls take turns, so that a drift of the machine affects all alike."""
    for call in calls:
        call()  # The first call also pays for getting its result's memory from the system.
    repeats = [1 + int(MIN_SAMPLE_SECONDS / once(call)) for call in calls]
    samples = [list(map(once, calls, repeats)) for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]

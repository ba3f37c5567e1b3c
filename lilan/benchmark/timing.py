"""Timing calls side by side."""

import statistics
import time
from collections.abc import Callable, Sequence

ROUNDS = 5
SEED = 271828  # of the inputs, so that they are not those of a data set
LEAST_SECONDS = 0.02  # a quicker call is repeated within each sample


def once(call: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def medians(calls: Sequence[Callable[[], object]], rounds: int = ROUNDS) -> list[float]:
    """Seconds for each call. They take turns, so that a change in the machine's speed falls on all alike."""
    for call in calls:
        call()  # which gets its result's memory from the system
    repeats = [1 + int(LEAST_SECONDS / once(call)) for call in calls]
    samples = [list(map(once, calls, repeats)) for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]

"""Timing calls side by side."""

import statistics
import time
from collections.abc import Callable, Sequence

ROUNDS = 5
LEAST_SECONDS = 0.02  # a quicker call is repeated within each sample


def once(call: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def medians(calls: Sequence[Callable[[], object]], rounds: int = ROUNDS) -> list[float]:
    """Seconds for each call. They take turns, so that a change in the machine's speed falls on all alike."""
    warm = [once(call) for call in calls]
    repeats = [
        1 if first > 0.1 else 1 + int(LEAST_SECONDS / once(call)) for call, first in zip(calls, warm, strict=True)
    ]
    samples = [[once(call, count) for call, count in zip(calls, repeats, strict=True)] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]

"""Timing calls side by side."""

import statistics
import time
from collections.abc import Callable, Sequence

ROUNDS = 5
SEED = 271828  # of the inputs, so that they are not those of a data set
LARGE_BYTES = 20_000_000
LEAST_SECONDS = 0.02  # a quicker call is repeated within each sample


def once(call: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


def medians(calls: Sequence[Callable[[], object]], rounds: int = ROUNDS) -> list[float]:
    """Seconds for each call. They take turns, so that a change in the machine's speed falls on all alike."""
    large = [getattr(call(), "nbytes", 0) > LARGE_BYTES for call in calls]
    repeats = [1 + int(LEAST_SECONDS / once(call)) for call in calls]

    def sample(call: Callable[[], object], count: int, is_large: bool) -> float:
        # A virtual machine hands memory that lies free for seconds back to its host, and getting it again can take
        # longer than the call. A caller that predicts again and again does not pay that.
        if is_large:
            call()
        return once(call, count)

    samples = [list(map(sample, calls, repeats, large)) for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*samples, strict=True)]

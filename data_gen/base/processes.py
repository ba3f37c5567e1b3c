"""Helpers for counting cores, tuning the allocator, and dividing work among threads that can be cancelled."""

import ctypes
import functools
import os
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from operator import or_
from typing import Any

_cancellations: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancellations", default=())


def available_cores() -> int:
    """Return how many cores this process may use, by its CPU affinity and its container's CPU quota.

    OMP_NUM_THREADS lowers the count, which is how launchers divide the cores among jobs.
    """
    from joblib import cpu_count  # It takes a tenth of a second to import, and a small prediction never comes here.

    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return min(cpu_count(), int(limit))
    return cpu_count()


def workers_for(work: int, work_per_thread: int, threads: int | None) -> int:
    """Return how many threads the work is worth, up to `threads`, or up to the number of cores if that is None."""
    if work < work_per_thread:
        return 1
    return min(threads or available_cores(), 1 + work // work_per_thread)


def keep_freed_memory() -> None:
    """Stop glibc from returning a step's arrays to the system, only to fault them in again at the next step."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 256 << 20)
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


class Cancelled(BaseException):
    """The exception that ends a worker thread after the thread that started it was interrupted or has failed."""


def check_cancelled() -> None:
    """Raise `Cancelled` if this thread should stop. Long work polls this, as only the main thread receives Ctrl-C."""
    if any(event.is_set() for event in _cancellations.get()):
        raise Cancelled


@contextmanager
def cancelling() -> Iterator[Callable[..., Any]]:
    """Yield a `call(function, *arguments)` for other threads. Leaving the block cancels the calls that still run."""
    left = threading.Event()
    events = (*_cancellations.get(), left)

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        token = _cancellations.set(events)
        try:
            return function(*arguments)
        finally:
            _cancellations.reset(token)

    try:
        yield call
    finally:
        left.set()


def share_out(work: Callable[[slice], int], count: int, rows: int, workers: int) -> int:
    """Call `work` in threads on slices of `rows` rows out of `count`, and return the bitwise OR of its results."""
    starts = iter(range(0, count, rows))  # The threads share this iterator as a queue of chunks.

    def drain() -> int:
        flags = 0
        for start in starts:
            check_cancelled()
            flags |= work(slice(start, start + rows))
        return flags

    if workers == 1:
        return drain()
    with ThreadPoolExecutor(workers - 1) as pool, cancelling() as call:  # Calls through ctypes release the GIL.
        others = pool.map(call, [drain] * (workers - 1))
        return functools.reduce(or_, others, drain())

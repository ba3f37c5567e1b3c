"""Let the training jobs of one Python process take turns."""

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from lilan.training.precision import full_float32_precision

# Each process has its own lock, because a forked child would inherit its parent's while that is held.
_locks: dict[int, threading.RLock] = {}


@contextmanager
def exclusive_job() -> Iterator[None]:
    """Wait until no other thread of this process is training, and then compute in full float32 precision.

    A job sets state that the whole process shares: torch's random generator and precision, the warning filters and
    environment variables. Two jobs at once would overwrite each other's, and a seed would not reproduce its run.
    """
    lock = _locks.setdefault(os.getpid(), threading.RLock())
    if not lock.acquire(blocking=False):
        logging.getLogger("lilan").info("Waiting for another thread's fit. Use processes to train in parallel.")
        lock.acquire()
    try:
        with full_float32_precision():
            yield
    finally:
        lock.release()

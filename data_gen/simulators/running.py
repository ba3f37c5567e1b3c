"""Many runs at once, on this machine's cores or on a user's executor.

Either way each run is made in a worker of ours, so a crash or a time-out never costs the executor a process.
"""

import atexit
import hashlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from typing import Any

from data_gen.base.errors import InputError, first_line
from data_gen.simulators.calls import Call, Outcome, pickled
from data_gen.simulators.worker import Program, Worker

IDLE_SECONDS = 60  # for which a worker, and the model that it has built, waits for another run


class _Workers:
    """Those of one process. An executor's process has its own, which no caller can reach, so they end when idle."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: dict[Worker, tuple[str, threading.Timer]] = {}
        self.busy: dict[Worker, str] = {}  # with the batch that each works for
        self.abandoned: set[str] = set()

    def take(self, program: Program, batch: str) -> Worker:
        with self.lock:
            if batch in self.abandoned:
                raise InterruptedError
            worker = next((one for one, (key, _) in self.idle.items() if key == program.key), None)
            if worker:
                self.idle.pop(worker)[1].cancel()
            if worker and not worker.is_alive:  # it died between two runs, which is no fault of the next
                worker.stop()
                worker = None
            worker = worker or Worker(program)
            self.busy[worker] = batch
        return worker

    def give_back(self, worker: Worker, key: str) -> None:
        with self.lock:
            del self.busy[worker]
            if not worker.is_stopped:
                timer = threading.Timer(IDLE_SECONDS, self._retire, [worker])
                timer.daemon = True
                self.idle[worker] = key, timer
                timer.start()

    def abandon(self, batch: str) -> None:
        with self.lock:
            self.abandoned.add(batch)
            for worker in [one for one, own in self.busy.items() if own == batch]:
                worker.stop()

    def stop_idle(self) -> None:
        for worker in list(self.idle):
            self._retire(worker)

    def _retire(self, worker: Worker) -> None:
        with self.lock:
            if worker in self.idle:
                self.idle.pop(worker)[1].cancel()
                worker.stop()


_workers = _Workers()
os.register_at_fork(after_in_child=lambda: _Workers.__init__(_workers))  # they are the parent's
stop_idle_workers = _workers.stop_idle
atexit.register(stop_idle_workers)


def program_of(function: Callable[..., Any], version: str, is_remote: bool) -> Program:
    """Workers that have loaded another `version` of the function are not used again."""
    try:
        content = pickled(function)
    except Exception as error:  # as for an open file, or an object of a compiled library
        if is_remote or sys.platform != "linux":
            raise InputError(
                f"the simulator cannot be sent to a worker ({first_line(error)[:120]}). Build that object inside a "
                "function with @functools.cache, which each worker then calls once."
            ) from None
        return Program(f"{version}-{id(function)}", None, function)
    key = f"{version}-{hashlib.sha256(content).hexdigest()}-{os.getcwd()}"
    return Program(key, content, None, tuple(map(os.path.abspath, sys.path)))


def executor_of(given: Any) -> Executor | None:
    """Dask's client stands for its executor."""
    executor = given.get_executor(pure=False) if hasattr(given, "get_executor") else given
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(f"executor is a {type(given).__name__}. Give a concurrent.futures executor, or a Dask client.")
    return executor


def run_all(
    program: Program, calls: Mapping[int, Call], timeout: float | None, cores: int, executor: Executor | None = None
) -> Generator[tuple[int, Outcome], None, None]:
    """Yields each call's key and outcome as it finishes. Closing this ends the runs that are under way here."""
    batch, threads, futures = uuid.uuid4().hex, ThreadPoolExecutor(cores), {}
    try:
        for key, call in calls.items():
            futures[(executor or threads).submit(run_one, program, call, timeout, batch)] = key
        for future in as_completed(list(futures)):
            yield futures.pop(future), future.result()
    finally:
        for future in futures:
            future.cancel()
        if futures:
            _workers.abandon(batch)
        threads.shutdown()


def run_one(program: Program, call: Call, timeout: float | None, batch: str) -> Outcome:
    worker = _workers.take(program, batch)
    try:
        return worker.run(call, timeout)
    finally:
        _workers.give_back(worker, program.key)

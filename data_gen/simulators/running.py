"""Parallel runs of a simulator, on this machine's cores or on a user's executor.

Either way each run is made in a worker of ours, so a crash or a time-out never costs the executor a process.
"""

import atexit
import os
import threading
import uuid
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import closing
from typing import Any

import psutil

from data_gen.base.errors import InputError
from data_gen.base.watchdog import is_running
from data_gen.simulators.calls import Call, Failure, Outcome
from data_gen.simulators.inspection import Variable
from data_gen.simulators.program import Program, this_machine
from data_gen.simulators.worker import Signalled, Worker

IDLE_SECONDS = 60  # An idle worker waits this long, so that the next run can reuse the model that it has built.
# A run that a signal ends is made again, and fails only after this many attempts. A scheduler warns a job up to three
# times but sends SIGKILL only once, so a second SIGKILL means that the run itself exhausts the memory.
MAX_ATTEMPTS, MAX_ATTEMPTS_AFTER_SIGKILL = 4, 2


class _Workers:
    """The workers of one process. No caller can reach those of an executor's process, so they end when idle."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.idle: dict[Worker, tuple[str, threading.Timer]] = {}
        self.busy: dict[Worker, str] = {}  # Each has the batch that it works for.
        self.abandoned: set[str] = set()

    def take(self, program: Program, batch: str) -> Worker:
        with self.lock:
            if batch in self.abandoned or _job_has_ended(program):
                raise InterruptedError
            worker = next((one for one, (key, _) in reversed(self.idle.items()) if key == program.key), None)
            if worker:
                self.idle.pop(worker)[1].cancel()
            if worker and not worker.is_alive:  # It died between two runs, which is no fault of the next.
                worker.stop()
                worker = None
            worker = worker or Worker(program)
            self.busy[worker] = batch
        return worker

    def give_back(self, worker: Worker, program: Program) -> None:
        with self.lock:
            self.busy.pop(worker, None)
            if not worker.is_stopped:
                timer = threading.Timer(IDLE_SECONDS, self._retire, [worker])
                timer.daemon = True
                self.idle[worker] = program.key, timer
                timer.start()

    def abandon(self, batch: str) -> None:
        with self.lock:
            self.abandoned.add(batch)
            for worker in [one for one, own in self.busy.items() if own == batch]:
                worker.stop()

    def stop_idle(self, program: Program | None = None) -> None:
        """Stop the idle workers of one program, or of all."""
        for worker, (key, _) in list(self.idle.items()):
            if program is None or key == program.key:
                self._retire(worker)

    def _retire(self, worker: Worker) -> None:
        with self.lock:
            if worker in self.idle:
                self.idle.pop(worker)[1].cancel()
                worker.stop()


_workers = _Workers()
if hasattr(os, "register_at_fork"):  # A forked child must not use its parent's workers.
    os.register_at_fork(after_in_child=lambda: _Workers.__init__(_workers))
stop_idle_workers = _workers.stop_idle
atexit.register(stop_idle_workers)


def _job_has_ended(program: Program) -> bool:
    """Return whether the job is known to be dead. An executor's process may still have tasks of it in its queue."""
    try:
        return program.machine == this_machine() and not is_running(psutil.Process(program.job))
    except psutil.NoSuchProcess:
        return True


def trial_import(program: Program, keep_worker: bool) -> dict[Variable, str]:
    """Load a program in a new worker on this machine, and return the variables that differ from the caller's.

    If none does, then with `keep_worker` that worker waits for the first run, so that its imports are not repeated.
    """
    for _ in range(MAX_ATTEMPTS):
        worker = Worker(program)
        try:
            differing = worker.load()
        except Signalled as ending:
            name = ending.name
            continue
        if differing or not keep_worker:
            worker.stop()
        _workers.give_back(worker, program)
        return differing
    raise InputError(f"a worker cannot load the simulator (it ended by {name}). Check the memory that it needs.")


def executor_of(given: Any) -> Executor | None:
    """Return the given executor, or that of a Dask client."""
    executor = given.get_executor(pure=False) if hasattr(given, "get_executor") else given
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(f"executor is a {type(given).__name__}. Give a concurrent.futures executor, or a Dask client.")
    return executor


def run_all(
    program: Program, calls: Mapping[int, Call], timeout: float | None, cores: int, executor: Executor | None = None
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each call's key and outcome as it finishes. Closing the generator ends the runs under way here."""
    with closing(run_series(program, {key: [call] for key, call in calls.items()}, timeout, cores, executor)) as done:
        for key, (outcome,) in done:
            yield key, outcome


def run_series(
    program: Program,
    series: Mapping[int, Sequence[Call]],
    timeout: float | None,
    cores: int,
    executor: Executor | None = None,
) -> Generator[tuple[int, list[Outcome]], None, None]:
    """Yield the outcomes of each series of calls. The calls of one series are made in turn, by one worker."""
    batch, threads, futures = uuid.uuid4().hex, ThreadPoolExecutor(cores), {}
    try:
        for key, calls in series.items():
            futures[(executor or threads).submit(_run_in_turn, program, calls, timeout, batch)] = key
        for future in as_completed(list(futures)):
            key, outcomes = futures.pop(future), future.result()
            for call, outcome in zip(series[key], outcomes, strict=True):
                outcome.check_is_of(call)
            yield key, outcomes
    finally:
        for future in futures:
            future.cancel()
        if futures:
            _workers.abandon(batch)
        threads.shutdown()
        if program.inherited:  # The caller's state may change in ways that no hash shows, so the next call forks anew.
            _workers.stop_idle(program)


def _run_in_turn(program: Program, calls: Sequence[Call], timeout: float | None, batch: str) -> list[Outcome]:
    return [_run(program, call, timeout, batch) for call in calls]


def _run(program: Program, call: Call, timeout: float | None, batch: str) -> Outcome:
    """Make one run, and make it again in a new worker if a signal from outside ends it."""
    attempts = 0
    while True:
        worker, attempts = _workers.take(program, batch), attempts + 1
        try:
            return worker.run(call, timeout)
        except Signalled as ending:
            if attempts >= (MAX_ATTEMPTS_AFTER_SIGKILL if ending.name == "SIGKILL" else MAX_ATTEMPTS):
                reason = f"its process ended by {ending.name}, after {attempts} attempts"
                return Outcome(call, ending.seconds, failure=Failure("crashed", reason))
        finally:
            _workers.give_back(worker, program)

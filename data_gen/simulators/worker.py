"""A process that makes many runs of one function, and the caller's handle on it.

A worker leads its own process group, so that a time-out can end whatever it has started, and so that Ctrl-C reaches
only the job.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from data_gen.base.errors import InputError, first_line, listing
from data_gen.base.watchdog import is_running, kill_process_tree, start_watchdog
from data_gen.simulators.calls import Call, Failure, Outcome
from data_gen.simulators.generators import SeededCaller
from data_gen.simulators.inspection import Variable
from data_gen.simulators.program import Program, this_machine

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
POLL_SECONDS = 0.1  # A crash or a time-out is noticed within this long.
SUSPENDED_SECONDS = 1.0  # A longer gap between two polls means that the job was suspended, and does not count.
SIGNAL_SECONDS = 0.05  # A scheduler signals a job's processes one after another, within about this long.
# Schedulers and users end or warn a job with these signals. A fault of the simulator raises others, such as SIGSEGV.
OUTSIDE_SIGNALS = ("SIGTERM", "SIGKILL", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")


class Signalled(Exception):
    """The exception for a run that an outside signal ended, which therefore says nothing about its inputs."""

    def __init__(self, name: str, seconds: float) -> None:
        super().__init__(name, seconds)
        self.name, self.seconds = name, seconds


class Worker:
    """A handle on one worker process. Any exception in a method stops the process, so it is never used again."""

    def __init__(self, program: Program) -> None:
        self.is_local = program.machine == this_machine()
        self.connection, theirs = Pipe()
        with theirs:
            self.process = _forked(theirs, program) if program.inherited else _started(theirs)
        # An executor's process can outlive the job that gave it work.
        self.watchdog = start_watchdog(self.process.pid, [os.getpid(), *[program.job] * self.is_local])
        self._unloaded: Program | None = program
        self._stopping = threading.Lock()
        self.is_stopped = False

    def load(self) -> dict[Variable, str]:
        """Load the program, and return the hashes of the module-level variables that differ from the caller's."""
        program, self._unloaded = self._unloaded, None
        if program is None:
            return {}
        with self._stopped_on_error():
            try:
                self.connection.send((None if program.inherited else program, list(map(os.path.abspath, sys.path))))
                answer = self._answer(None)
            except (EOFError, OSError):
                answer = f"it ended {self._ending(0)}"
            if isinstance(answer, str):
                raise InputError(
                    f"a worker cannot load the simulator ({answer}). Install what it needs where the workers run, and "
                    "build large objects inside the function."
                )
        return answer

    def run(self, call: Call, timeout: float | None) -> Outcome:
        """Make one run. After a crash or a time-out the worker is stopped, and the outcome is a failure."""
        with self._stopped_on_error():
            # On another machine, paths and the count of cores rightly differ. The code is the caller's there too.
            if (differing := self.load()) and self.is_local:
                raise InputError(
                    f"a new worker got another value of {listing(map('.'.join, differing), 4)} than this job started "
                    "with, as when a file that the module reads was edited. Start the job again; its runs are kept."
                )
            started = time.monotonic()
            try:
                self.connection.send(call)
                outcome = self._answer(timeout)
                if outcome.failure:
                    self._check_for_signal(outcome)
            except TimeoutError:
                self.stop()
                failure = Failure("timed out", f"it took longer than the timeout of {timeout:g} s")
                outcome = Outcome(call, time.monotonic() - started, failure=failure)
            except (EOFError, OSError):
                seconds = time.monotonic() - started
                failure = Failure("crashed", f"its process ended {self._ending(seconds)}")
                outcome = Outcome(call, seconds, failure=failure)
            outcome.check_is_of(call)
        return outcome

    @property
    def is_alive(self) -> bool:
        return not self.is_stopped and is_running(self.process)

    def stop(self) -> int | None:
        """End the process and all that it has started, and return its exit status."""
        with self._stopping:
            if self.is_stopped:
                return None
            self.is_stopped = True
            kill_process_tree(self.process)
            self.watchdog.kill()
            self.watchdog.wait()
            with suppress(psutil.Error):
                return self.process.wait(5)
            return None

    @contextmanager
    def _stopped_on_error(self) -> Iterator[None]:
        """Stop the worker on any exception, since it would otherwise give this call's answer in reply to the next."""
        try:
            yield
        except BaseException:
            self.stop()
            raise

    def _check_for_signal(self, outcome: Outcome) -> None:
        """Raise Signalled if a run failed because a scheduler ended its program, just before ending the worker."""
        if name := _outside_signal(outcome.program_status):
            raise Signalled(name, outcome.seconds)
        if self.connection.poll(SIGNAL_SECONDS):  # The pipe has closed.
            self._ending(outcome.seconds)

    def _ending(self, seconds: float) -> str:
        """Stop a worker that has died, and say how it died. Raise Signalled if the cause lay outside it."""
        status = self.stop()
        if name := _outside_signal(status):
            raise Signalled(name, seconds)
        if status is None:
            return "for no known reason"
        return f"by {signal.Signals(-status).name}" if -status in list(signal.Signals) else f"with status {status}"

    def _answer(self, timeout: float | None) -> Any:
        """Wait for the worker's reply. The pipe alone does not tell of a crash, since a child may hold it open."""
        waited, last_poll = 0.0, time.monotonic()
        while not self.connection.poll(POLL_SECONDS):
            if not self.is_alive:
                raise EOFError
            now = time.monotonic()
            waited, last_poll = waited + min(now - last_poll, SUSPENDED_SECONDS), now
            if timeout and waited > timeout:
                raise TimeoutError
        return self.connection.recv()


def _outside_signal(status: int | None) -> str | None:
    """Return the name of the outside signal that gives this exit status, directly or through a shell."""
    numbers = {name: getattr(signal, name) for name in OUTSIDE_SIGNALS}
    return next((name for name, number in numbers.items() if status in (-number, 128 + number)), None)


def _started(connection: Connection) -> psutil.Process:
    """Start a fresh interpreter, which does not run the user's script again as multiprocessing's would."""
    ours = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})"
    command = f"{ours}; from {__name__} import main; del sys.path[0]; main({connection.fileno()})"
    return psutil.Popen(
        [sys.executable, "-P", "-c", command],
        stdin=subprocess.DEVNULL,
        pass_fds=[connection.fileno()],
        env=os.environ | ONE_THREAD,
        start_new_session=True,
    )


def _forked(connection: Connection, program: Program) -> psutil.Process:
    from threadpoolctl import threadpool_limits  # A fresh worker need not import this.

    for stream in (sys.stdout, sys.stderr):  # The child would write what is buffered a second time.
        stream.flush()
    if child := os.fork():
        return psutil.Process(child)
    try:
        os.setsid()
        os.environ.update(ONE_THREAD)
        threadpool_limits(1)
        _serve(connection, program)
    finally:
        os._exit(1)


def main(descriptor: int) -> None:
    os.set_inheritable(descriptor, False)
    _serve(Connection(descriptor), None)


def _serve(connection: Connection, inherited: Program | None) -> None:
    for name in OUTSIDE_SIGNALS:  # A forked worker must not run the job's handlers, such as the one that requeues it.
        if callable(signal.getsignal(getattr(signal, name))):
            signal.signal(getattr(signal, name), signal.SIG_DFL)
    with suppress(EOFError, OSError):
        program, host_path = connection.recv()
        try:
            function, differing = (inherited or program).load(host_path)
        except Exception as error:
            connection.send(f"{type(error).__name__}: {first_line(error)}")
            return
        connection.send(differing)
        caller = SeededCaller(function)
        while True:
            outcome = caller(connection.recv())
            for stream in (sys.stdout, sys.stderr):  # A worker is killed, and gets no later chance to flush.
                stream.flush()
            connection.send(outcome)

"""A process that lasts for many runs of one function. Run as a module, this is that process.

It leads a process group of its own, so that a time-out can end whatever it has started, and Ctrl-C reaches only us.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from data_gen.base.errors import InputError, first_line
from data_gen.simulators.calls import Call, Failure, Outcome, outcome_of

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
GLANCE = 0.1  # seconds between two looks at a busy worker, or at a worker's parent


@dataclass(frozen=True)
class Program:
    """A function as a worker gets it: pickled, or else, where that fails, inherited through a fork."""

    key: str
    pickled: bytes | None
    function: Callable[..., Any] | None = None
    search_path: tuple[str, ...] = ()  # on which its modules are found


class Worker:
    def __init__(self, program: Program) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            self.process = _started(theirs) if program.function is None else _forked(theirs, program.function)
        self._program: Program | None = program  # until it is loaded
        self._stopping = threading.Lock()
        self.is_stopped = False

    def run(self, call: Call, timeout: float | None) -> Outcome:
        """After a crash or a time-out, the worker is stopped."""
        if self._program:
            self._load(self._program)
        started = time.monotonic()
        try:
            self.connection.send(call)
            return self._answer(timeout)
        except TimeoutError:
            self.stop()
            failure = Failure("timed out", f"it took longer than the timeout of {timeout:g} s")
        except (EOFError, OSError):
            failure = Failure("crashed", f"its process ended {_in_words(self.stop())}")
        return Outcome(time.monotonic() - started, failure=failure)

    @property
    def is_alive(self) -> bool:
        try:
            return not self.is_stopped and self.process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False

    def stop(self) -> int | None:
        """Ends the process and all that it has started. Returns its exit status."""
        with self._stopping:
            if self.is_stopped:
                return None
            self.is_stopped = True
            _kill_family(self.process)
            with suppress(psutil.Error):
                return self.process.wait(5)
            return None

    def _load(self, program: Program) -> None:
        try:
            self.connection.send((program.search_path, program.pickled))
            fault = self._answer(None)
        except (EOFError, OSError):
            fault = f"it ended {_in_words(self.stop())}"
        if fault:
            self.stop()
            raise InputError(
                f"a worker cannot load the simulator ({fault}). Install what it needs where the workers run, and "
                "build large objects inside the function."
            )
        self._program = None

    def _answer(self, timeout: float | None) -> Any:
        """The pipe alone does not tell of a crash, since a child of the worker may hold it open."""
        deadline = time.monotonic() + (timeout or float("inf"))
        while not self.connection.poll(GLANCE):
            if not self.is_alive:
                raise EOFError
            if time.monotonic() > deadline:
                raise TimeoutError
        return self.connection.recv()


def _started(connection: Connection) -> psutil.Process:
    """A fresh interpreter, which does not run the user's script again as multiprocessing's would."""
    ours = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r})"
    command = f"{ours}; from {__name__} import main; del sys.path[0]; main({connection.fileno()}, {os.getpid()})"
    return psutil.Popen(
        [sys.executable, "-P", "-c", command],
        stdin=subprocess.DEVNULL,
        pass_fds=[connection.fileno()],
        env=os.environ | ONE_THREAD,
        start_new_session=True,
    )


def _forked(connection: Connection, function: Callable[..., Any]) -> psutil.Process:
    from threadpoolctl import threadpool_limits  # which a fresh worker need not import

    parent = os.getpid()
    if child := os.fork():
        return psutil.Process(child)
    try:
        os.setsid()
        os.environ.update(ONE_THREAD)
        threadpool_limits(1)
        _serve(connection, parent, function)
    finally:
        os._exit(1)


def _kill_family(process: psutil.Process) -> None:
    """The group holds orphans, and the tree holds children that began a group of their own."""
    children = []
    with suppress(psutil.Error):
        children = process.children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)
    with suppress(psutil.Error):
        process.kill()


def _in_words(status: int | None) -> str:
    if status is None:
        return "for no known reason"
    return f"by {signal.Signals(-status).name}" if -status in list(signal.Signals) else f"with status {status}"


def main(descriptor: int, parent: int) -> None:
    os.set_inheritable(descriptor, False)
    _serve(Connection(descriptor), parent, None)


def _serve(connection: Connection, parent: int, function: Callable[..., Any] | None) -> None:
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    with suppress(EOFError, OSError):
        search_path, content = connection.recv()
        sys.path[:0] = search_path
        try:
            function = function or pickle.loads(content)
        except Exception as error:
            connection.send(f"{type(error).__name__}: {first_line(error)}")
            return
        connection.send(None)
        while True:
            outcome = outcome_of(function, connection.recv())
            for stream in (sys.stdout, sys.stderr):  # a worker is killed, and gets no chance to
                stream.flush()
            connection.send(outcome)


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(GLANCE)
    _kill_family(psutil.Process())

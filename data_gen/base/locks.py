"""File locks that are released when their holder dies, even on file systems that have no flock."""

import errno
import logging
import os
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

# Without flock, the holder rewrites a marker file at the first interval, and counts as dead after the second. That
# leaves a network file system time to show the change, without delaying a restarted job for long.
BEAT_SECONDS, DEAD_SECONDS = 1.0, 20.0


class Busy(Exception):
    """The error that another process holds a lock. The message names the lock's file."""


@contextmanager
def locked(path: Path, timeout: float = -1) -> Iterator[None]:
    """Hold an exclusive lock on `path`, or raise `Busy` after `timeout` seconds. A negative timeout waits for ever."""
    if not _has_flock(path):
        with _marked(path.with_name(f"{path.name}.held"), timeout):
            yield
        return
    try:
        lock = FileLock(path).acquire(timeout=timeout)
    except Timeout:
        raise Busy(f"it holds {path}") from None
    with lock:
        yield


@contextmanager
def in_turn(path: Path, work: str) -> Iterator[None]:
    """Wait for the lock as long as it takes, and log a message if another job is already doing that `work`."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(path, timeout=0))
        except Busy as holder:
            logging.getLogger("lilan").info("Waiting for another job, which is %s (%s)", work, holder)
            stack.enter_context(locked(path))
        yield


def _has_flock(path: Path) -> bool:
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=path.parent) as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            return False
        raise
    except ImportError:  # Windows has no fcntl, and filelock uses its native locks.
        pass
    return True


@contextmanager
def _marked(marker: Path, timeout: float) -> Iterator[None]:
    """Hold a lock through a marker file with a heartbeat, by which any node can tell a live holder from a dead one."""
    holder, done = f"process {os.getpid()} on {socket.gethostname()}", threading.Event()
    _take(marker, timeout)

    def beat() -> None:
        while True:
            with suppress(OSError), open(marker, "r+") as file:
                file.write(f"{holder}\n{time.time():.3f}")
            if done.wait(BEAT_SECONDS):
                return

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        done.set()
        heart.join()
        marker.unlink(missing_ok=True)


def _take(marker: Path, timeout: float) -> None:
    """Create the marker, once its holder has removed it or has died."""
    started = time.monotonic()
    last_text, last_change = None, started
    holder_is_alive = False
    while True:
        with suppress(FileExistsError):
            marker.touch(exist_ok=False)
            return
        with suppress(FileNotFoundError):
            text = marker.read_text(errors="replace")
            if text != last_text:
                holder_is_alive = last_text is not None
                last_text, last_change = text, time.monotonic()
            if time.monotonic() - last_change > DEAD_SECONDS:
                marker.unlink()
            elif holder_is_alive and 0 <= timeout < last_change - started:
                holder = text.partition("\n")[0]
                raise Busy(f"{holder} holds {marker}")
        time.sleep(0.1)

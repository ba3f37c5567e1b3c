"""End a worker process when its job ends. Run as a script, this module is the watchdog that does so.

The watchdog is a process of its own. A thread inside the worker would not do, because it cannot run while compiled
code holds the global interpreter lock, and it does not exist until the worker has finished its imports.
"""

import functools
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

POLL_SECONDS = 0.1  # A worker outlives its job by about this long. One look costs a few microseconds.
CHECKPOINT_SECONDS = 5.0  # A worker that trains gets this long after SIGTERM, which is enough to save a checkpoint.


def start_watchdog(worker: int, owners: Sequence[int], grace_seconds: float = 0) -> subprocess.Popen[bytes]:
    """Start a process that kills the process `worker` and its descendants as soon as any of `owners` has ended.

    With `grace_seconds`, the worker first gets SIGTERM and that long to save its work. The watchdog exits with the
    worker. It has its own session, so a signal to the job's process group does not reach it.
    """
    command = [sys.executable, "-P", __file__, str(grace_seconds), str(worker), *map(str, owners)]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True)


@functools.cache
def end_with(owner: int, grace_seconds: float = 0) -> subprocess.Popen[bytes] | None:
    """Have the calling process ended when the process `owner` ends, or at once if it has ended already."""
    return None if owner == os.getpid() else start_watchdog(os.getpid(), [owner], grace_seconds)


def is_running(process: psutil.Process) -> bool:
    """Return whether a process is alive. One that has exited but has not been waited for is not."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def kill_process_tree(process: psutil.Process) -> None:
    """Kill a process, its descendants, and the process group that it leads.

    Both are needed: the group holds descendants whose parent has exited, and the tree holds those that left the group.
    """
    descendants = []
    with suppress(psutil.Error):
        descendants = process.children(recursive=True)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in (process, *descendants):
        if member.pid != os.getpid():
            with suppress(psutil.Error):
                member.kill()


def _watch(worker: psutil.Process, owner_ids: Sequence[int], grace_seconds: float) -> None:
    with suppress(psutil.NoSuchProcess):
        watched = [worker, *map(psutil.Process, owner_ids)]
        while all(map(is_running, watched)):
            time.sleep(POLL_SECONDS)
    if grace_seconds:
        worker.terminate()
        deadline = time.monotonic() + grace_seconds
        while is_running(worker) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)
    kill_process_tree(worker)


if __name__ == "__main__":
    # A scheduler warns every process of a job with these signals, and the job may go on afterwards.
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    with suppress(psutil.NoSuchProcess):
        _watch(psutil.Process(int(sys.argv[2])), [int(word) for word in sys.argv[3:]], float(sys.argv[1]))

"""A signal from outside is no failure of a run, and no worker outlives its job."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import wait_for
from toy_simulators import TIMES

import lilan
from data_gen.base.watchdog import is_running
from data_gen.simulators.running import stop_idle_workers


def outcome_when_signalled(name, attempts, victim="worker"):
    """Make one run, whose first so many attempts are ended by a signal."""

    def simulate(p, times):
        with open("attempts", "a") as file:
            file.write("x")
        if os.path.getsize("attempts") <= attempts:
            if victim == "program":
                subprocess.run(["sh", "-c", f"kill -{name[3:]} $$"], check=True)
            os.kill(os.getpid(), getattr(signal, name))
        return times

    Path("attempts").write_text("")
    problem = lilan.Simulator(simulate, {"k": (1, 2)}, TIMES)
    ((_, outcome),) = problem.outcomes({0: problem.call(np.ones(1), TIMES)}, 1)
    stop_idle_workers()
    return outcome, len(Path("attempts").read_text())


@pytest.mark.parametrize(("name", "victim"), [("SIGTERM", "worker"), ("SIGKILL", "worker"), ("SIGTERM", "program")])
def test_a_run_that_a_signal_ends_is_made_again(name, victim):
    outcome, attempts = outcome_when_signalled(name, 1, victim)
    assert (outcome.failure, attempts) == (None, 2)


@pytest.mark.parametrize(("name", "expected"), [("SIGKILL", 2), ("SIGSEGV", 1)])
def test_a_run_that_always_dies_has_failed(name, expected):
    outcome, attempts = outcome_when_signalled(name, 100)
    assert (outcome.failure.kind, attempts) == ("crashed", expected)
    assert name in outcome.failure.reason


HANGS_WITH_THE_LOCK = """
import ctypes, subprocess, sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
import numpy as np, lilan

def simulate(p, times):
    subprocess.Popen(["sleep", "600"], start_new_session=True)
    Path("busy").touch()
    ctypes.PyDLL(None).sleep(600)  # PyDLL keeps the interpreter's lock, as most compiled extensions do.

problem = lilan.Simulator(simulate, {"k": (1, 2)}, [0, 1, 2]).on(EXECUTOR)
list(problem.outcomes({number: problem.call(np.ones(1), problem.times) for number in range(2)}, 1))
"""
HANGS_WHILE_STARTING = """
from pathlib import Path
from data_gen.sets.parts import run_now

class SlowToLoad:
    def __call__(self):
        return {}

    def __reduce__(self):
        return exec, ("import pathlib, time; pathlib.Path('busy').touch(); time.sleep(600)",)

run_now([SlowToLoad(), SlowToLoad()], 2)
"""


@pytest.mark.parametrize(
    ("script", "executors_processes"),
    [
        (HANGS_WITH_THE_LOCK.replace("EXECUTOR", "None"), 0),
        (HANGS_WITH_THE_LOCK.replace("EXECUTOR", "ProcessPoolExecutor(1)"), 1),
        (HANGS_WHILE_STARTING, 0),
    ],
    ids=["in compiled code", "on a process pool", "while starting"],
)
def test_no_worker_outlives_a_killed_job(script, executors_processes):
    Path("job.py").write_text(script)
    job = psutil.Popen([sys.executable, "job.py"], stderr=subprocess.DEVNULL)
    wait_for(Path("busy").exists, job)
    family = job.children(recursive=True)
    ours = [process for process in family if "job.py" not in process.cmdline()]
    assert len(family) - len(ours) == executors_processes
    assert len(ours) >= 3
    job.kill()
    job.wait()
    try:
        with subprocess.Popen(["sleep", "60"]) as deadline:
            wait_for(lambda: not any(map(is_running, ours)), deadline)
            deadline.kill()
    finally:
        for process in filter(is_running, family):
            process.kill()

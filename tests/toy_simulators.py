"""Simulators with known answers. Workers import this module, so it stays light."""

import functools
import os
import signal
import subprocess
import sys
import time

import numpy as np

import lilan

TIMES = np.linspace(0, 4, 33)
X, Y = np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 5), indexing="ij")
SPEEDS = {"slow": 0.7, "fast": 1.3, "usual": 1.0}
FLOOR, FAILS_FROM = 0.2, 1.8  # a run ends once its charge is down to the first, and fails if b is above the second


def duration(k, kind):
    return -np.log(FLOOR) / (k * SPEEDS[kind])


def outputs(p, times):
    charge = np.exp(-p["k"] * SPEEDS[p["kind"]] * times)
    heat = 3e4 + 1e4 * charge[:, None, None] * np.sin(3 * X) + 5e3 * p["b"] * (1 - charge[:, None, None]) * Y
    return {"charge": charge, "heat": heat}


def cell(p, times):
    if p["b"] > FAILS_FROM:
        raise ValueError("too hot")
    end = duration(p["k"], p["kind"])
    own = times if end >= times[-1] else np.append(times[times < end], end)
    return own, outputs(p, own)


battery = lilan.Simulator(
    cell,
    {"k": (0.4, 1), "kind": lilan.Choice(*SPEEDS), "b": (1, 2), "fixed": 3},
    TIMES,
    units={"time": "s", "heat": "J"},
    name="cell",
)


@functools.cache
def model():
    with open(f"built-{os.getpid()}", "a") as file:
        file.write("x")


def decay(p, times):
    model()
    with open("calls", "a") as file:
        file.write(f"{p['k']!r}\n")
    time.sleep(float(os.environ.get("TOY_SECONDS", 0)))
    return np.exp(-p["k"] * times)


decays = lilan.Simulator(decay, {"k": (0.5, 2)}, TIMES, name="decay")


def unreliable(p, times):
    states = np.exp(-p["k"] * times)
    if p["fault"] == "raises":
        raise KeyError("no such table")
    if p["fault"] == "crashes":
        os.kill(os.getpid(), signal.SIGKILL)
    if p["fault"] == "hangs":
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
        with open("children", "a") as file:
            file.write(f"{child.pid}\n")
        child.wait()
    return {"is short": states[1:], "is wide": np.column_stack([states, states]), "is huge": 1e30 * states}.get(
        p["fault"], states
    )

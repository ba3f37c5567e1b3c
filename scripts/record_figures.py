"""Measure the errors in docs/records.md, on two public benchmarks of system identification.

python scripts/record_figures.py silverbox SNLS80mV.mat [OVERRIDE ...]
python scripts/record_figures.py tanks dataBenchmark.csv [OVERRIDE ...]
"""

import sys
import time
from typing import Any

import numpy as np
from scipy.io import loadmat

import lilan
from data_gen.sets.records import GIVEN
from data_gen.signals.linear import fit_linear_model

Record = tuple[np.ndarray, np.ndarray]  # These are the signal and the output.
Benchmark = tuple[float, Record, dict[str, Record]]  # These are the step in seconds, the training record and the tests.


def silverbox(path: str) -> Benchmark:
    """Return the benchmark's customary splits, in millivolts."""
    file = loadmat(path)

    def part(first: int, end: int) -> Record:
        return 1e3 * file["V1"].ravel()[first:end], 1e3 * file["V2"].ravel()[first:end]

    tests = {"multisine": (105_712, 127_400), "arrow without extrapolation": (100, 32_100), "arrow": (100, 40_575)}
    return 1 / 610.35, part(40_650, 105_712), {name: part(*rows) for name, rows in tests.items()}


def tanks(path: str) -> Benchmark:
    u_train, u_test, y_train, y_test = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4)).T
    return 4.0, (u_train, y_train), {"test": (u_test, y_test)}


def main(name: str, path: str, *overrides: str) -> None:
    """Train on one thread, and print the rms error of a free run through each test record after its given samples."""
    step, (u, y), tests = {"silverbox": silverbox, "tanks": tanks}[name](path)
    times, started = step * np.arange(len(y)), time.process_time()
    settings = ["trainer.threads=1", "logger=csv", *overrides]
    surrogate = lilan.fit(states=y[None], times=times, signals={"u": u[None]}, overrides=settings)
    reported = surrogate.metrics["test/rms_error/x0"]
    print(f"processor time {time.process_time() - started:.0f} s; reported error {reported:.3g}")
    linear = fit_linear_model([(u[:, None], y)], GIVEN)
    for test, (u, y) in tests.items():
        call: dict[str, Any] = {"times": step * np.arange(len(y)), "signals": {"u": u}, "observed": y[:GIVEN]}
        runs = surrogate.predict(**call, out_of_range="ignore")[0, :, 0], linear.free_run(u[:, None], y[:GIVEN])
        ours, theirs = (np.sqrt(np.mean((run - y)[GIVEN:] ** 2)) for run in runs)
        flagged = "flagged" if surrogate.out_of_range(**call)[0] else "not flagged"
        print(f"{test}: {ours:.3g}, {flagged}; linear model {theirs:.3g}; reported over true {reported / ours:.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ("silverbox", "tanks"):
        sys.exit(__doc__)
    main(*sys.argv[1:])

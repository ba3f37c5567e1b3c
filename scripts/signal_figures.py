"""Measure the errors in docs/signals.md, on histories that are drawn differently from lilan's training data.

python scripts/signal_figures.py lithium RUN [RUN ...]    # runs of problem=cr_driven
python scripts/signal_figures.py battery RUN [RUN ...]    # runs of examples/battery_cycle.py
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np

import lilan

SEED = 2501  # The seed is arbitrary, and fixed so that the manual's figures can be reproduced.
RTOL = 1e-5  # The reference solutions use this rtol, which is far below the surrogates' errors.


def course(steps: int, low: float, high: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a history of steps or ramps between 4 to 41 random levels, over a random part of the range."""
    knots = np.sort(np.append(0, rng.uniform(0, steps, rng.integers(3, 41))))
    amplitude, places = rng.uniform(0.2, 1), np.arange(steps)
    levels = rng.uniform(amplitude / 2, 1 - amplitude / 2) + amplitude * rng.uniform(-0.5, 0.5, len(knots))
    if rng.random() < 0.5:
        return low + (high - low) * levels[np.searchsorted(knots, places, "right") - 1]
    return low + (high - low) * np.interp(places, knots, levels)


def plasmas(count: int, rng: np.random.Generator) -> np.ndarray:
    return np.column_stack([10 ** rng.uniform(14, 15, count), rng.uniform(1e-3, 2e-3, count)])


def temperatures(count: int, repeats: int, parts: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw times and T_e for 128 steps, `repeats` times over, each cut into `parts`. Half are drawn in log T_e."""
    rows = []
    for row in range(count):
        low, high = (5, 95) if row % 2 else np.log([5, 95])
        values = np.concatenate([course(128, low, high, rng) for _ in range(repeats)])
        values = (values if row % 2 else np.exp(values)).repeat(parts)
        rows.append(np.append(values, values[-1]))
    dt = np.exp(rng.uniform(np.log(1e-6), np.log(5e-5), count))
    return np.outer(dt / parts, np.arange(len(rows[0]))), np.array(rows)


def relative_errors(predicted: np.ndarray, true: np.ndarray) -> np.ndarray:
    return np.linalg.norm(predicted - true, axis=-1) / np.linalg.norm(true, axis=-1)


def lithium(runs: list[str]) -> None:
    """Print each run's error on three kinds of history, and the first run's drift over a million steps."""
    rng, solver = np.random.default_rng(SEED), lilan.Solver("cr_driven")
    kinds = {"128 steps": (128, 1, 1), "16 times as long": (16, 16, 1), "in eighths": (32, 1, 8)}
    for name, (count, repeats, parts) in kinds.items():
        inputs, (times, values) = plasmas(count, rng), temperatures(count, repeats, parts, rng)
        true = solver.predict(inputs, times, signals={"T_e": values}, rtol=RTOL)
        for run in runs:
            predicted = lilan.load(run).predict(inputs, times, signals={"T_e": values}, out_of_range="ignore")
            print(f"{run}, {name}: {relative_errors(predicted, true)[:, 1:].mean():.2e}", flush=True)

    inputs, held = plasmas(8, rng), np.geomspace(5, 95, 8)
    steady = solver.predict(inputs, [0, 50], signals={"T_e": np.column_stack([held, held])}, rtol=RTOL)[:, -1]
    cells = lilan.load(runs[0]).start(inputs)
    for _ in range(10**6):
        states = cells.advance(5e-5, {"T_e": held}, threads=1)
    worst, drift = relative_errors(states, steady).max(), np.abs(states.sum(axis=1) / inputs[:, 0] - 1).max()
    print(f"{runs[0]}, after a million steps: at worst {worst:.2e}; drift {drift:.0e}; {len(cells.flagged)} flagged")


def battery(runs: list[str]) -> None:
    """Print the voltage error of each run and of the SPMe model against the DFN model, on three kinds of history."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "battery_cycle.py"))
    rng, voltages = np.random.default_rng(SEED), example["voltages"]
    currents = np.array([course(65, -5, 10, rng) for _ in range(36)])
    kinds = {
        "even steps of 1 to 40 s": (np.outer(np.geomspace(1, 40, 24), np.arange(65)), currents[:24]),
        "mixed steps": (np.column_stack([np.zeros(12), rng.uniform(1, 40, (12, 64)).cumsum(axis=1)]), currents[24:]),
        "drive cycle": tuple(array[None] for array in example["drive_cycle"]()),
    }
    for name, (times, values) in kinds.items():
        found = {}
        for model in ("DFN", "SPMe"):
            example["simulation"](model)
            began = time.perf_counter()
            found[model] = np.array([voltages(model, *history) for history in zip(times, values, strict=True)])
            print(f"{model}, {name}: {(time.perf_counter() - began) / len(times):.2f} s for a history")
        true = found.pop("DFN")
        for run in runs:
            states = lilan.load(run).predict(None, times, signals={"current": values}, out_of_range="ignore")
            found[run] = states[..., 0]
        for contender, predicted in found.items():
            print(f"{contender}, {name}: {1e3 * np.sqrt(np.nanmean((predicted - true) ** 2)):.2f} mV", flush=True)


if __name__ == "__main__":
    {"lithium": lithium, "battery": battery}[sys.argv[1]](sys.argv[2:])

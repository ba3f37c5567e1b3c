"""Recovers methane's hidden rates from 60 made-up ignition delays with 3 % noise.

    python train.py problem=methane problem.uncertain=20 run_dir=runs/uncertain
    python examples/infer_rates.py runs/uncertain

The solver makes the delays, at multipliers that `infer` is not told.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import lilan

EXPERIMENTS, NOISE = 60, 0.03
CONDITIONS = {"T": (1250, 1750), "p": (2e5, 19e5), "phi": (0.55, 1.45)}
RISE = 400  # K, at which a mixture counts as ignited


def solved_delays(solver: lilan.Solver, inputs: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """From the temperature at many times around each guess."""
    times = guesses[:, None] * np.geomspace(0.5, 2, 1000)
    temperatures = solver.predict(inputs, times)[:, :, 0]
    rises = np.maximum.accumulate(temperatures - inputs[:, :1], axis=1)
    return np.array([np.interp(RISE, rise, own) for rise, own in zip(rises, times, strict=True)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/posterior"))
    options = parser.parse_args()

    surrogate, rng = lilan.load(options.run), np.random.default_rng(options.seed)
    rates = surrogate.input_names[len(CONDITIONS) :]
    problem = lilan.Mechanism("gri30.yaml", "CH4", p=CONDITIONS["p"], uncertain=dict.fromkeys(rates, 2))

    hidden = 2 ** rng.uniform(-0.8, 0.8, len(rates))
    known = {name: rng.uniform(*limits, EXPERIMENTS) for name, limits in CONDITIONS.items()}
    inputs = np.column_stack([*known.values(), np.tile(hidden, (EXPERIMENTS, 1))])
    delays = solved_delays(lilan.Solver(problem), inputs, surrogate.front_time(inputs))
    measured = {"quantity": ["front_time"] * EXPERIMENTS, "value": rng.normal(delays, NOISE * delays)}
    measured |= {"sigma": NOISE * delays, **known}

    started = time.perf_counter()
    posterior = lilan.infer(surrogate, measured, problem=problem, seed=options.seed)
    print(f"Inferred in {time.perf_counter() - started:.0f} s.", *posterior.remarks, sep="\n")
    for name, truth, low, high in zip(rates, hidden, *posterior.intervals, strict=True):
        print(f"{name:6} hidden {truth:.2f}, 95 % from {low:.2f} to {high:.2f}  {problem.uncertain_reactions[name]}")
    low, high = posterior.intervals
    print(f"{np.sum((low <= hidden) & (hidden <= high))} of {len(rates)} intervals hold the hidden multiplier.")
    posterior.write(options.output)
    print(f"The page is {options.output / 'posterior.html'}")


if __name__ == "__main__":
    main()

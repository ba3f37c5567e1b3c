"""Recover methane's hidden rates from 60 made-up ignition delays with 3 % noise.

    python train.py problem=methane problem.uncertain=20 run_dir=runs/uncertain
    python examples/infer_rates.py runs/uncertain

The solver makes the delays, at multipliers that `infer` is not told. With the default seed they are those of
examples/delays.csv.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas

import lilan

EXPERIMENTS, NOISE = 60, 0.03  # These are the number of ignition delays, and their relative noise.
SERIES = [(3, 0.6), (3, 1.4), (10, 1.0), (18, 0.6), (18, 1.4)]  # Each series of shots has one p (bar) and phi.


def made_up_table(problem: lilan.Mechanism, hidden: np.ndarray, rng: np.random.Generator) -> pandas.DataFrame:
    """Simulate noisy ignition delays, and tabulate them as a laboratory would, in its own units."""
    bars, phis = np.repeat(SERIES, EXPERIMENTS // len(SERIES), axis=0).T
    temperatures = rng.uniform(1250, 1750, EXPERIMENTS).round()
    delays = problem.delays(np.column_stack([temperatures, 1e5 * bars, phis, np.tile(hidden, (EXPERIMENTS, 1))]))
    columns = {"quantity": "front_time", "T [K]": temperatures, "p [bar]": bars, "phi": phis}
    columns |= {"value [us]": (1e6 * rng.normal(delays, NOISE * delays)).round(1), "sigma": f"{NOISE:.0%}"}
    return pandas.DataFrame(columns)


def main() -> None:
    """Hide some multipliers, infer them from simulated delays, and count the intervals that hold them."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/posterior"))
    options = parser.parse_args()

    surrogate, rng = lilan.load(options.run), np.random.default_rng(options.seed)
    rates = surrogate.input_names[3:]  # after T, p and phi
    problem = lilan.Mechanism("gri30.yaml", "CH4", p=(1e5, 2e6), uncertain=dict.fromkeys(rates, 2))
    hidden = 2 ** rng.uniform(-0.8, 0.8, len(rates))
    table = made_up_table(problem, hidden, rng)

    started = time.perf_counter()
    posterior = lilan.infer(surrogate, table, problem=problem, seed=options.seed)
    print(f"Inferred in {time.perf_counter() - started:.0f} s.", *posterior.remarks, sep="\n")
    for name, truth, low, high in zip(rates, hidden, *posterior.intervals, strict=True):
        print(f"{name:6} hidden {truth:.2f}, 95 % from {low:.2f} to {high:.2f}  {problem.uncertain_reactions[name]}")
    low, high = posterior.intervals
    print(f"{np.sum((low <= hidden) & (hidden <= high))} of {len(rates)} intervals hold the hidden multiplier.")
    posterior.write(options.output)
    table.to_csv(options.output / "delays.csv", index=False)
    print(f"The page is {options.output / 'posterior.html'}, and the table {options.output / 'delays.csv'}")


if __name__ == "__main__":
    main()

"""A flame that the stepper was not trained for: the solver carries it, and the stepper then learns from those cells.

    python train.py problem=hydrogen task=step run_dir=runs/hydrogen
    python examples/learn_from_misses.py runs/hydrogen

Further arguments are overrides for the second training.
"""

import sys

import cantera as ct
import numpy as np
from flame import Flame

import lilan

TOLERANCE = 0.05  # The solver takes a cell whose error estimate is larger. A lower value is safer but slower.


def burn_with_steam(stepper: lilan.Stepper) -> None:
    """Run a flame diluted with steam, and print the fraction of its cells that the solver took."""
    gas = ct.Solution("h2o2.yaml")
    gas.TPX = 400, ct.one_atm, "H2:2, O2:1, N2:3.76, H2O:2"
    handed_over = []

    def react(cells: np.ndarray, dt: float) -> np.ndarray:
        stepper.step(cells, dt, out=cells, tolerance=TOLERANCE)
        handed_over.append(len(stepper.handed_over) / len(cells))
        return cells

    speed, seconds = Flame(gas, width=2e-3, count=120).run(react, dt=1e-6, steps=600)
    print(
        f"flame speed {speed:.4f} m/s, chemistry {seconds:.2f} s, {np.mean(handed_over):.1%} of the cells handed over"
    )


if __name__ == "__main__":
    stepper = lilan.load(sys.argv[1])
    burn_with_steam(stepper)
    stepper = lilan.refit(stepper, overrides=sys.argv[2:])
    burn_with_steam(stepper)

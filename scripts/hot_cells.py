"""Measure the time and error of one step of `lilan.Solver` on the hot cells of a flame. Run it on an idle machine.

It uses only public calls, so `PYTHONPATH=CHECKOUT python scripts/hot_cells.py` times another commit on the same cells.
"""

import runpy
import timeit
from functools import partial
from pathlib import Path

import cantera as ct
import numpy as np

import lilan

Flame = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "flame.py"))["Flame"]
FLAMES = [("h2o2.yaml", "H2", 3e-3, 1e-6, 600), ("gri30.yaml", "CH4", 5e-3, 2e-6, 1500)]  # width (m), dt (s), steps
HOT = 600.0  # A cell above this many kelvin counts as hot. Colder cells hardly react, and cost almost nothing.
MAX_CELLS = 3000  # At most this many cells are timed, so that a hundred repeats stay short.
RTOLS = (1e-2, 3e-3, 1e-3)  # These are the loose tolerances that a flow code would use.


def hot_cells(solver: lilan.Solver, gas: ct.Solution, width: float, dt: float, steps: int) -> np.ndarray:
    """Collect the hot cells that reach the chemistry, at every fortieth of the run once the flame has formed."""
    seen = []

    def react(cells: np.ndarray, dt: float) -> np.ndarray:
        seen.append(cells.copy())
        return solver.step(cells, dt, threads=1)

    Flame(gas, width, 300).run(react, dt, steps)
    cells = np.vstack(seen[steps // 3 :: steps // 40])
    return cells[cells[:, 0] > HOT][:MAX_CELLS]


def main() -> None:
    """Print the time for a cell and the mean error, for each flame and tolerance."""
    for file, fuel, width, dt, steps in FLAMES:
        gas, solver = ct.Solution(file), lilan.Solver(file)
        gas.TP = 300, ct.one_atm
        gas.set_equivalence_ratio(1, fuel, "O2:1,N2:3.76")
        cells = hot_cells(solver, gas, width, dt, steps)
        truth, found = solver.step(cells, dt, rtol=1e-9, atol=1e-20), np.empty_like(cells)
        sizes = np.abs(truth) + 1e-3 * np.abs(truth).max(axis=0) + 1e-12
        for rtol in RTOLS:
            step = partial(solver.step, cells, dt, rtol=rtol, out=found, threads=1)
            seconds = min(timeit.repeat(step, number=1, repeat=100))
            error = (np.abs(found - truth) / sizes).max(axis=1).mean()
            print(f"{fuel}, rtol {rtol:g}: {1e6 * seconds / len(cells):.2f} us for a cell, mean error {error:.1e}")


if __name__ == "__main__":
    main()

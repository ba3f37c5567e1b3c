"""A one-dimensional premixed flame by operator splitting, with Cantera, lilan's solver or a stepper for its chemistry.

    python examples/flame.py
    python train.py problem=hydrogen task=step run_dir=runs/hydrogen
    python examples/flame.py runs/hydrogen
    python examples/flame.py runs/methane --mechanism gri30.yaml --fuel CH4 --width 5e-3 --steps 4000

Cells of equal mass move with the gas, so at constant pressure only diffusion and chemistry remain. Each time step
diffuses, and then reacts every cell. That second half is the call that lilan replaces.
"""

import argparse
import time
from collections.abc import Callable

import cantera as ct
import numpy as np
from scipy.linalg import solve_banded

import lilan

Chemistry = Callable[[np.ndarray, float], np.ndarray]  # rows of T, p and mass fractions, and dt -> the same after dt
LEWIS = {"H": 0.18, "H2": 0.3, "O": 0.7, "OH": 0.73, "H2O": 0.83, "O2": 1.11, "CO2": 1.39}  # Other species have 1.


def cantera_chemistry(gas: ct.Solution) -> Chemistry:
    """Return a chemistry step that integrates each cell with Cantera's constant-pressure reactor."""
    reactor = ct.IdealGasConstPressureReactor(gas, clone=False)
    network = ct.ReactorNet([reactor])
    network.rtol, network.atol = 1e-6, 1e-12

    def react(cells: np.ndarray, dt: float) -> np.ndarray:
        fresh = cells[:, 0].min()
        for cell in cells:
            if cell[0] > fresh + 0.1:  # fresh gas does not react, and flow codes skip it
                gas.TPY = cell[0], cell[1], cell[2:]
                reactor.volume = 1.0
                reactor.syncState()
                network.initial_time = 0.0
                network.advance(dt)
                cell[0], cell[2:] = gas.T, gas.Y
        return cells

    return react


class Flame:
    """A flame with fresh gas on the left, and a layer of burnt gas on the right that lights it."""

    def __init__(self, gas: ct.Solution, width: float, count: int) -> None:
        fresh = np.array([gas.T, gas.P, *gas.Y])
        self.density, self.mass = gas.density, gas.density * width / count  # a cell's mass per unit area
        gas.equilibrate("HP")
        burnt = np.array([gas.T, gas.P, *gas.Y])
        fraction = 0.5 + 0.5 * np.tanh((np.arange(count) - 0.85 * count) / 1.5)
        self.cells = fresh + fraction[:, None] * (burnt - fresh)
        self.gas, self.weights = gas, gas.molecular_weights
        self.lewis = np.array([LEWIS.get(name, 1.0) for name in gas.species_names])
        self.table = np.arange(200.0, 3500.0, 5.0)  # the temperatures at which the enthalpies are tabulated
        self.enthalpies = np.array([[one.thermo.h(T) for one in gas.species()] for T in self.table]) / self.weights

    def diffuse(self, dt: float) -> None:
        """Take one implicit Euler step of diffusion. Heat flows by conduction, and with the species that diffuse."""
        T, p, Y = self.cells[:, 0], self.cells[:, 1], self.cells[:, 2:]
        density = p / (ct.gas_constant * T * (Y @ (1 / self.weights)))
        conductance = density * 2.58e-5 * (T / 298) ** 0.7 * dt / self.mass**2  # Smooke's fit of lambda / c_p
        faces = (conductance[1:] + conductance[:-1]) / 2
        h, capacity = self._species_enthalpies(T)
        heat_capacity = (capacity * Y).sum(axis=1)

        spread = np.empty_like(Y)
        for lewis in np.unique(self.lewis):
            spread[:, self.lewis == lewis] = _implicit(faces / lewis, 1.0, Y[:, self.lewis == lewis])
        flux = faces[:, None] / self.lewis * (spread[:-1] - spread[1:])
        flux -= flux.sum(axis=1, keepdims=True) * (spread[:-1] + spread[1:]) / 2  # so that no net mass flows
        conducted = _implicit(faces * (heat_capacity[1:] + heat_capacity[:-1]) / 2, heat_capacity, T * heat_capacity)
        carried = (flux * (h[:-1] - h[1:])).sum(axis=1) / 2
        self.cells[:, 0] = conducted + (np.append(carried, 0) + np.append(0, carried)) / heat_capacity
        Y[:-1] -= flux
        Y[1:] += flux

    def run(self, react: Chemistry, dt: float, steps: int) -> tuple[float, float]:
        """Run the flame, and return its speed (m/s) over the last third and the seconds spent on chemistry."""
        fronts, seconds = [], 0.0
        for _ in range(steps):
            self.diffuse(dt)
            started = time.perf_counter()
            self.cells = react(self.cells, dt)
            seconds += time.perf_counter() - started
            fronts.append(((self.cells[:, 0] - 700) / 600).clip(0, 1).sum() * self.mass)  # the mass of the hot gas
        if self.cells[2, 0] > 700:
            raise SystemExit("The flame has reached the end. Raise --width, or lower --steps.")
        late = np.array(fronts[2 * steps // 3 :])
        return np.polyfit(dt * np.arange(len(late)), late, 1)[0] / self.density, seconds

    def _species_enthalpies(self, T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each species' enthalpy and heat capacity in each cell, by linear interpolation in the table."""
        below = np.searchsorted(self.table, T).clip(1, len(self.table) - 1) - 1
        slope = (self.enthalpies[below + 1] - self.enthalpies[below]) / 5.0
        return self.enthalpies[below] + slope * (T - self.table[below])[:, None], slope


def _implicit(faces: np.ndarray, capacity: np.ndarray | float, values: np.ndarray) -> np.ndarray:
    """Solve capacity_i u_i - faces_left (u_left - u_i) - faces_right (u_right - u_i) = values_i for u."""
    left, right = np.append(0, faces), np.append(faces, 0)
    return solve_banded((1, 1), np.array([-left, capacity + left + right, -right]), values, check_finite=False)


def draw(flames: dict[str, Flame], fuel: str, path: str) -> None:
    """Plot the temperature and some species across the front of the first two flames."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    heat, species = figure.subplots(1, 2)
    for (label, flame), style in zip(flames.items(), ("-", "o"), strict=False):
        T, p, Y = flame.cells[:, 0], flame.cells[:, 1], flame.cells[:, 2:]
        x = 1e3 * np.cumsum(flame.mass * ct.gas_constant * T * (Y @ (1 / flame.weights)) / p)
        heat.plot(x, T, style, color="C3" if style == "o" else "black", markersize=3, label=label)
        names = [name for name in (fuel, "H2O", "CO", "OH", "H", "HO2") if name in flame.gas.species_names]
        for colour, name in enumerate(names):
            shown = Y[:, flame.gas.species_index(name)]
            species.semilogy(x, shown, style, color=f"C{colour}", markersize=3, label=name if style == "-" else None)
    front = x[np.argmax(T > 1000)]
    heat.set(xlabel="x (mm)", ylabel="temperature (K)", xlim=(front - 0.4, front + 1.2))
    species.set(xlabel="x (mm)", ylabel="mass fraction", xlim=heat.get_xlim(), ylim=(1e-6, 0.5))
    heat.legend(loc="lower right", fontsize="small")
    figure.legend(*species.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the flame with each chosen chemistry, and compare the flame speeds and the times taken."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stepper", nargs="?", help="a run's folder; without one, lilan's solver runs")
    parser.add_argument("--mechanism", default="h2o2.yaml")
    parser.add_argument("--fuel", default="H2")
    parser.add_argument("--phi", type=float, default=1.0)
    parser.add_argument("--temperature", type=float, default=300.0, help="of the fresh gas, in K")
    parser.add_argument("--width", type=float, default=3e-3, help="of the fresh gas, in m")
    parser.add_argument("--cells", type=int, default=300)
    parser.add_argument("--dt", type=float, default=1e-6)
    parser.add_argument("--steps", type=int, default=700)
    parser.add_argument("--no-cantera", action="store_true", help="run only lilan")
    parser.add_argument("--solver", action="store_true", help="run the solver too, beside a stepper")
    parser.add_argument("--tolerance", type=float, help="beyond which the stepper hands a cell to the solver")
    parser.add_argument("--picture", metavar="FILE.png")
    options = parser.parse_args()

    gas = ct.Solution(options.mechanism)
    solvers = {} if options.no_cantera else {"Cantera": cantera_chemistry(gas)}
    if options.solver or not options.stepper:
        solver = lilan.Solver(options.mechanism)
        solver.step([[gas.T, gas.P, *gas.Y]], 0.0)  # compiles it, so that this is not timed
        solvers["solver"] = lambda cells, dt: solver.step(cells, dt, out=cells, threads=1)
    if options.stepper:
        stepper = lilan.load(options.stepper)
        if stepper.state_names[2:] != gas.species_names:
            raise SystemExit(f"The stepper's species are not those of {options.mechanism}. Name its --mechanism.")
        stepper.step([[gas.T, gas.P, *gas.Y]], 0.0, tolerance=options.tolerance)
        solvers["stepper"] = lambda cells, dt: stepper.step(
            cells, dt, out=cells, threads=1, tolerance=options.tolerance
        )

    flames, speeds = {}, []
    for name, react in solvers.items():
        gas.TP = options.temperature, ct.one_atm
        gas.set_equivalence_ratio(options.phi, options.fuel, "O2:1,N2:3.76")
        flame = Flame(gas, options.width, options.cells)
        speed, seconds = flame.run(react, options.dt, options.steps)
        print(f"{name:8} flame speed {speed:.5f} m/s, chemistry {seconds:.3g} s")
        flames[f"{name}: {speed:.3f} m/s in {seconds:.2g} s"] = flame
        speeds.append(speed)
    for speed in speeds[1:]:
        print(f"The speeds differ by {speed / speeds[0] - 1:+.3%}.")
    if options.picture and flames:
        draw(flames, options.fuel, options.picture)


if __name__ == "__main__":
    main()

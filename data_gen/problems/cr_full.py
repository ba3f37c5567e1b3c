"""Lithium plasma, all 94 levels: dn/dt = (A + n_e B + n_e^2 C) n, from nearly neutral gas at t = 0."""

import functools

import numpy as np

from data_gen.base.errors import InputError
from data_gen.codegen.graph import Graph, Value
from data_gen.lithium.equation import LithiumEquation
from data_gen.lithium.kinetics import Kinetics, initial_fractions
from data_gen.lithium.levels import COUNT
from data_gen.problems.ode import ODEProblem
from data_gen.problems.ode_cells import ODECells
from data_gen.solvers.control import Control
from data_gen.solvers.equation import Equation
from data_gen.solvers.stiff import System

LEVELS = [f"level_{index}" for index in range(COUNT)]
UNITS = {"time": "s", "T_e": "eV", "n_A": "cm^-3"}
_kinetics = functools.lru_cache(maxsize=8)(Kinetics)


class LithiumCells(ODECells):
    """The lithium equation for the compiled solver, whose absolute tolerance is a fraction of n_A."""

    def equation(self) -> Equation:
        return LithiumEquation()

    def check_atol(self, atol: np.ndarray, states: np.ndarray | None = None) -> None:
        if np.min(atol) >= 1:
            raise InputError(
                f"atol={np.min(atol):g} is larger than the states: for lithium it is a share of n_A, and no density. "
                "Divide it by n_A, as in 1e-8 for 1e7 per cm^3 of 1e15."
            )

    def control_for_sizes(self, rtol: float, sizes: np.ndarray) -> Control:
        return super().control_for_sizes(rtol, sizes / self.problem.bounds["n_A"][1])  # atol is a fraction of n_A.


class Lithium(ODEProblem):
    """The lithium problem, which builds the rate matrices once for each trajectory and solves for fractions of n_A."""

    compiled_rtol = 1e-4  # It gives errors of a few 1e-6, a thousandth of the best surrogate's componentwise error.
    is_fixed = True
    is_forced = _reads_time = False

    @property
    def start(self) -> float:
        return 0.0

    def system(self, inputs: np.ndarray) -> System:
        temperature, density, seed_fraction = inputs
        kinetics = _kinetics(temperature, density)
        return System(kinetics.rhs, kinetics.jacobian, initial_fractions(seed_fraction), start=0.0, scale=density)

    @functools.cached_property
    def cells(self) -> ODECells:
        return LithiumCells(self)

    def initial_cells(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fractions = np.reshape([initial_fractions(seed_fraction) for seed_fraction in inputs[:, 2]], (-1, COUNT))
        return fractions * inputs[:, 1:2], inputs

    def traced_initial_state(self, graph: Graph, inputs: list[Value]) -> list[Value]:
        """Return the initial densities as nodes of a graph. The fractions are linear in the seed fraction."""
        _, density, seed_fraction = inputs
        unseeded, slopes = initial_fractions(0.0).tolist(), (initial_fractions(1.0) - initial_fractions(0.0)).tolist()
        return [density * (first + slope * seed_fraction) for first, slope in zip(unseeded, slopes, strict=True)]


def lithium(name: str, times: np.ndarray) -> Lithium:
    """Build the problem of all 94 levels with the given output times."""
    return Lithium(
        name=name,
        rhs=Kinetics.rhs,
        jac=Kinetics.jacobian,
        initial_state=initial_fractions,
        inputs={"T_e": (5, 95), "n_A": (1e14, 1e15), "n_per": (1e-3, 2e-3)},
        times=times,
        state_names=LEVELS,
        units=UNITS | dict.fromkeys(LEVELS, "cm^-3"),
        atol=1e-26,
    )


problem = lithium("cr_full", times=np.logspace(-16, 0, 400))

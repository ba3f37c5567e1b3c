"""Lithium plasma, all 94 levels: dn/dt = (A + n_e B + n_e^2 C) n, from nearly neutral gas at t = 0."""

import functools

import numpy as np

from data_gen.lithium.kinetics import Kinetics, initial_fractions
from data_gen.lithium.levels import COUNT
from data_gen.problems.ode import ODEProblem
from data_gen.solvers.stiff import System

LEVELS = [f"level_{index}" for index in range(COUNT)]
UNITS = {"time": "s", "T_e": "eV", "n_A": "cm^-3"}
_kinetics = functools.lru_cache(maxsize=8)(Kinetics)


class Lithium(ODEProblem):
    """Builds the rate matrices once for each trajectory, and solves for fractions of n_A."""

    compiled_rtol = 1e-4  # which gives errors of a few 1e-6, a thousandth of the best surrogate's by component
    is_forced = False

    @property
    def start(self) -> float:
        return 0.0

    def system(self, inputs: np.ndarray) -> System:
        temperature, density, seed_fraction = inputs
        kinetics = _kinetics(temperature, density)
        return System(kinetics.rhs, kinetics.jacobian, initial_fractions(seed_fraction), start=0.0, scale=density)

    def c_source(self) -> str:
        return Kinetics(*self.centre[:2]).c_source()

    def c_parameters(self, inputs: np.ndarray) -> np.ndarray:
        return _kinetics(*inputs[:2]).pair_rates.ravel()


problem = Lithium(
    name="cr_full",
    rhs=Kinetics.rhs,
    jac=Kinetics.jacobian,
    initial_state=initial_fractions,
    inputs={"T_e": (5, 95), "n_A": (1e14, 1e15), "n_per": (1e-3, 2e-3)},
    times=np.logspace(-16, 0, 400),
    state_names=LEVELS,
    units=UNITS | dict.fromkeys(LEVELS, "cm^-3"),
    atol=1e-26,
)

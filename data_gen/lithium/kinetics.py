"""The lithium rate equations in NumPy, for the fractions y = n / n_A at one temperature and total density."""

import numpy as np

from data_gen.lithium.levels import CHARGE, COUNT
from data_gen.lithium.rates import rate_matrices


class Kinetics:
    """The system dy/dt = (A + n_e B + n_e^2 C) y, where n_e = n_A Z and Z is the mean charge."""

    def __init__(self, temperature: float, density: float, radiation: bool = True) -> None:
        rates = rate_matrices(temperature, radiation) * density ** np.arange(3.0)[:, None, None]  # by power of Z
        linked = rates.any(axis=0)
        self.pairs = np.array(np.nonzero(np.triu(linked | linked.T)))
        first, second = self.pairs
        self.pair_rates = np.hstack([rates[:, second, first], rates[:, first, second]])  # forwards, then backwards
        self.matrices = rates - rates.sum(axis=1)[:, None] * np.eye(COUNT)

    def rhs(self, t: float, y: np.ndarray) -> np.ndarray:
        # Rates reach 5e14 /s. Netting each pair's fluxes before summing keeps their rounding from stalling the solver.
        charge = CHARGE @ y
        fluxes = np.dot((1, charge, charge * charge), self.pair_rates).reshape(2, -1) * y.take(self.pairs)
        net = fluxes[0] - fluxes[1]
        return np.bincount(self.pairs[1], net, COUNT) - np.bincount(self.pairs[0], net, COUNT)

    def jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        a, b, c = self.matrices
        charge = CHARGE @ y
        return a + charge * (b + charge * c) + np.outer(b @ y + 2 * charge * (c @ y), CHARGE)


def initial_fractions(seed_fraction: float) -> np.ndarray:
    """Neutral ground-state gas with `seed_fraction` of bare nuclei and a trace in every other level."""
    y = np.full(COUNT, 1e-5 * seed_fraction)
    y[-1] = seed_fraction
    y[0] = 1 - y[1:].sum()
    return y

"""The rate matrices of dn/dt = (A + n_e B + n_e^2 C) n. Element [j, i] belongs to the transition i -> j."""

import numpy as np

from data_gen.lithium.levels import (
    BINDING,
    BOUND,
    CHARGE,
    COUNT,
    GROUND,
    IONISATION_ENERGY,
    LOWER,
    NEUTRAL,
    OUTER_ELECTRONS,
    PARENT,
    PRINCIPAL,
    RYDBERG,
    SINGLET,
    STRENGTH,
    TRIPLET,
    UPPER,
    WEIGHT,
    gaunt_coefficients,
)

try:  # The fingerprints of the lithium problems cover these two names, so they must be SciPy's wherever data is made.
    from scipy.special import exp1, expn
except ModuleNotFoundError:
    from data_gen.codegen.special import exp1, expn

SAHA = 6.0371e21  # The constant 2 (2 pi m_e eV / h^2)^1.5 of the Saha equation, in cm^-3.
KELVIN_PER_EV = 11604.518  # Badnell's fits take their temperatures in kelvin.


def rate_matrices(temperature: float, radiation: bool = True) -> np.ndarray:
    """A, B and C as one array (3, 94, 94), with zero diagonals."""
    places, rates = transitions(temperature, radiation)
    matrices = np.zeros((3, COUNT, COUNT))
    matrices[*places] = rates
    return matrices


def transitions(temperature: float, radiation: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The entries that are not zero: their power of n_e, row and column (3, K), and their values (K,)."""
    places, values = [], []

    def add(power: int, target: np.ndarray, source: np.ndarray, rates: np.ndarray) -> None:
        places.append(np.broadcast_arrays(power, target, source))
        values.append(rates)

    def collide(lower: np.ndarray, upper: np.ndarray, q: np.ndarray) -> None:
        add(1, upper, lower, q * np.exp((BINDING[upper] - BINDING[lower]) / temperature))
        add(1, lower, upper, q * WEIGHT[lower] / WEIGHT[upper])

    gap = BINDING[LOWER] - BINDING[UPPER]
    gaunt = np.where(UPPER == 1, 0.6, 0.15) + 0.28 * np.exp(gap / temperature) * exp1(gap / temperature)
    collide(LOWER, UPPER, 1.5814e-5 * STRENGTH * gaunt / (gap * np.sqrt(temperature)))  # van Regemorter

    # Spin changes in Li+. Both collision strengths are tuned to ADAS.
    per_strength = 8.010e-8 / np.sqrt(temperature)
    from_ground = 0.1 * (2 / PRINCIPAL[TRIPLET]) ** 3 / (1 + temperature / IONISATION_ENERGY[1])
    collide(GROUND[1:2], TRIPLET, per_strength * from_ground / WEIGHT[GROUND[1]])
    collide(TRIPLET, SINGLET[1:], per_strength * 3.0 / (1 + temperature / BINDING[TRIPLET]) / WEIGHT[TRIPLET])

    ionising = ionisation(temperature)
    add(1, PARENT, BOUND, ionising)
    balance = WEIGHT[BOUND] / WEIGHT[PARENT] * np.exp(BINDING[BOUND] / temperature) / (SAHA * temperature**1.5)
    add(2, BOUND, PARENT, ionising * balance)

    if radiation:
        add(0, LOWER, UPPER, 4.3392e7 * gap**2 * STRENGTH * WEIGHT[LOWER] / WEIGHT[UPPER])
        add(1, BOUND, PARENT, radiative_recombination(temperature) + _dielectronic_recombination(temperature))
    return np.hstack(places), np.concatenate(values)


def ionisation(temperature: float) -> np.ndarray:
    """Burgess and Chidichimo (1983), from each bound level."""
    x, z = BINDING[BOUND] / temperature, CHARGE[BOUND]
    beta = (np.sqrt((100 * z + 91) / (4 * z + 3)) - 5) / 4
    threshold = np.log1p(1 / x) ** (beta * x / (1 + x))
    return 2.5067e-6 * OUTER_ELECTRONS * threshold * exp1(x) / (BINDING[BOUND] * np.sqrt(temperature))


def radiative_recombination(temperature: float) -> np.ndarray:
    """Kramers' formula with Johnson's Gaunt factor, into each bound level."""
    x, n = BINDING[BOUND] / temperature, PRINCIPAL[BOUND]
    share = OUTER_ELECTRONS * WEIGHT[BOUND] / (2 * n**2 * WEIGHT[PARENT])
    gaunt = (gaunt_coefficients(n) * expn([[1], [2], [3]], x)).sum(axis=0)
    return 5.197e-14 * share * n * np.sqrt(BINDING[BOUND] / RYDBERG) * x**1.5 * np.exp(x) * gaunt


def _dielectronic_recombination(temperature: float) -> np.ndarray:
    """Badnell's totals, spread over the final levels with a cut-off in n that is tuned to ADAS."""
    kelvin = KELVIN_PER_EV * temperature

    def spread(levels: np.ndarray, factors: list[float], energies: list[float], cutoff: float) -> np.ndarray:
        total = kelvin**-1.5 * sum(c * np.exp(-e / kelvin) for c, e in zip(factors, energies, strict=True))
        return total / (1 + (PRINCIPAL[levels] / cutoff) ** 3) / np.sum(1 / (1 + (np.arange(2, 1001) / cutoff) ** 3))

    rates = np.zeros(len(BOUND))
    rates[NEUTRAL[1:]] = spread(NEUTRAL[1:], [2.941e-5, 6.068e-5, -7.753e-7], [6.345e5, 7.024e5, 8.271e5], 2)
    to_ion = spread(TRIPLET, [1.276e-4, 4.084e-3, -3.058e-5], [8.503e5, 1.053e6, 1.056e6], 6)
    rates[SINGLET[1:]], rates[TRIPLET] = to_ion / 4, 3 * to_ion / 4
    return rates

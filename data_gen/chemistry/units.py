"""Plausibility checks that detect a gas's T, p or mass fractions given in the wrong units."""

from functools import cache

import numpy as np

MIN_TEMPERATURE, MAX_TEMPERATURE = 150.0, 20_000.0  # A reacting gas outside this range, in K, is implausible.
MIN_PRESSURE = 500.0  # The least plausible pressure, in Pa. Burners have 2000 Pa or more, and engines under 500 bar.
FAR = 30.0  # A pressure this many times off the usual one is suspect. Mistaking kPa, bar or atm for Pa gives more.
MASS_SLACK = 0.02  # Mass fractions may miss a sum of one by this much, which allows for a flow solver's errors.
Extremes = tuple[list[float], list[float]]  # The minima and maxima of T, p and the sum of the mass fractions.


def extremes(cells: np.ndarray) -> Extremes:
    """Return the minima and the maxima of T, p and the sum of the mass fractions. Any NaN or infinity shows in them."""
    with np.errstate(all="ignore"):
        columns = _weights(cells.shape[1]) @ cells.T  # One product is faster than a sum along short rows.
    return columns.min(axis=1).tolist(), columns.max(axis=1).tolist()


@cache
def _weights(n_states: int) -> np.ndarray:
    weights = np.eye(3, n_states)
    weights[2, 2:] = 1
    return weights


def unit_doubts(cells: np.ndarray, usual_pressures: tuple[float, float] | None = None) -> list[str]:
    """Return warnings about units. They name no cell, so that Python shows each once and not at every step."""
    return doubts_of_extremes(extremes(cells), usual_pressures) if len(cells) else []


def doubts_of_extremes(found: Extremes, usual_pressures: tuple[float, float] | None) -> list[str]:
    """Return a clause for each of T, p and the sum of the mass fractions whose extremes are implausible."""
    (coldest, lowest_pressure, least_mass), (hottest, _, most_mass) = found
    doubts = []
    if coldest < MIN_TEMPERATURE or hottest > MAX_TEMPERATURE:
        doubts.append(f"T is outside [{MIN_TEMPERATURE:g}, {MAX_TEMPERATURE:g}], and must be in K")
    least = MIN_PRESSURE if usual_pressures is None else usual_pressures[0] / FAR
    if lowest_pressure < least:
        doubts.append(f"p is below {least:.3g}, and must be in Pa, not bar or atm")
    if least_mass < 1 - MASS_SLACK or most_mass > 1 + MASS_SLACK:
        doubts.append("the mass fractions do not sum to one")
    return doubts

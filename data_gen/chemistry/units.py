"""Signs that a gas's T, p and mass fractions were given in other units."""

from functools import cache

import numpy as np

COLDEST, HOTTEST = 150.0, 20_000.0  # K
LEAST_PRESSURE = 500.0  # Pa. Burners at low pressure have 2000 or more, and engines stay below 500 bar
FAR = 30.0  # times a usual pressure. A kilopascal, a bar and an atmosphere are all further from a pascal
MASS_SLACK = 0.02
Extremes = tuple[list[float], list[float]]  # the least T, p and sum of the mass fractions, and the largest


def extremes(cells: np.ndarray) -> Extremes:
    """A NaN or an infinity in any cell shows in them."""
    with np.errstate(all="ignore"):
        columns = _weights(cells.shape[1]) @ cells.T  # one pass, which is quicker than a sum along short rows
    return columns.min(axis=1).tolist(), columns.max(axis=1).tolist()


@cache
def _weights(n_states: int) -> np.ndarray:
    weights = np.eye(3, n_states)
    weights[2, 2:] = 1
    return weights


def unit_doubts(cells: np.ndarray, usual_pressures: tuple[float, float] | None = None) -> list[str]:
    """Clauses that name no cell, so that Python shows a warning once and not at every step of a flow."""
    return doubts_of_extremes(extremes(cells), usual_pressures) if len(cells) else []


def doubts_of_extremes(found: Extremes, usual_pressures: tuple[float, float] | None) -> list[str]:
    (coldest, lowest_pressure, least_mass), (hottest, _, most_mass) = found
    doubts = []
    if coldest < COLDEST or hottest > HOTTEST:
        doubts.append(f"T is outside [{COLDEST:g}, {HOTTEST:g}], and must be in K")
    least = LEAST_PRESSURE if usual_pressures is None else usual_pressures[0] / FAR
    if lowest_pressure < least:
        doubts.append(f"p is below {least:.3g}, and must be in Pa, not bar or atm")
    if least_mass < 1 - MASS_SLACK or most_mass > 1 + MASS_SLACK:
        doubts.append("the mass fractions do not sum to one")
    return doubts

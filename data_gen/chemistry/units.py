"""Signs that a gas's T, p and mass fractions were given in other units."""

import numpy as np

COLDEST, HOTTEST = 150.0, 20_000.0  # K
LEAST_PRESSURE = 500.0  # Pa. Burners at low pressure have 2000 or more, and engines stay below 500 bar
FAR = 30.0  # times a usual pressure. A kilopascal, a bar and an atmosphere are all further from a pascal
MASS_SLACK = 0.02


def unit_doubts(cells: np.ndarray, usual_pressures: tuple[float, float] | None = None) -> list[str]:
    """Clauses that name no cell, so that Python shows a warning once and not at every step of a flow."""
    if len(cells) == 0:
        return []
    doubts = []
    temperatures, pressures = cells[:, 0], cells[:, 1]
    masses = cells[:, 2:] @ np.ones(cells.shape[1] - 2)  # quicker than a sum along short rows
    if temperatures.min() < COLDEST or temperatures.max() > HOTTEST:
        doubts.append(f"T is outside [{COLDEST:g}, {HOTTEST:g}], and must be in K")
    least = LEAST_PRESSURE if usual_pressures is None else usual_pressures[0] / FAR
    if pressures.min() < least:
        doubts.append(f"p is below {least:.3g}, and must be in Pa, not bar or atm")
    if masses.min() < 1 - MASS_SLACK or masses.max() > 1 + MASS_SLACK:
        doubts.append("the mass fractions do not sum to one")
    return doubts

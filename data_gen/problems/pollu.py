"""POLLU, the air pollution model of the Test Set for IVP Solvers: 25 mass-action reactions among 20 species.

The six species that are present at the start each vary by 50 %. This module uses the public interface alone.
"""

import numpy as np

from data_gen.problems.ode import ODEProblem

SPECIES = [
    *("NO2", "NO", "O3P", "O3", "HO2", "OH", "HCHO", "CO", "ALD", "MEO2"),
    *("C2O3", "CO2", "PAN", "CH3O", "HNO3", "O1D", "SO2", "SO4", "NO3", "N2O5"),
]
NOMINAL = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}
REACTIONS = [  # reactants, products, rate constant
    ("NO2", "NO O3P", 0.35),
    ("NO O3", "NO2", 26.6),
    ("HO2 NO", "NO2 OH", 12300),
    ("HCHO", "HO2 HO2 CO", 0.00086),
    ("HCHO", "CO", 0.00082),
    ("HCHO OH", "HO2 CO", 15000),
    ("ALD", "MEO2 HO2 CO", 0.00013),
    ("ALD OH", "C2O3", 24000),
    ("C2O3 NO", "NO2 MEO2 CO2", 16500),
    ("C2O3 NO2", "PAN", 9000),
    ("PAN", "C2O3 NO2", 0.022),
    ("MEO2 NO", "CH3O NO2", 12000),
    ("CH3O", "HCHO HO2", 1.88),
    ("NO2 OH", "HNO3", 16300),
    ("O3P", "O3", 4.8e6),
    ("O3", "O1D", 0.00035),
    ("O3", "O3P", 0.0175),
    ("O1D", "OH OH", 1e8),
    ("O1D", "O3P", 4.44e11),
    ("SO2 OH", "SO4 HO2", 1240),
    ("NO3", "NO", 2.1),
    ("NO3", "NO2 O3P", 5.78),
    ("NO2 O3", "NO3", 0.0474),
    ("NO3 NO2", "N2O5", 1780),
    ("N2O5", "NO3 NO2", 3.12),
]
USED = np.array([[reactants.split().count(name) for name in SPECIES] for reactants, _, _ in REACTIONS])
MADE = np.array([[products.split().count(name) for name in SPECIES] for _, products, _ in REACTIONS])
RATE_CONSTANTS = np.array([constant for _, _, constant in REACTIONS])


def rhs(t: float, y: np.ndarray, p: np.ndarray) -> np.ndarray:
    rates = RATE_CONSTANTS * np.where(USED, y, 1).prod(axis=1)
    return rates @ (MADE - USED)


def initial_state(p: np.ndarray) -> list[float]:
    start = dict(zip(NOMINAL, p, strict=True))
    return [start.get(name, 0.0) for name in SPECIES]


problem = ODEProblem(
    name="pollu",
    rhs=rhs,
    initial_state=initial_state,
    inputs={name: (0.5 * value, 1.5 * value) for name, value in NOMINAL.items()},
    times=np.append(0, np.geomspace(1e-4, 60, 99)),
    state_names=SPECIES,
    atol=1e-30,  # O1D stays below 1e-16, and N2O5 starts below 1e-20
)

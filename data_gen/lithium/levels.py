"""Lithium's levels, and the oscillator strengths between them."""

import numpy as np

RYDBERG = 13.605693  # The Rydberg energy, in eV.
IONISATION_ENERGY = np.array([5.39172, 75.6401, 122.4544])  # Those of Li0, Li+ and Li2+, in eV.
COUNT = 94  # The number of levels, including the bare nucleus, as in the LiLaN paper.
GROUND = np.array([0, 31, 62, 93])  # The index of each charge state's ground level.
# The indices of the four ladders of levels: Li0, the singlets and triplets of Li+, and Li2+.
NEUTRAL, SINGLET, TRIPLET, HYDROGENIC = np.arange(31), np.arange(31, 47), np.arange(47, 62), np.arange(62, 93)
BOUND = np.arange(93)  # The levels that have a bound electron, which are all but the bare nucleus.


def _table() -> np.ndarray:
    """Return the charge, principal quantum number, statistical weight and binding energy of every level."""
    rows = [(0, 2, 2, IONISATION_ENERGY[0]), (0, 2, 6, 3.54387)]
    rows += [(0, n, 2 * n**2, RYDBERG / n**2) for n in range(3, 32)]
    rows += [(1, 1, 1, IONISATION_ENERGY[1])]
    for spin_weight, defect in ((1, 0.041), (3, 0.362)):
        rows += [(1, n, spin_weight * n**2, 4 * RYDBERG / (n - defect / n**2) ** 2) for n in range(2, 17)]
    rows += [(2, n, 2 * n**2, IONISATION_ENERGY[2] / n**2) for n in range(1, 32)]
    return np.array([*rows, (3, 0, 1, 0)]).T


CHARGE, PRINCIPAL, WEIGHT, BINDING = _table()
OUTER_ELECTRONS = np.where(GROUND[1] == BOUND, 2, 1)  # Only the 1s^2 of Li+ has two equivalent ones.
PARENT = GROUND[CHARGE[BOUND].astype(int) + 1]  # The level that ionisation leaves behind.


def gaunt_coefficients(n: np.ndarray) -> np.ndarray:
    """Johnson's (1972) G0, G1 and G2 for each principal number."""
    general = [
        0.9935 + 0.2328 / n - 0.1296 / n**2,
        -(0.6282 - 0.5598 / n + 0.5299 / n**2) / n,
        (0.3887 - 1.181 / n + 1.470 / n**2) / n**2,
    ]
    first, second = [[1.1330], [-0.4059], [0.07014]], [[1.0785], [-0.2319], [0.02947]]
    return np.where(n == 1, first, np.where(n == 2, second, general))


def _hydrogenic_strength(n: float, m: float) -> float:
    """Return Johnson's f = 32 / (3 sqrt(3) pi) n / (m x)^3 (G0 + G1 / x + G2 / x^2), where x = 1 - (n / m)^2."""
    x = 1 - (n / m) ** 2
    g0, g1, g2 = gaunt_coefficients(np.array([n]))[:, 0]
    return 1.96028 * n / (m * x) ** 3 * (g0 + g1 / x + g2 / x**2)


def _strength(lower: int, upper: int) -> float:
    n, m = PRINCIPAL[lower], PRINCIPAL[upper]
    if lower == 0:
        return {2: 0.747, 3: 0.0047, 4: 0.0042}.get(int(m), 0.34 / m**3)
    if lower == 1:
        return 1.15 * _hydrogenic_strength(n, m)
    if lower == GROUND[1]:
        return {2: 0.457, 3: 0.111, 4: 0.0437}.get(int(m), 1.6 * _hydrogenic_strength(n, m))
    return _hydrogenic_strength(n, m)


_PAIRS = [
    (int(i), int(j)) for ladder in (NEUTRAL, SINGLET, TRIPLET, HYDROGENIC) for i in ladder for j in ladder if i < j
]
LOWER, UPPER = np.array(_PAIRS).T
STRENGTH = np.array([_strength(i, j) for i, j in _PAIRS])

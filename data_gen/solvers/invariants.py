"""The weighted sums of an ODE's states that its right-hand side leaves unchanged."""

from fractions import Fraction

import numpy as np
import scipy.linalg

ROUNDING = 1e-12


def linear_invariants(slopes: np.ndarray) -> np.ndarray:
    """Weights (total, state) that give zero with every row of `slopes`, which are taken at varied states."""
    slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
    if len(slopes) < slopes.shape[1]:
        return np.empty((0, slopes.shape[1]))
    unit = np.ones(slopes.shape[1])
    for _ in range(8):  # so that neither a fast state nor a state in large units hides the others
        scaled = slopes / unit
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        size = np.sqrt((scaled**2).mean(axis=0))
        unit *= np.where(size > 0, size, 1)
    scaled = slopes / unit
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    null = scipy.linalg.null_space(np.linalg.qr(scaled, "r"), rcond=ROUNDING).T
    if len(null) == 0:
        return null
    pivots = scipy.linalg.qr(null, pivoting=True)[2][: len(null)]
    reduced = np.linalg.solve(null[:, pivots], null)
    weights = np.where(np.abs(reduced) > 100 * ROUNDING, reduced, 0) / unit * unit[pivots, None]
    return np.vectorize(_snapped, otypes=[float])(weights)


def _snapped(weight: float) -> float:
    """A simple fraction where the weight is one but for rounding, as in a count of atoms."""
    simple = float(Fraction(weight).limit_denominator(24))
    return simple if abs(simple - weight) < 1e-6 * abs(weight) and abs(simple) < 100 else weight

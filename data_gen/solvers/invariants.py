"""The linear invariants of an ODE, which are the weighted sums of its states that stay constant."""

from fractions import Fraction

import numpy as np

ROUNDING = 1e-12  # A singular value below this fraction of the largest counts as zero. It allows for summed rounding.


def linear_invariants(slopes: np.ndarray) -> np.ndarray:
    """Return a sparse basis (invariant, state) of the null space of `slopes`, whose rows come from varied states."""
    slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
    if len(slopes) < slopes.shape[1]:
        return np.empty((0, slopes.shape[1]))
    unit = np.ones(slopes.shape[1])
    for _ in range(8):  # Equilibrate rows and columns, so that no fast or large state hides the others.
        scaled = slopes / unit
        scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
        size = np.sqrt((scaled**2).mean(axis=0))
        unit *= np.where(size > 0, size, 1)
    scaled = slopes / unit
    scaled /= np.linalg.norm(scaled, axis=1, keepdims=True)
    _, singular_values, directions = np.linalg.svd(np.linalg.qr(scaled, "r"))
    null = directions[singular_values <= ROUNDING * singular_values[0]]
    if len(null) == 0:
        return null
    pivots = _pivots(null)
    reduced = np.linalg.solve(null[:, pivots], null)
    weights = np.where(np.abs(reduced) > 100 * ROUNDING, reduced, 0) / unit * unit[pivots, None]
    return np.vectorize(_snapped, otypes=[float])(weights)


def _pivots(matrix: np.ndarray) -> list[int]:
    """Return the first columns that QR with column pivoting chooses, one for each row. NumPy's QR does not pivot.

    Of columns whose norms differ only by rounding the first is chosen, so that every machine finds the same basis.
    """
    pivots = []
    for _ in range(len(matrix)):
        norms = np.linalg.norm(matrix, axis=0)
        pivots.append(int(np.argmax(norms >= (1 - ROUNDING) * norms.max())))
        direction = matrix[:, pivots[-1]] / norms[pivots[-1]]
        matrix = matrix - np.outer(direction, direction @ matrix)
    return pivots


def _snapped(weight: float) -> float:
    """Round a weight to a simple fraction, such as a ratio of atom counts, if it differs from one only by rounding."""
    simple = float(Fraction(weight).limit_denominator(24))
    return simple if abs(simple - weight) < 1e-6 * abs(weight) and abs(simple) < 100 else weight

"""Coordinates in which a curved ridge of the posterior is straight, so that a sampler can take long steps along it.

Precise measurements tie a few inputs to the others. Each tied input is replaced by its distance from a quadratic of the
free ones. That is a shear, which keeps volumes, so a poor fit costs time and never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtr, ndtri

PRIOR_PRECISION = 12.0  # This is one over the variance of a fraction that is uniform from 0 to 1.
MIN_TIGHTENING = 2.0  # An input is tied if the measurements hold it at least this many times as tightly as its prior.
MAX_FREE = 30  # A quadratic of more free inputs would have over 500 terms, and be costly to fit.
POINTS_PER_TERM, NEWTON_STEPS = 20, 5  # More points and Gauss-Newton steps fit the ridge better, but cost predictions.
DIFFERENCE_STEP, EDGE = 0.02, 1e-9  # Both are fractions of a prior. EDGE keeps their normal quantiles finite.
Residuals = Callable[[np.ndarray], np.ndarray]  # points -> (point, measurement), in units of sigma
Deviance = Callable[[np.ndarray], np.ndarray]  # points -> minus twice the logarithm of each one's likelihood


@dataclass(frozen=True)
class Ridge:
    """A shear between the sampler's points and coordinates in which the posterior's ridge is straight."""

    is_tied: np.ndarray
    weights: np.ndarray  # (term, tied input)

    @classmethod
    def none(cls, n_inputs: int) -> "Ridge":
        """Return the ridge with no tied input, whose shear is the identity."""
        return cls(np.zeros(n_inputs, bool), np.empty((0, 0)))

    def straightened(self, points: np.ndarray) -> np.ndarray:
        sheared = points.copy()
        sheared[:, self.is_tied] = ndtr(points[:, self.is_tied]) - self._crest(points)
        return sheared

    def points(self, sheared: np.ndarray) -> np.ndarray:
        """Undo the shear. A tied input that then lies outside its range is NaN."""
        points = sheared.copy()
        points[:, self.is_tied] = ndtri(sheared[:, self.is_tied] + self._crest(sheared))
        return points

    def log_density(self, deviance: Deviance, sheared: np.ndarray) -> np.ndarray:
        """Return the log posterior, -(deviance + |free point|^2) / 2. A tied input's prior is uniform, and adds 0."""
        points, densities = self.points(sheared), np.full(len(sheared), -np.inf)
        is_inside = np.isfinite(points).all(axis=1)
        if is_inside.any():
            inside = points[is_inside]
            squares = deviance(inside) + np.sum(inside[:, ~self.is_tied] ** 2, axis=1)
            densities[is_inside] = -0.5 * squares
        return densities

    def _crest(self, points: np.ndarray) -> np.ndarray:
        return _terms(ndtr(points[:, ~self.is_tied])) @ self.weights if self.is_tied.any() else points[:, :0]


def find_ridge(residuals: Residuals, walkers: np.ndarray, rng: np.random.Generator) -> Ridge:
    """Fit the ridge through the best values of the tied inputs, at many values of the free ones from the walkers."""
    count = walkers.shape[1]
    middle = ndtr(walkers).mean(axis=0).clip(DIFFERENCE_STEP, 1 - DIFFERENCE_STEP)

    def at(fractions: np.ndarray) -> np.ndarray:
        blocks = np.array_split(ndtri(fractions.clip(EDGE, 1 - EDGE)), 1 + len(fractions) // len(walkers))
        return np.vstack([residuals(block) for block in blocks])

    offsets = DIFFERENCE_STEP * np.eye(count)
    slopes = (at(middle + offsets) - at(middle - offsets)).T / (2 * DIFFERENCE_STEP)
    if not np.isfinite(slopes).all():
        return Ridge.none(count)
    triangle, order = qr(slopes, mode="r", pivoting=True)
    n_tied = int(np.sum(np.diag(triangle) ** 2 > PRIOR_PRECISION * MIN_TIGHTENING**2))
    if n_tied == 0 or not 0 < count - n_tied <= MAX_FREE:
        return Ridge.none(count)
    is_tied = np.isin(np.arange(count), order[:n_tied])
    n_terms = _terms(middle[None, ~is_tied]).shape[1]
    fractions = rng.permuted(np.resize(ndtr(walkers), (POINTS_PER_TERM * n_terms, count)), axis=0)
    fractions[:, is_tied] = middle[is_tied]
    inverse = np.linalg.pinv(slopes[:, is_tied])
    for _ in range(NEWTON_STEPS):
        fractions[:, is_tied] = np.nan_to_num(fractions[:, is_tied] - at(fractions) @ inverse.T).clip(0, 1)
    fits = fractions[np.all((fractions > 0) & (fractions < 1), axis=1)]
    if len(fits) < 2 * n_terms:
        return Ridge.none(count)
    return Ridge(is_tied, np.linalg.lstsq(_terms(fits[:, ~is_tied]), fits[:, is_tied], rcond=None)[0])


def _terms(fractions: np.ndarray) -> np.ndarray:
    columns = np.column_stack([np.ones(len(fractions)), fractions - 0.5])
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second]

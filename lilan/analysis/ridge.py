"""Coordinates in which a curved ridge of the posterior is straight, so that a sampler can take long steps along it.

Precise measurements tie a few inputs to the others. Each tied input is replaced by its distance from a quadratic of the
free ones. That is a shear, which keeps volumes, so a poor fit costs time and never accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtr, ndtri

PRIOR_PRECISION = 12.0  # of a share that is even from 0 to 1
TIGHTER = 2.0  # than its prior, by which the measurements must hold an input for it to count as tied
MOST_FREE = 30  # inputs; a quadratic of more has too many terms
POINTS_PER_TERM, NEWTON_STEPS, NUDGE, EDGE = 20, 5, 0.02, 1e-9
Residuals = Callable[[np.ndarray], np.ndarray]  # points -> (point, measurement), in units of sigma
Deviance = Callable[[np.ndarray], np.ndarray]  # points -> minus twice the logarithm of each one's likelihood


@dataclass(frozen=True)
class Ridge:
    """Points have a standard normal prior, and `ndtr` gives their shares of each range."""

    is_tied: np.ndarray
    weights: np.ndarray  # (term, tied input)

    @classmethod
    def none(cls, n_inputs: int) -> "Ridge":
        """With no tied input, places are the points themselves."""
        return cls(np.zeros(n_inputs, bool), np.empty((0, 0)))

    def straightened(self, points: np.ndarray) -> np.ndarray:
        places = points.copy()
        places[:, self.is_tied] = ndtr(points[:, self.is_tied]) - self._crest(points)
        return places

    def points(self, places: np.ndarray) -> np.ndarray:
        """NaN for a tied input that lies outside its range."""
        points = places.copy()
        points[:, self.is_tied] = ndtri(places[:, self.is_tied] + self._crest(places))
        return points

    def log_density(self, deviance: Deviance, places: np.ndarray) -> np.ndarray:
        """-(deviance + |free point|^2) / 2. A tied input's prior is even in its share, and so adds nothing."""
        points, densities = self.points(places), np.full(len(places), -np.inf)
        is_inside = np.isfinite(points).all(axis=1)
        if is_inside.any():
            inside = points[is_inside]
            squares = deviance(inside) + np.sum(inside[:, ~self.is_tied] ** 2, axis=1)
            densities[is_inside] = -0.5 * squares
        return densities

    def _crest(self, points: np.ndarray) -> np.ndarray:
        return _terms(ndtr(points[:, ~self.is_tied])) @ self.weights if self.is_tied.any() else points[:, :0]


def find_ridge(residuals: Residuals, walkers: np.ndarray, rng: np.random.Generator) -> Ridge:
    """From the best fits of the tied inputs, for many values of the free ones that are drawn from the walkers'."""
    count = walkers.shape[1]
    middle = ndtr(walkers).mean(axis=0).clip(NUDGE, 1 - NUDGE)

    def at(shares: np.ndarray) -> np.ndarray:
        blocks = np.array_split(ndtri(shares.clip(EDGE, 1 - EDGE)), 1 + len(shares) // len(walkers))
        return np.vstack([residuals(block) for block in blocks])

    nudges = NUDGE * np.eye(count)
    slopes = (at(middle + nudges) - at(middle - nudges)).T / (2 * NUDGE)
    if not np.isfinite(slopes).all():
        return Ridge.none(count)
    triangle, order = qr(slopes, mode="r", pivoting=True)
    n_tied = int(np.sum(np.diag(triangle) ** 2 > PRIOR_PRECISION * TIGHTER**2))
    if n_tied == 0 or not 0 < count - n_tied <= MOST_FREE:
        return Ridge.none(count)
    is_tied = np.isin(np.arange(count), order[:n_tied])
    n_terms = _terms(middle[None, ~is_tied]).shape[1]
    shares = rng.permuted(np.resize(ndtr(walkers), (POINTS_PER_TERM * n_terms, count)), axis=0)
    shares[:, is_tied] = middle[is_tied]
    inverse = np.linalg.pinv(slopes[:, is_tied])
    for _ in range(NEWTON_STEPS):
        shares[:, is_tied] = np.nan_to_num(shares[:, is_tied] - at(shares) @ inverse.T).clip(0, 1)
    fits = shares[np.all((shares > 0) & (shares < 1), axis=1)]
    if len(fits) < 2 * n_terms:
        return Ridge.none(count)
    return Ridge(is_tied, np.linalg.lstsq(_terms(fits[:, ~is_tied]), fits[:, is_tied], rcond=None)[0])


def _terms(shares: np.ndarray) -> np.ndarray:
    columns = np.column_stack([np.ones(len(shares)), shares - 0.5])
    first, second = np.triu_indices(columns.shape[1])
    return columns[:, first] * columns[:, second]

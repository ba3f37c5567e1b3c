"""A forward model's own error as a normal distribution with correlations, and its sum with the measurements' noise.

This is the approximation error approach of Kaipio and Somersalo. The covariance does not vary with the unknowns: it is
taken once, where the posterior lies, so that no input is favoured merely because the model is worse there.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A direction is dropped if the error's variance along it is below this fraction of the noise's. It would widen an
# interval by half as much.
NEGLIGIBLE = 0.01


class Covariance(NamedTuple):
    """The covariance matrix factor @ factor.T + diag(independent), of errors in readings or in measurements."""

    factor: np.ndarray  # (n, rank)
    independent: np.ndarray  # (n,)

    @property
    def variances(self) -> np.ndarray:
        return np.sum(self.factor**2, axis=1) + self.independent

    def plus(self, other: "Covariance") -> "Covariance":
        return Covariance(np.hstack([self.factor, other.factor]), self.independent + other.independent)

    def times(self, gain: float) -> "Covariance":
        return Covariance(np.sqrt(gain) * self.factor, gain * self.independent)


@dataclass(frozen=True)
class ModelError:
    """The error of each measurement's prediction, by its principal axes in units of the noise at reference `sigmas`.

    Where an inferred sigma departs from its reference, each axis keeps its direction and its variance is rescaled. That
    is exact if the sigmas along an axis change by one factor, and it spares a decomposition at every point.
    """

    axes: np.ndarray  # (measurement, axis), orthonormal
    ratios: np.ndarray  # (axis,): the error's variance over the noise's
    independent: np.ndarray  # (measurement,): the variance of the uncorrelated part, which counts as noise
    sigmas: np.ndarray  # (measurement,), with that part

    @classmethod
    def of(cls, covariance: Covariance, sigmas: np.ndarray) -> "ModelError | None":
        """Decompose an error that adds to noise of these sigmas, or return None if it is negligible beside that."""
        total = np.sqrt(sigmas**2 + covariance.independent)
        axes, roots, _ = np.linalg.svd(covariance.factor / total[:, None], full_matrices=False)
        is_kept = roots**2 > NEGLIGIBLE
        if not is_kept.any() and np.all(covariance.independent <= NEGLIGIBLE * sigmas**2):
            return None
        return cls(axes[:, is_kept], roots[is_kept] ** 2, covariance.independent, total)

    def whitened(self, differences: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return independent standard residuals (point, measurement), and a scale for each.

        The product of a point's scales is the root of the determinant of the whole covariance.
        """
        total, ratios = self._at(sigmas)
        residuals = differences / total
        residuals = residuals - ((residuals @ self.axes) * (1 - 1 / np.sqrt(1 + ratios))) @ self.axes.T
        return residuals, total * np.exp(np.log1p(ratios) @ self.axes.T**2 / 2)

    def drawn(self, differences: np.ndarray, sigmas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the correlated error (point, measurement), given that it and the noise add up to the `differences`."""
        total, ratios = self._at(sigmas)
        gains = ratios / (1 + ratios)
        along = gains * ((differences / total) @ self.axes) + np.sqrt(gains) * rng.standard_normal(gains.shape)
        return total * (along @ self.axes.T)

    def _at(self, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total = np.where(sigmas > 0, np.sqrt(sigmas**2 + self.independent), np.nan)
        return total, self.ratios / ((total / self.sigmas) ** 2 @ self.axes**2)

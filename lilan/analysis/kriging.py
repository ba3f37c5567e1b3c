"""Interpolate a surrogate's errors at a few new runs over the unknown inputs, by ordinary kriging.

All readings share one Matern 5/2 kernel, which is chosen by restricted maximum likelihood. A smoother kernel would let
the early, distant runs distort the fit among the later ones, which cluster in the posterior.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve, helmert
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from lilan.analysis.model_error import Covariance

N_LENGTHS, MAX_LENGTH = 8, 3.0  # So many length scales are tried, up to this multiple of the priors' ranges.
MIN_LENGTH = 3.0  # The shortest is this many standard deviations of the posterior, since few runs resolve no less.
LENGTH_PRIOR = 1.5  # The logarithm of the length scale has this standard deviation about that of the priors' ranges.
OUTPUTS = 3  # Correlated readings count as this many independent ones, when they are weighed against that prior.
NUGGETS = (1e-12, 1e-8, 1e-4)  # These fractions of the variance are tried as the simulator's numerical noise.
WHITENINGS = (0.0, 0.5, 1.0)  # Distances are tried in the priors' ranges, in the posterior's shape, and half-way.


@dataclass(frozen=True)
class Kernel:
    """A Matern 5/2 kernel of the sampler's points. `metric` maps the unknown inputs' fractions to length scales."""

    metric: np.ndarray
    nugget: float = NUGGETS[0]

    def __call__(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        first, second = (ndtr(one[:, : len(self.metric)]) @ self.metric for one in (points, others))
        distances = np.sqrt(5) * cdist(first, second)
        return (1 + distances + distances**2 / 3) * np.exp(-distances)

    def among(self, points: np.ndarray) -> np.ndarray:
        return self(points, points) + self.nugget * np.eye(len(points))

    def spread_out(self, candidates: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
        """Choose `count` of the candidates, each the one that most reduces the mean kriging variance over them all."""
        everywhere = np.vstack([taken, candidates])
        covariance, chosen = self.among(everywhere), list[int]()
        for step in range(len(taken) + count):
            pivot, own = step, covariance[len(taken) :, len(taken) :]
            if step >= len(taken):
                gains = np.sum(own**2, axis=0) / np.diag(own).clip(self.nugget)
                gains[chosen] = -1
                chosen.append(int(gains.argmax()))
                pivot = len(taken) + chosen[-1]
            covariance -= np.outer(covariance[pivot], covariance[pivot]) / max(covariance[pivot, pivot], self.nugget)
        return candidates[chosen]


@dataclass(frozen=True)
class Kriging:
    """The interpolant of the `errors` (run, reading) at the `points`. Calling it gives a likelihood's correction."""

    kernel: Kernel
    points: np.ndarray
    errors: np.ndarray

    @classmethod
    def fitted(
        cls, points: np.ndarray, errors: np.ndarray, importances: np.ndarray, posterior: np.ndarray
    ) -> "Kriging":
        """Choose the kernel for errors that `importances` turn into sigmas. `posterior` holds samples of fractions."""
        if len(points) < 3:  # Fewer runs cannot tell a length scale.
            return cls(Kernel(np.eye(posterior.shape[1])), points, errors)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(posterior.T)))
        widths = np.sqrt(variances.clip(1e-16))
        width = np.exp(np.log(widths).mean())
        lengths = np.geomspace(MAX_LENGTH, MIN_LENGTH * width, N_LENGTHS)
        contrasts = helmert(len(points))
        scatter = contrasts @ (errors * importances)
        scatter = scatter @ scatter.T
        best, least = Kernel(axes), np.inf
        for whitening, length, nugget in product(WHITENINGS, lengths, NUGGETS if scatter.any() else ()):
            kernel = Kernel(axes * (width / widths) ** whitening / length, nugget)
            try:
                factor = cho_factor(contrasts @ kernel.among(points) @ contrasts.T)
            except np.linalg.LinAlgError:
                continue
            misfit = len(scatter) * np.log(np.trace(cho_solve(factor, scatter))) + 2 * np.log(np.diag(factor[0])).sum()
            if (cost := OUTPUTS * misfit + (np.log(length) / LENGTH_PRIOR) ** 2) < least:
                best, least = kernel, cost
        return cls(best, points, errors)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self._terms(points) @ self._coefficients

    def variance(self, points: np.ndarray) -> float:
        """Return the mean kriging variance at the points, as a fraction of the variance of the errors."""
        terms = self._terms(points).T
        return float(
            np.mean(1 + self.kernel.nugget - np.sum(terms * np.linalg.solve(self._system, terms), axis=0)).clip(0)
        )

    def error_covariance(self, points: np.ndarray, latest: int) -> Covariance:
        """Estimate the covariance of the interpolant's error at the points, from the `latest` runs, each left out."""
        count, nothing = len(self.points), np.zeros(self.errors.shape[1])
        if count == 1:  # The one error is then the only evidence of their size.
            return Covariance(self.errors.T, nothing).times(self.variance(points))
        precisions = np.diag(np.linalg.inv(self._system))[:count].clip(1e-300)
        standardised = (self._coefficients[:count] / np.sqrt(precisions)[:, None])[-latest:]
        return Covariance(standardised.T, nothing).times(self.variance(points) / len(standardised))

    def _terms(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([self.kernel(points, self.points), np.ones(len(points))])

    @cached_property
    def _system(self) -> np.ndarray:
        """The kernel's matrix, bordered by the condition that the kriging weights add up to 1."""
        system = np.pad(self.kernel.among(self.points), (0, 1), constant_values=1)
        system[-1, -1] = 0
        return system

    @cached_property
    def _coefficients(self) -> np.ndarray:
        return np.linalg.solve(self._system, np.pad(self.errors, ((0, 1), (0, 0))))

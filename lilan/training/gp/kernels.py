"""Gaussian process regression of many outputs that share one kernel, which is chosen by marginal likelihood.

The usual libraries keep an array of runs by runs for every output or every length scale, which is too slow here.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import get_args

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from lilan.nets.architecture import Correlation
from lilan.nets.gaussian_process import correlation, covariance, squared_distances

MAX_KERNEL_RUNS = 320  # A kernel is chosen on at most this many runs, since its cost is cubic in them.
# These bound the logarithms. Features run from -1 to 1, and the correlated part has a variance of 1.
GAIN_LIMITS, TREND_LIMITS, NOISE_LIMITS = (-7.0, 3.0), (-14.0, 7.0), (-30.0, 2.0)
# The prior on a gain's logarithm has these standard deviations: wide about 1 / sqrt(d), and narrow about the gain of a
# kernel that was fitted to all outputs together.
WIDE_PRIOR, NARROW_PRIOR = 3.0, 0.7
ITERATIONS = 40  # L-BFGS may evaluate the likelihood this often for each kind of kernel, which trades time for fit.


@dataclass(frozen=True)
class Kernel:
    """A covariance function: a stationary correlation with one length scale for each feature, a trend and noise."""

    kind: Correlation
    logs: np.ndarray  # These are the logarithms of each feature's gain, the trend's variance and the noise's.

    @property
    def gains(self) -> Tensor:
        return torch.from_numpy(np.exp(self.logs[:-2]))

    @property
    def trend(self) -> float:
        return math.exp(self.logs[-2])

    @property
    def noise(self) -> float:
        return math.exp(self.logs[-1])

    def between(self, a: Tensor, b: Tensor) -> Tensor:
        return covariance(self.kind, self.gains, self.trend, a, b)

    def kriging_weights(self, new: Tensor, known: Tensor) -> Tensor:
        """Return the weight of each known value in the prediction at each of the new features."""
        return torch.cholesky_solve(self.between(known, new), _factor(self.between(known, known), self.noise)).T


class Posterior:
    """The posterior mean of a zero-mean Gaussian process, given `values` (N, k) at `features` (N, d)."""

    def __init__(self, kernel: Kernel, features: Tensor, values: Tensor) -> None:
        self.kernel, self.features, self.values = kernel, features, values
        self.factor = _factor(kernel.between(features, features), kernel.noise)
        self.coefficients = torch.cholesky_solve(values, self.factor)

    def __call__(self, features: Tensor) -> Tensor:
        return self.kernel.between(features, self.features) @ self.coefficients

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.factor)

    def held_out(self, folds: np.ndarray | None = None) -> Tensor:
        """Predict each row without its fold, or by default without itself alone. The kernel is not chosen again."""
        if folds is None:
            return self.values - self.coefficients / self.inverse.diagonal()[:, None]
        predicted = self.values.clone()
        for fold in np.unique(folds):
            rows = torch.from_numpy(np.flatnonzero(folds == fold))
            predicted[rows] -= torch.linalg.solve(self.inverse[rows][:, rows], self.coefficients[rows])
        return predicted

    def held_out_deviations(self) -> Tensor:
        """Return the standard deviation (N,) of each leave-one-out prediction, without the noise."""
        amplitude = (self.values * self.coefficients).mean()
        variances = 1 / self.inverse.diagonal()
        return (amplitude * (variances - self.kernel.noise).clamp_min(0.05 * variances)).sqrt()


def choose_kernel(features: Tensor, values: Tensor, near: Kernel | None = None) -> Kernel:
    """Return the kernel with the highest marginal likelihood. With `near`, its gains keep close to that kernel's."""
    features, values = features[:MAX_KERNEL_RUNS], values[:MAX_KERNEL_RUNS]
    if values.shape[1] > len(values):  # The likelihood sees only the rows' products with each other.
        values = torch.linalg.qr(values.T, mode="r")[1].T
    values = values / values.abs().max().clamp_min(1e-300)
    n_features = features.shape[1]
    start = near.logs if near else np.array([*[-0.5 * math.log(n_features)] * n_features, -3, -7])
    prior = start[:-2], NARROW_PRIOR if near else WIDE_PRIOR
    limits = [*[GAIN_LIMITS] * n_features, TREND_LIMITS, NOISE_LIMITS]
    found = []
    for kind in get_args(Correlation):
        arguments, options = (kind, features, values, prior), {"maxfun": ITERATIONS, "ftol": 1e-5}
        best = minimize(_cost, start, arguments, method="L-BFGS-B", jac=True, bounds=limits, options=options)
        found.append((best.fun, Kernel(kind, best.x)))
        start = best.x
        if len(found) == 2 and found[1][0] > found[0][0]:  # The kinds are in the order of their smoothness.
            break
    return min(found, key=lambda pair: pair[0])[1]


def _cost(
    logs: np.ndarray, kind: Correlation, features: Tensor, values: Tensor, prior: tuple[np.ndarray, float]
) -> tuple[float, np.ndarray]:
    """Return the negative log posterior for each run, at the best amplitude, and its gradient."""
    kernel, count = Kernel(kind, logs), len(features)
    stretched = features * kernel.gains
    with torch.enable_grad():
        squares = squared_distances(stretched, stretched).requires_grad_()
        correlations = correlation(kind, squares)
    trend = kernel.trend * (1 + features @ features.T)
    factor = _factor(correlations.detach() + trend, kernel.noise)
    coefficients = torch.cholesky_solve(values, factor)
    misfit = (values * coefficients).sum().clamp_min(1e-300)
    cost = 0.5 * count * misfit.log() + factor.diagonal().log().sum()

    by_covariance = 0.5 * (torch.cholesky_inverse(factor) - count / misfit * coefficients @ coefficients.T)
    (by_squares,) = torch.autograd.grad(correlations, squares, by_covariance)
    by_squares.fill_diagonal_(0)
    by_gains = 4 * (by_squares.sum(dim=1) @ stretched**2 - (stretched * (by_squares @ stretched)).sum(dim=0))
    others = [float((by_covariance * trend).sum()), kernel.noise * float(by_covariance.trace())]

    centre, width = prior
    offsets = (logs[:-2] - centre) / width
    gradient = np.append(by_gains.numpy() + offsets / width, others)
    return (float(cost) + 0.5 * offsets @ offsets) / count, gradient / count


def _factor(covariances: Tensor, noise: float) -> Tensor:
    """Return the Cholesky factor, adding as much more noise as rounding calls for."""
    identity = torch.eye(len(covariances), dtype=covariances.dtype)
    for _ in range(20):
        factor, has_failed = torch.linalg.cholesky_ex(covariances + noise * identity)
        if not has_failed:
            return factor
        noise *= 10
    raise FloatingPointError("the inputs of a Gaussian process are not finite")

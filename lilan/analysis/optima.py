"""The posterior's modes, from many starts at once: Fisher scoring with Levenberg and Marquardt's damping.

SciPy's optimisers take one point at a time, where the solver and a surrogate are quick only on a batch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from tqdm import tqdm

from data_gen.base.errors import InputError
from lilan.analysis.likelihood import Likelihood

DRAWS, STARTS = 1600, 96  # half of the starts are the best of the draws from the prior
MOST_SLOPES = 10_000_000  # of all starts together
BLOCK_VALUES = 2_000_000
NUDGE, LONGEST_STEP, FURTHEST = 1e-3, 1.0, 6.0  # in a point's own numbers
DAMPINGS = np.array([0.1, 1.0, 10.0])  # factors that each iteration tries
MOST_ITERATIONS, PATIENCE, LEAST_GAIN = 100, 3, 1e-3
SAME_MODE = 16.0  # the squared distance of two optima, in standard deviations


@dataclass(frozen=True)
class Optima:
    """The best comes first. A cost is minus the logarithm of a density, and its curvature Fisher's information."""

    points: np.ndarray
    costs: np.ndarray
    curvatures: np.ndarray


def first_walkers(likelihood: Likelihood, count: int, rng: np.random.Generator, bar: tqdm) -> np.ndarray:
    """Drawn from a normal distribution around each mode, which gets its share of them by Laplace's approximation."""
    n_unknowns = len(likelihood.unknowns.names)
    draws = rng.standard_normal((DRAWS, n_unknowns))
    costs = _costs(likelihood, draws, prior=1.0)
    draws, costs = draws[np.isfinite(costs)], costs[np.isfinite(costs)]
    if len(draws) == 0:
        raise InputError(
            f"none of {DRAWS} draws from the priors gives every measurement a likelihood. Check the formulas for a "
            "division by zero, that each sigma is positive, and under log-normal noise that each fit is."
        )
    half = int(np.clip(MOST_SLOPES // (n_unknowns * len(likelihood.measured.values)), 4, STARTS)) // 2
    starts = np.union1d(np.argsort(costs)[:half], np.arange(len(draws))[:half])
    optima = descend(likelihood, draws[starts], prior=1.0, bar=bar)

    modes: list[int] = []
    for index, point in enumerate(optima.points):
        offsets = point - optima.points[modes]
        if np.all(np.einsum("mi,mij,mj->m", offsets, optima.curvatures[modes], offsets) > SAME_MODE):
            modes.append(index)
    precisions, axes = np.linalg.eigh(optima.curvatures[modes])
    precisions = precisions.clip(1)  # the prior's, which rounding may lose
    shares = softmax(-optima.costs[modes] - 0.5 * np.log(precisions).sum(axis=1))
    owners = np.searchsorted(shares.cumsum(), (np.arange(count) + 0.5) / count).clip(max=len(modes) - 1)
    centres, steps = (
        optima.points[modes][owners],
        rng.standard_normal((count, n_unknowns)) / np.sqrt(precisions[owners]),
    )
    offsets = np.array([axes[owner] @ step for owner, step in zip(owners, steps, strict=True)])
    is_possible = np.isfinite(_costs(likelihood, centres + offsets, prior=1.0))
    return centres + np.where(is_possible[:, None], offsets, 1e-3 * offsets)


def best_fit(likelihood: Likelihood, starts: np.ndarray, bar: tqdm) -> np.ndarray:
    """The point of the highest likelihood."""
    return descend(likelihood, starts, prior=0.0, bar=bar, least_gain=LEAST_GAIN / 100).points[0]


def descend(
    likelihood: Likelihood, starts: np.ndarray, prior: float, bar: tqdm, least_gain: float = LEAST_GAIN
) -> Optima:
    """To the modes of the posterior if `prior` is 1, or of the likelihood if it is 0."""
    points, costs = starts.copy(), _costs(likelihood, starts, prior)
    count, size = points.shape
    curvatures, dampings, stalls = np.empty((count, size, size)), np.ones(count), np.zeros(count, int)
    for _ in range(MOST_ITERATIONS):
        going = np.flatnonzero(stalls < PATIENCE)
        if len(going) == 0:
            break
        slopes, curvatures[going] = _slopes(likelihood, points[going], prior)
        tried = dampings[going, None] * DAMPINGS
        precisions, axes = np.linalg.eigh(curvatures[going])
        along_axes = np.einsum("sij,si->sj", axes, slopes)[:, None] / (precisions.clip(0)[:, None] + tried[:, :, None])
        steps = -np.einsum("sij,sdj->sdi", axes, along_axes)
        steps /= np.maximum(1, np.abs(steps).max(axis=2, keepdims=True) / LONGEST_STEP)
        trials = (points[going, None] + steps).clip(-FURTHEST, FURTHEST)
        trial_costs = _costs(likelihood, trials.reshape(-1, size), prior).reshape(tried.shape)

        best = np.arange(len(going)), trial_costs.argmin(axis=1)
        gains = costs[going] - trial_costs[best]
        has_gained = gains > 0
        points[going[has_gained]], costs[going[has_gained]] = trials[best][has_gained], trial_costs[best][has_gained]
        dampings[going] = np.where(has_gained, tried[best], 1000 * dampings[going]).clip(1e-6)
        stalls[going] = np.where(gains > least_gain, 0, stalls[going] + 1)
        bar.update()
    order = np.argsort(costs)
    return Optima(points[order], costs[order], curvatures[order])


def _blocks(likelihood: Likelihood, points: np.ndarray, copies: int = 1) -> list[np.ndarray]:
    values = copies * len(points) * likelihood.measured.observables.inputs.size
    return np.array_split(points, min(len(points), 1 + values // BLOCK_VALUES))


def _costs(likelihood: Likelihood, points: np.ndarray, prior: float) -> np.ndarray:
    deviance = np.concatenate([likelihood.deviance(block) for block in _blocks(likelihood, points)])
    return (deviance + prior * np.sum(points**2, axis=1)) / 2


def _slopes(likelihood: Likelihood, points: np.ndarray, prior: float) -> tuple[np.ndarray, np.ndarray]:
    """The cost's gradient and its expected curvature, by central differences."""
    size = points.shape[1]
    nudges = NUDGE * np.vstack([np.eye(size), -np.eye(size)])
    gradients, curvatures = [], []
    for block in _blocks(likelihood, points, copies=2 * size):
        fit = likelihood.fit((block[:, None] + nudges).reshape(-1, size))
        with np.errstate(all="ignore"):
            found = np.stack([fit.residuals, np.log(fit.sigmas)]).reshape(2, len(block), 2, size, -1)
            is_usable = np.isfinite(found).all(axis=(0, 2)) & (np.abs(found[0]).max(axis=1) < 1e50)
            of_residuals, of_log_sigmas = np.where(is_usable, (found[:, :, 0] - found[:, :, 1]) / (2 * NUDGE), 0)
            residuals = np.where(is_usable, found[0].mean(axis=1), 0)
        of_fits = of_residuals + residuals * of_log_sigmas  # what is left of a residual's slope at a fixed sigma
        gradients.append(np.sum(residuals * of_residuals + of_log_sigmas, axis=2))
        curvatures.append(of_fits @ of_fits.mT + 2 * of_log_sigmas @ of_log_sigmas.mT)
    return np.vstack(gradients) + prior * points, np.vstack(curvatures) + prior * np.eye(size)

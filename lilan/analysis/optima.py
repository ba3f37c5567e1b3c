"""The posterior's modes, from many starts at once: Fisher scoring with Levenberg and Marquardt's damping.

SciPy's optimisers take one point at a time, where the solver and a surrogate are quick only on a batch.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from tqdm import tqdm

from data_gen.base.errors import InputError
from lilan.analysis.likelihood import Likelihood

DRAWS, STARTS = 1600, 96  # Half of the starts are the best draws from the prior, and half are random, to find modes.
REPEATED_SEARCH = 4  # A search that follows an earlier one has this many times fewer draws, since it is often repeated.
MAX_JACOBIAN_VALUES = 10_000_000  # Fewer starts are taken if their Jacobians would together have more entries.
BLOCK_VALUES = 2_000_000  # Points are evaluated in blocks of about this many input values, which limits the memory.
# These are in standard deviations of a point's normal prior. Beyond MAX_COORDINATE, an input hardly changes.
DIFFERENCE_STEP, MAX_STEP, MAX_COORDINATE = 1e-3, 1.0, 6.0
DAMPINGS = np.array([0.1, 1.0, 10.0])  # Each iteration tries these multiples of its last damping, in one batch.
# A start stops after PATIENCE iterations that each raise its log density by under MIN_GAIN, too little to matter.
MAX_ITERATIONS, PATIENCE, MIN_GAIN = 100, 3, 1e-3
SAME_MODE = 16.0  # Two optima within this squared Mahalanobis distance, or four standard deviations, are one mode.


@dataclass(frozen=True)
class Optima:
    """Local optima, best first. A cost is a negative log density, and its curvature is the Fisher information."""

    points: np.ndarray
    costs: np.ndarray
    curvatures: np.ndarray


def find_modes(likelihood: Likelihood, rng: np.random.Generator, bar: tqdm, earlier: np.ndarray | None) -> Optima:
    """Search for the posterior's distinct modes, from draws from the prior.

    With `earlier` samples of a similar posterior, the search starts from the first few of those, and from fewer draws.
    """
    n_unknowns = len(likelihood.unknowns.names)
    draws = rng.standard_normal((DRAWS if earlier is None else DRAWS // REPEATED_SEARCH, n_unknowns))
    draws = draws if earlier is None else np.vstack([earlier[: STARTS // REPEATED_SEARCH], draws])
    costs = _costs(likelihood, draws, prior=1.0)
    draws, costs = draws[np.isfinite(costs)], costs[np.isfinite(costs)]
    if len(draws) == 0:
        raise InputError(
            f"none of {DRAWS} draws from the priors gives every measurement a likelihood. Check the formulas for a "
            "division by zero, that each sigma is positive, and under log-normal noise that each fit is."
        )
    half = int(np.clip(MAX_JACOBIAN_VALUES // (n_unknowns * len(likelihood.measured.values)), 4, STARTS)) // 2
    half = half if earlier is None else min(half, STARTS // REPEATED_SEARCH)
    starts = np.union1d(np.argsort(costs)[:half], np.arange(len(draws))[:half])
    optima = descend(likelihood, draws[starts], prior=1.0, bar=bar)

    modes: list[int] = []
    for index, point in enumerate(optima.points):
        offsets = point - optima.points[modes]
        if np.all(np.einsum("mi,mij,mj->m", offsets, optima.curvatures[modes], offsets) > SAME_MODE):
            modes.append(index)
    return Optima(optima.points[modes], optima.costs[modes], optima.curvatures[modes])


def initial_walkers(likelihood: Likelihood, modes: Optima, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the walkers from Laplace's approximation around each mode, in proportion to that mode's probability."""
    precisions, axes = np.linalg.eigh(modes.curvatures)
    precisions = precisions.clip(1)  # The prior alone gives a precision of 1, which rounding may lose.
    weights = softmax(-modes.costs - 0.5 * np.log(precisions).sum(axis=1))
    owners = np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count).clip(max=len(weights) - 1)
    centres = modes.points[owners]
    steps = rng.standard_normal(centres.shape) / np.sqrt(precisions[owners])
    offsets = np.array([axes[owner] @ step for owner, step in zip(owners, steps, strict=True)])
    is_possible = np.isfinite(_costs(likelihood, centres + offsets, prior=1.0))
    return centres + np.where(is_possible[:, None], offsets, 1e-3 * offsets)


def best_fit(likelihood: Likelihood, starts: np.ndarray, bar: tqdm) -> np.ndarray:
    """Return the point of the highest likelihood that the optimiser reaches from these starts."""
    return descend(likelihood, starts, prior=0.0, bar=bar, min_gain=MIN_GAIN / 100).points[0]


def descend(likelihood: Likelihood, starts: np.ndarray, prior: float, bar: tqdm, min_gain: float = MIN_GAIN) -> Optima:
    """Optimise from all starts at once, to modes of the posterior if `prior` is 1, or of the likelihood if it is 0."""
    points, costs = starts.copy(), _costs(likelihood, starts, prior)
    count, size = points.shape
    curvatures, dampings, stalls = np.empty((count, size, size)), np.ones(count), np.zeros(count, int)
    for _ in range(MAX_ITERATIONS):
        going = np.flatnonzero(stalls < PATIENCE)
        if len(going) == 0:
            break
        slopes, curvatures[going] = _derivatives(likelihood, points[going], prior)
        tried = dampings[going, None] * DAMPINGS
        precisions, axes = np.linalg.eigh(curvatures[going])
        along_axes = np.einsum("sij,si->sj", axes, slopes)[:, None] / (precisions.clip(0)[:, None] + tried[:, :, None])
        steps = -np.einsum("sij,sdj->sdi", axes, along_axes)
        steps /= np.maximum(1, np.abs(steps).max(axis=2, keepdims=True) / MAX_STEP)
        trials = (points[going, None] + steps).clip(-MAX_COORDINATE, MAX_COORDINATE)
        trial_costs = _costs(likelihood, trials.reshape(-1, size), prior).reshape(tried.shape)

        best = np.arange(len(going)), trial_costs.argmin(axis=1)
        gains = costs[going] - trial_costs[best]
        has_gained = gains > 0
        points[going[has_gained]], costs[going[has_gained]] = trials[best][has_gained], trial_costs[best][has_gained]
        dampings[going] = np.where(has_gained, tried[best], 1000 * dampings[going]).clip(1e-6)
        stalls[going] = np.where(gains > min_gain, 0, stalls[going] + 1)
        bar.update()
    order = np.argsort(costs)
    return Optima(points[order], costs[order], curvatures[order])


def _blocks(likelihood: Likelihood, points: np.ndarray, copies: int = 1) -> list[np.ndarray]:
    values = copies * len(points) * likelihood.measured.observables.inputs.size
    return np.array_split(points, min(len(points), 1 + values // BLOCK_VALUES))


def _costs(likelihood: Likelihood, points: np.ndarray, prior: float) -> np.ndarray:
    deviance = np.concatenate([likelihood.deviance(block) for block in _blocks(likelihood, points)])
    return (deviance + prior * np.sum(points**2, axis=1)) / 2


def _derivatives(likelihood: Likelihood, points: np.ndarray, prior: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost's gradient and its expected curvature at each point, by central differences."""
    size = points.shape[1]
    offsets = DIFFERENCE_STEP * np.vstack([np.eye(size), -np.eye(size)])
    gradients, curvatures = [], []
    for block in _blocks(likelihood, points, copies=2 * size):
        fit = likelihood.fit((block[:, None] + offsets).reshape(-1, size))
        with np.errstate(all="ignore"):
            found = np.stack([fit.residuals, np.log(fit.scales)]).reshape(2, len(block), 2, size, -1)
            is_usable = np.isfinite(found).all(axis=(0, 2)) & (np.abs(found[0]).max(axis=1) < 1e50)
            slopes = (found[:, :, 0] - found[:, :, 1]) / (2 * DIFFERENCE_STEP)
            of_residuals, of_log_sigmas = np.where(is_usable, slopes, 0)
            residuals = np.where(is_usable, found[0].mean(axis=1), 0)
        of_fits = of_residuals + residuals * of_log_sigmas  # This is the slope of a residual at a fixed sigma.
        gradients.append(np.sum(residuals * of_residuals + of_log_sigmas, axis=2))
        curvatures.append(of_fits @ of_fits.mT + 2 * of_log_sigmas @ of_log_sigmas.mT)
    return np.vstack(gradients) + prior * points, np.vstack(curvatures) + prior * np.eye(size)

"""Identify the distribution from which the inputs of imported runs were drawn."""

import itertools

import numpy as np
from scipy import stats

from lilan.scaling.input_design import InputDistribution

SIGNIFICANCE = 1e-3  # Each test below raises a false alarm on a data set with at most this probability.
MIN_MISFIT = 0.05  # A smaller Kolmogorov-Smirnov distance hardly moves a Sobol index, however significant it is.
MIN_CORRELATION = 0.2  # Neither does a smaller rank correlation.
NORMAL_PENALTY = 3.0  # A normal family must beat a uniform one by this much log-likelihood, since it is the rarer one.
QUANTILES = 129  # So many points describe a distribution that is not uniform.


def fit_distribution(values: np.ndarray, n_independent: int, n_tests: int) -> InputDistribution:
    """Choose among the uniform, log-uniform, normal and log-normal families, and test the choice.

    `n_independent` counts the runs that do not repeat each other, and `n_tests` the inputs that are tested alike.
    """
    distinct, counts = np.unique(values, return_counts=True)
    low, high = float(distinct[0]), float(distinct[-1])
    scales = {False: distinct} | ({True: np.log(distinct)} if low > 0 and high > 1.5 * low else {})
    above = counts.cumsum() / len(values)
    below = above - counts / len(values)
    has_ties = len(distinct) <= len(values) / 2

    # The empirical distribution function, stretched to run from 0 to 1. It is linear on the levels of an even grid.
    ranks = (above + below - above[0]) / (1 + below[-1] - above[0])
    uniform = {log: (own - own[0]) / np.ptp(own) for log, own in scales.items()}
    log = min(uniform, key=lambda log: np.average((uniform[log] - ranks) ** 2, weights=counts))
    probabilities, family = uniform[log], InputDistribution(low=low, high=high, log=log)

    def log_likelihood(densities: np.ndarray | float, log: bool) -> float:
        return n_independent * float(np.average(densities - log * scales[log], weights=counts))

    best = log_likelihood(-np.log(np.ptp(scales[log])), log) + NORMAL_PENALTY
    for log, own in () if has_ties and len(distinct) < 10 else scales.items():
        mean = np.average(own, weights=counts)
        normal = stats.norm(mean, np.sqrt(np.average((own - mean) ** 2, weights=counts)))
        if (likelihood := log_likelihood(normal.logpdf(own), log)) > best:
            best, probabilities = likelihood, normal.cdf(own)
            centre = np.exp(mean) if log else mean
            family = InputDistribution(low=low, high=high, log=log, centre=centre, width=normal.std())

    # This is Kolmogorov and Smirnov's distance, except that tied values may lie anywhere in their step.
    distance = float(np.maximum(below - probabilities, probabilities - above).max())
    fits = distance < MIN_MISFIT or stats.kstwobign.sf(distance * np.sqrt(n_independent)) > SIGNIFICANCE / n_tests
    quantiles = [] if fits and family.width is None else empirical_quantiles(values)
    return family.model_copy(update={"fits": bool(fits), "quantiles": quantiles})


def empirical_quantiles(values: np.ndarray) -> list[float]:
    return np.quantile(values, np.linspace(0, 1, QUANTILES)).tolist()


def correlated_pairs(inputs: np.ndarray, names: list[str], n_independent: int) -> list[tuple[str, str]]:
    """List the pairs of varying inputs that Spearman's test finds correlated, with Bonferroni's correction."""
    pairs = list(itertools.combinations(range(len(names)), 2))
    if not pairs:
        return []
    correlations = np.abs(np.corrcoef(stats.rankdata(inputs, axis=0).T))
    limit = stats.norm.isf(SIGNIFICANCE / (2 * len(pairs))) / np.sqrt(max(n_independent - 1, 1))
    return [
        (names[one], names[other]) for one, other in pairs if correlations[one, other] > max(limit, MIN_CORRELATION)
    ]

"""Sample a posterior with a surrogate, and correct the surrogate's error with a few calls of the solver."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, softmax
from tqdm import tqdm

from lilan.analysis.chains import Chains, run_chains
from lilan.analysis.forward import SolverModel
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.ridge import find_ridge

MAX_CORRECTIONS = 3  # Each attempt costs a run of the chains and over a hundred solves, so few are made.
MIN_OVERLAP = 0.8  # A correction holds if reweighting by the solver keeps this fraction of the effective sample size.
FIT_POINTS = 2000  # The fit is evaluated at this many samples, which is enough for its central 95 %.


@dataclass(frozen=True)
class SolverCheck:
    overlap: float  # the effective fraction of the samples after reweighting them by the solver
    shifts: np.ndarray  # how far the surrogate's error moved each unknown's mean, in standard deviations
    solved: int  # the number of samples at which the two were compared

    @property
    def holds(self) -> bool:
        return self.overlap >= MIN_OVERLAP


def sample(likelihood: Likelihood, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm) -> Chains:
    return run_chains(likelihood.deviance, find_ridge(likelihood.residuals, walkers, rng), walkers, wanted, rng, bar)


def sample_corrected(
    plain: Likelihood, solver: SolverModel, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm
) -> tuple[Likelihood, Chains, SolverCheck]:
    """Fit the surrogate's error at the walkers' positions, and run the chains with that correction added.

    Fresh samples then show whether the solver agrees. If it does not, the error is fitted again at those samples.
    """
    count, initial_walkers, exact = max(128, 2 * len(walkers)), walkers, replace(plain, model=solver)
    points = np.vstack([walkers, walkers + 0.5 * (rng.permutation(walkers) - walkers)])
    solved, likelihood = exact.readings(points), plain
    for _ in range(MAX_CORRECTIONS):
        is_solved = np.isfinite(solved).all(axis=1)
        if is_solved.sum() > plain.unknowns.n_inputs + 1:
            likelihood = plain.corrected(points[is_solved], solved[is_solved])
        chains = sample(likelihood, walkers, wanted, rng, bar)
        walkers, points = chains.walkers, chains.points[:count]
        solved = exact.readings(points)
        overlap = _effective_fraction(_weights(exact.fit(points, solved).deviance, likelihood.deviance(points)))
        if overlap >= MIN_OVERLAP:
            break

    # The uncorrected posterior's mean comes from importance weights, or from its own walkers if those degenerate.
    some = chains.points[:FIT_POINTS]
    weights, fractions = _weights(plain.deviance(some), likelihood.deviance(some)), ndtr(some)
    plain_mean = weights @ fractions if _effective_fraction(weights) > 0.1 else ndtr(initial_walkers).mean(axis=0)
    shifts = (plain_mean - fractions.mean(axis=0)) / fractions.std(axis=0).clip(1e-12)
    return likelihood, chains, SolverCheck(overlap, shifts, len(points))


def _weights(wanted: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Return importance weights from the `sampled` deviances to the `wanted` ones. An unsolved point gets 0."""
    is_possible = np.isfinite(wanted) & np.isfinite(sampled)
    weights = np.zeros(len(wanted))
    if is_possible.any():
        weights[is_possible] = softmax((sampled[is_possible] - wanted[is_possible]) / 2)
    return weights


def _effective_fraction(weights: np.ndarray) -> float:
    return float(1 / (len(weights) * np.sum(weights**2))) if weights.any() else 0.0

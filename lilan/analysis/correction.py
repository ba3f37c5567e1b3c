"""Sampling with a surrogate, whose error the solver measures and corrects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr
from tqdm import tqdm

from lilan.analysis.chains import Chains, run_chains
from lilan.analysis.forward import SolverModel
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.ridge import find_ridge

CORRECTIONS = 3  # that are tried
LEAST_OVERLAP = 0.8  # the effective share of a sample that is reweighted by the solver, at which a correction holds
FIT_POINTS = 2000


@dataclass(frozen=True)
class Check:
    overlap: float
    shifts: np.ndarray  # of each unknown's mean, by the surrogate's error, in standard deviations
    solved: int  # points

    @property
    def holds(self) -> bool:
        return self.overlap >= LEAST_OVERLAP


def sample(likelihood: Likelihood, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm) -> Chains:
    return run_chains(likelihood.deviance, find_ridge(likelihood.residuals, walkers, rng), walkers, wanted, rng, bar)


def sample_corrected(
    plain: Likelihood, solver: SolverModel, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm
) -> tuple[Likelihood, Chains, Check]:
    """The surrogate's error is fitted where the walkers are, and the chains run with that added.

    Fresh points of theirs then show whether the solver agrees. If it does not, the error is fitted again at those.
    """
    count, first_walkers, exact = max(128, 2 * len(walkers)), walkers, replace(plain, model=solver)
    points = np.vstack([walkers, walkers + 0.5 * (rng.permutation(walkers) - walkers)])
    solved, likelihood = exact.readings(points), plain
    for _ in range(CORRECTIONS):
        is_solved = np.isfinite(solved).all(axis=1)
        if is_solved.sum() > plain.unknowns.n_inputs + 1:
            likelihood = plain.corrected(points[is_solved], solved[is_solved])
        chains = sample(likelihood, walkers, wanted, rng, bar)
        walkers, points = chains.walkers, chains.points[:count]
        solved = exact.readings(points)
        overlap = _effective_share(_weights(exact.fit(points, solved).deviance, likelihood.deviance(points)))
        if overlap >= LEAST_OVERLAP:
            break

    # Where the plain surrogate's posterior lies: by weights on these points, or if it is too far, by its own walkers.
    some = chains.points[:FIT_POINTS]
    weights, shares = _weights(plain.deviance(some), likelihood.deviance(some)), ndtr(some)
    plain_mean = weights @ shares if _effective_share(weights) > 0.1 else ndtr(first_walkers).mean(axis=0)
    shifts = (plain_mean - shares.mean(axis=0)) / shares.std(axis=0).clip(1e-12)
    return likelihood, chains, Check(overlap, shifts, len(points))


def _weights(wanted: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Importance weights, from the deviances of two posteriors at a sample of one. An unsolved point gets none."""
    is_possible = np.isfinite(wanted) & np.isfinite(sampled)
    weights = np.zeros(len(wanted))
    if is_possible.any():
        logs = (sampled[is_possible] - wanted[is_possible]) / 2
        weights[is_possible] = np.exp(logs - logs.max())
        weights /= weights.sum()
    return weights


def _effective_share(weights: np.ndarray) -> float:
    return float(1 / (len(weights) * np.sum(weights**2))) if weights.any() else 0.0

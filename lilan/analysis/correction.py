"""Correct a surrogate's error with an equation's solver, whose solves are cheap enough to make by the hundred."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from lilan.analysis.chains import Chains
from lilan.analysis.forward import SolverModel
from lilan.analysis.likelihood import Correction, Likelihood
from lilan.analysis.sampling import Sampler, importance_weights, overlap

MAX_CORRECTIONS = 3  # Each attempt costs a run of the chains and over a hundred solves, so few are made.
MIN_OVERLAP = 0.8  # A correction holds if reweighting by the solver keeps this fraction of the effective sample size.
FIT_POINTS = 2000  # The fit is evaluated at this many samples, which is enough for its central 95 %.


@dataclass(frozen=True)
class SolverCheck:
    """The comparison of a corrected surrogate's posterior with the solver's, at some fresh samples."""

    overlap: float  # the effective fraction of the samples after reweighting them by the solver
    solved: int  # the number of samples at which the two were compared
    runs: int  # the number of trajectories that were solved in all

    @property
    def holds(self) -> bool:
        return self.overlap >= MIN_OVERLAP


def sample_corrected(
    plain: Likelihood, solver: SolverModel, walkers: np.ndarray, sampler: Sampler
) -> tuple[Likelihood, Chains, SolverCheck]:
    """Fit the surrogate's error at the walkers' positions, and run the chains with that correction added.

    Fresh samples then show whether the solver agrees. If it does not, the error is fitted again at those samples.
    """
    count, exact = max(128, 2 * len(walkers)), replace(plain, model=solver)
    points = np.vstack([walkers, walkers + 0.5 * (sampler.rng.permutation(walkers) - walkers)])
    solved, likelihood, n_points = exact.readings(points), plain, len(points)
    for _ in range(MAX_CORRECTIONS):
        is_solved = np.isfinite(solved).all(axis=1)
        if is_solved.sum() > plain.unknowns.n_inputs + 1:
            likelihood = replace(plain, correction=_linear(plain, points[is_solved], solved[is_solved]))
        chains = sampler.chains(likelihood, walkers)
        walkers, points = chains.walkers, chains.points[:count]
        solved, n_points = exact.readings(points), n_points + len(points)
        agreement = overlap(exact.fit(points, solved).deviance, likelihood.deviance(points))
        if agreement >= MIN_OVERLAP:
            break
    n_experiments = len(plain.measured.observables.experiments[0])
    return likelihood, chains, SolverCheck(agreement, len(points), n_points * n_experiments)


def surrogate_shifts(plain: Likelihood, plain_walkers: np.ndarray, final: Likelihood, chains: Chains) -> np.ndarray:
    """Return how far the uncorrected surrogate moves each unknown's mean, in standard deviations of the posterior.

    The uncorrected posterior's mean comes from importance weights, or from its own walkers if those degenerate.
    """
    some = chains.points[:FIT_POINTS]
    deviances, fractions = (plain.deviance(some), final.deviance(some)), ndtr(some)
    is_near = overlap(*deviances) > 0.1
    plain_mean = importance_weights(*deviances) @ fractions if is_near else ndtr(plain_walkers).mean(axis=0)
    return (plain_mean - fractions.mean(axis=0)) / fractions.std(axis=0).clip(1e-12)


def _linear(plain: Likelihood, points: np.ndarray, true_readings: np.ndarray) -> Correction:
    """Fit the errors at the points by least squares, as a linear function of the unknown inputs' fractions."""

    def terms(points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), ndtr(points[:, : plain.unknowns.n_inputs])])

    coefficients = np.linalg.lstsq(terms(points), true_readings - plain.readings(points), rcond=None)[0]
    return lambda points: terms(points) @ coefficients

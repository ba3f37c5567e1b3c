"""Find and sample the posterior of a likelihood, and compare two posteriors by importance weights."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from tqdm import tqdm

from lilan.analysis.chains import Chains, burn_in, count_walkers, run_briefly, run_chains
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.optima import Optima, find_modes, initial_walkers
from lilan.analysis.ridge import find_ridge


@dataclass(frozen=True)
class Sampler:
    """The stages of sampling, with the random numbers and the progress bar that they share."""

    wanted: int  # the effective sample size of the final chains
    rng: np.random.Generator
    bar: tqdm

    def modes(self, likelihood: Likelihood, earlier: np.ndarray | None = None) -> Optima:
        return find_modes(likelihood, self.rng, self.bar, earlier)

    def around(self, likelihood: Likelihood, modes: Optima) -> np.ndarray:
        return initial_walkers(likelihood, modes, count_walkers(len(likelihood.unknowns.names)), self.rng)

    def walkers(self, likelihood: Likelihood, earlier: np.ndarray | None = None) -> np.ndarray:
        """Search for the modes, also from the `earlier` samples, and return walkers that have burnt in there."""
        return self.burnt_in(likelihood, self.around(likelihood, self.modes(likelihood, earlier)))

    def burnt_in(self, likelihood: Likelihood, walkers: np.ndarray) -> np.ndarray:
        return burn_in(likelihood.deviance, walkers, self.rng, self.bar)

    def draws(self, likelihood: Likelihood, walkers: np.ndarray) -> np.ndarray:
        """Return a few hundred rough samples, in random order."""
        ridge = find_ridge(likelihood.residuals, walkers, self.rng)
        return run_briefly(likelihood.deviance, ridge, walkers, self.rng, self.bar)

    def chains(self, likelihood: Likelihood, walkers: np.ndarray) -> Chains:
        ridge = find_ridge(likelihood.residuals, walkers, self.rng)
        return run_chains(likelihood.deviance, ridge, walkers, self.wanted, self.rng, self.bar)


def importance_weights(wanted: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Return importance weights from the `sampled` deviances to the `wanted` ones. An unsolved point gets 0."""
    is_possible = np.isfinite(wanted) & np.isfinite(sampled)
    weights = np.zeros(len(wanted))
    if is_possible.any():
        weights[is_possible] = softmax((sampled[is_possible] - wanted[is_possible]) / 2)
    return weights


def overlap(wanted: np.ndarray, sampled: np.ndarray) -> float:
    """Return the effective fraction of samples that is left by reweighting them from one deviance to the other.

    For normal posteriors of one width whose means are d standard deviations apart, it is exp(-d^2).
    """
    weights = importance_weights(wanted, sampled)
    return float(1 / (len(weights) * np.sum(weights**2))) if weights.any() else 0.0

"""Sampling a posterior with emcee's differential evolution, which takes all walkers' points as one batch."""

from collections.abc import Callable
from dataclasses import dataclass

import emcee
import numpy as np
from tqdm import tqdm

CANDIDATES = 40  # draws from the prior for each walker, of which the best start
BURN_IN_STEPS, MOST_BURN_INS = 100, 30
MOST_STEPS = 20_000
LENGTHS = 40  # of the longest autocorrelation time, that converged chains have run
MOST_R_HAT = 1.05
LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Chains:
    points: np.ndarray  # (S, n), in random order, thinned to half the shortest autocorrelation time
    walkers: np.ndarray  # where they ended
    effective: int  # samples, of the input that has fewest
    is_converged: bool


def settled_walkers(log_density: LogDensity, n_inputs: int, rng: np.random.Generator, bar: tqdm) -> np.ndarray:
    """Walkers that have stopped climbing. One that lags far behind moves next to another."""
    count = 2 * max(20, 2 * n_inputs + 8)
    draws = rng.standard_normal((CANDIDATES, count, n_inputs))
    densities = np.concatenate([log_density(batch) for batch in draws])
    walkers, level = draws.reshape(-1, n_inputs)[np.argsort(-densities)[:count]], -np.inf
    for _ in range(MOST_BURN_INS):
        state = _sampler(log_density, walkers, rng).run_mcmc(walkers, BURN_IN_STEPS, skip_initial_state_check=True)
        bar.update(BURN_IN_STEPS)
        walkers, median = state.coords, np.median(state.log_prob)
        lags = state.log_prob < median - 10 - 3 * np.sqrt(n_inputs)
        jitter = 1e-3 * walkers[~lags].std(axis=0) * rng.standard_normal(walkers[lags].shape)
        walkers[lags] = rng.choice(walkers[~lags], lags.sum()) + jitter
        if median < level + 0.5 and not lags.any():
            break
        level = median
    return walkers


def run_chains(
    log_density: LogDensity, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm
) -> Chains:
    """Until they have converged and hold the `wanted` effective samples, or for MOST_STEPS."""
    sampler, steps = _sampler(log_density, walkers, rng), 500
    while True:
        for state in sampler.sample(walkers, iterations=steps, skip_initial_state_check=True):
            walkers = state.coords
            bar.update()
        chain = sampler.get_chain(discard=sampler.iteration // 8)
        with np.errstate(invalid="ignore", divide="ignore"):  # a walker that never moved has no autocorrelation
            times = np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=len(chain)).clip(1)
        effective = int(len(chain) * len(walkers) / times.max())
        is_converged = bool(len(chain) >= LENGTHS * times.max() and _r_hat(chain).max() < MOST_R_HAT)
        if (is_converged and effective >= wanted) or sampler.iteration >= MOST_STEPS:
            break
        needed = 1.2 * times.max() * max(LENGTHS, wanted / len(walkers)) - sampler.iteration
        steps = int(min(max(needed, 0.2 * sampler.iteration), 2 * sampler.iteration, MOST_STEPS - sampler.iteration))
    points = chain[:: max(1, int(times.min() / 2))].reshape(-1, walkers.shape[1])
    return Chains(rng.permutation(points), walkers, effective, is_converged)


def _sampler(log_density: LogDensity, walkers: np.ndarray, rng: np.random.Generator) -> emcee.EnsembleSampler:
    """Now and then a walker moves by the whole difference of two others, which carries it between separate modes."""
    moves = [(emcee.moves.DEMove(), 0.95), (emcee.moves.DEMove(gamma0=1.0), 0.05)]
    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler


def _r_hat(chain: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio for each input: the spread of all samples over that within half a walker's chain."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    within = halves.var(axis=0).mean(axis=0)
    return np.sqrt(1 + halves.mean(axis=0).var(axis=0) / np.maximum(within, 1e-300))

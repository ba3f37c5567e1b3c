"""Markov chain Monte Carlo with emcee's differential evolution moves, which evaluate the walkers in batches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import emcee
import numpy as np
from tqdm import tqdm

from lilan.analysis.ridge import Deviance, Ridge

BURN_IN_STEPS, MAX_BURN_INS = 100, 30  # The burn-in checks for a plateau after so many steps, at most so many times.
MAX_STEPS = 20_000  # Chains that have not converged after this many steps stop, so that a call ends in bounded time.
MIN_CHAIN_LENGTH = 40  # A chain must last this many autocorrelation times, or the estimate of that time is unreliable.
MAX_R_HAT = 1.05  # This is a customary limit on the split R-hat of chains that agree with each other.
BRIEF_LOOKS, BRIEF_GAP = 8, 15  # A short run keeps so many steps, this far apart, which is about enough to mix.
LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Chains:
    points: np.ndarray  # (S, n), in random order, thinned to half the shortest autocorrelation time
    walkers: np.ndarray  # the last position of each walker
    effective: int  # the smallest effective sample size of any unknown
    is_converged: bool


def count_walkers(n_unknowns: int) -> int:
    return 2 * max(20, 2 * n_unknowns + 8)


def burn_in(deviance: Deviance, walkers: np.ndarray, rng: np.random.Generator, bar: tqdm) -> np.ndarray:
    """Run the walkers until their median log density stops rising. One that lags far behind moves next to another."""
    n_inputs = walkers.shape[1]
    log_density = partial(Ridge.none(n_inputs).log_density, deviance)
    level = -np.inf  # This is the median log density after the previous round.
    for _ in range(MAX_BURN_INS):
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
    deviance: Deviance, ridge: Ridge, walkers: np.ndarray, wanted: int, rng: np.random.Generator, bar: tqdm
) -> Chains:
    """Sample until the chains have converged and hold the `wanted` effective samples, or for MAX_STEPS steps."""
    sampler = _sampler(partial(ridge.log_density, deviance), walkers, rng)
    sheared = ridge.straightened(walkers)
    steps, visited = 500, []
    while True:
        for state in sampler.sample(sheared, iterations=steps, skip_initial_state_check=True, store=False):
            sheared = state.coords
            visited.append(ridge.points(sheared))
            bar.update()
        chain, done = np.array(visited[len(visited) // 8 :]), len(visited)
        with np.errstate(invalid="ignore", divide="ignore"):  # a walker that never moved has no autocorrelation
            times = np.nan_to_num(emcee.autocorr.integrated_time(chain, tol=0), nan=len(chain)).clip(1)
        effective = int(len(chain) * len(walkers) / times.max())
        is_converged = bool(len(chain) >= MIN_CHAIN_LENGTH * times.max() and _r_hat(chain).max() < MAX_R_HAT)
        if (is_converged and effective >= wanted) or done >= MAX_STEPS:
            break
        needed = 1.2 * times.max() * max(MIN_CHAIN_LENGTH, wanted / len(walkers)) - done
        steps = int(min(max(needed, 0.2 * done), 2 * done, MAX_STEPS - done))
    points = chain[:: max(1, int(times.min() / 2))].reshape(-1, walkers.shape[1])
    return Chains(rng.permutation(points), chain[-1], effective, is_converged)


def run_briefly(
    deviance: Deviance, ridge: Ridge, walkers: np.ndarray, rng: np.random.Generator, bar: tqdm
) -> np.ndarray:
    """Return the walkers' positions at BRIEF_LOOKS steps of a short run, in random order, without any check."""
    sampler = _sampler(partial(ridge.log_density, deviance), walkers, rng)
    sampler.run_mcmc(ridge.straightened(walkers), BRIEF_LOOKS, thin_by=BRIEF_GAP, skip_initial_state_check=True)
    bar.update(BRIEF_LOOKS * BRIEF_GAP)
    return rng.permutation(ridge.points(sampler.get_chain(flat=True)))


def _sampler(log_density: LogDensity, walkers: np.ndarray, rng: np.random.Generator) -> emcee.EnsembleSampler:
    """Build the sampler. One move in twenty is the whole difference of two walkers, which can jump between modes."""
    best = 2.38 / np.sqrt(2 * walkers.shape[1])  # This suits a normal posterior; walls and bends need shorter moves.
    moves = [(emcee.moves.DEMove(gamma0=gain), weight) for gain, weight in ((best, 0.4), (best / 2, 0.55), (1.0, 0.05))]
    sampler = emcee.EnsembleSampler(*walkers.shape, log_density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler


def _r_hat(chain: np.ndarray) -> np.ndarray:
    """Return each unknown's split R-hat (Gelman and Rubin): the spread of all samples over that within half a chain."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    within = halves.var(axis=0).mean(axis=0)
    return np.sqrt(1 + halves.mean(axis=0).var(axis=0) / np.maximum(within, 1e-300))

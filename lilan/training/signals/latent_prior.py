"""Measure the distribution of a trained network's latent, which is the prior when a starting state is estimated."""

from collections.abc import Iterable

import numpy as np

from data_gen.sets.dataset import Histories
from lilan.nets.driven_model import DrivenModel
from lilan.scaling.signals import LatentPrior
from lilan.training.signals.free_run import followed

SAMPLES = 31  # The prior keeps this many latents as first guesses. With its mean, they fill the kernel's lanes evenly.
MAX_AXES = 64  # It keeps at most this many principal axes, which bounds the file's size and the cost of an estimate.
MIN_DEVIATION = 1e-4  # An axis is dropped below this standard deviation of the standardised latent, as it is rounding.
POINTS_PER_BLOCK, MAX_BLOCKS = 512, 64  # The covariance is taken from so many latents of so many blocks at most.


def prior_of_runs(model: DrivenModel, sample: Histories) -> LatentPrior:
    return latent_prior(one.points.latents.numpy()[one.runs.present] for one in followed(model, [sample]))


def latent_prior(blocks: Iterable[np.ndarray]) -> LatentPrior:
    """Fit a Gaussian to the latents that free runs went through, which come in blocks (point, latent)."""
    rng = np.random.default_rng(0)
    drawn = (rng.permutation(block)[:POINTS_PER_BLOCK] for block, _ in zip(blocks, range(MAX_BLOCKS), strict=False))
    latents = rng.permutation(np.vstack(list(drawn)))
    mean, spread = latents.mean(axis=0), latents.std(axis=0).clip(1e-12)
    scores, deviations, axes = np.linalg.svd((latents - mean) / spread / len(latents) ** 0.5, full_matrices=False)
    count = int(np.clip(np.count_nonzero(deviations > MIN_DEVIATION), 1, MAX_AXES))
    return LatentPrior(
        mean=mean.tolist(),
        axes=(deviations[:count, None] * axes[:count] * spread).astype(np.float32).tolist(),
        samples=(scores[:SAMPLES, :count] * len(latents) ** 0.5).round(3).tolist(),
    )

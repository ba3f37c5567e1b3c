"""Run a trained network freely through a measured record, to find where its latent goes and how far it errs."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from data_gen.sets.records import Stretch
from lilan.nets.driven_model import DrivenModel
from lilan.scaling.signals import LatentPrior
from lilan.training.signals.free_run import POINTS
from lilan.training.signals.latent_prior import MAX_BLOCKS, POINTS_PER_BLOCK, latent_prior

# Neighbouring errors are alike, and so tell less than independent ones. Their variance is therefore taken from sums
# over this many samples, which is about as many as a starting state is estimated from.
BLOCK = 32


@torch.no_grad()
def record_prior(model: DrivenModel, stretches: Sequence[Stretch], last_split: str) -> tuple[LatentPrior, np.ndarray]:
    """Return the latent's distribution up to the end of this split, and its extremes as (2, latent)."""
    ends = [one.rows_of(last_split).stop for one in stretches]
    stride = 1 + sum(ends) // (MAX_BLOCKS * POINTS_PER_BLOCK)
    extremes, kept, sums = [], [], []
    for stretch, end in zip(stretches, ends, strict=True):
        for latents, errors in _free_run(model, stretch, end):
            extremes += [latents.min(axis=0), latents.max(axis=0)]
            kept.append(latents[::stride].copy())
            blocks = np.add.reduceat(np.nan_to_num(errors), np.arange(0, len(errors), BLOCK))
            sums.append([np.nansum(errors**2, axis=0), (blocks**2).sum(axis=0), (~np.isnan(errors)).sum(axis=0)])
    latents = np.random.default_rng(0).permutation(np.vstack(kept))
    prior = latent_prior(np.split(latents, range(POINTS_PER_BLOCK, len(latents), POINTS_PER_BLOCK)))
    squares, of_blocks, counts = np.sum(sums, axis=0)
    noise = np.sqrt(np.maximum(squares, of_blocks) / np.maximum(counts, 1)).clip(1e-6 * model.states.unit.numpy())
    return prior.model_copy(update={"noise": noise.tolist()}), np.array([np.min(extremes, 0), np.max(extremes, 0)])


@torch.no_grad()
def aged_extremes(model: DrivenModel, stretch: Stretch, end: int, age: float, memory: int) -> np.ndarray:
    """Return extremes (n, latent) of the latent in a stretch's first rows, after a past that lasted for `age`.

    The slowest modes go further in such a past than within the record. They follow the signals' mean, which another
    record would have a little higher or lower, so the past is held one standard error to either side of it.
    """
    signals = stretch.signals[:end]
    shift = signals.std(axis=0) * min(1.0, memory / end) ** 0.5
    pasts = ((age, signals.mean(axis=0) + sign * shift) for sign in (-1, 1))
    latents = np.vstack([own for past in pasts for own, _ in _free_run(model, stretch, min(end, POINTS), past)])
    return np.array([latents.min(axis=0), latents.max(axis=0)])


def _free_run(
    model: DrivenModel, stretch: Stretch, end: int, past: tuple[float, np.ndarray] | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the latents and the errors of a stretch's first rows in pieces. The errors of its burn-in are NaN.

    A `past` is a duration, and the signals that were held for it before the stretch.
    """
    inputs = torch.tensor(stretch.inputs[None])
    features = model.constant_features(inputs)
    latent = model.first_latent(features).double()
    if past:
        held = model.drive(features, torch.tensor(past[1][None, None]))
        latent = model.network(latent, held, latent.new_full((1, 1), past[0] / model.spec.duration))[:, -1]
    for first in range(0, end - 1, POINTS):
        rows = slice(first, min(end, first + POINTS + 1))
        times, signals = torch.tensor(stretch.times[None, rows]), torch.tensor(stretch.signals[None, rows])
        points = model.history(latent, model.drive(features, signals), model.steps(times))
        latent, elapsed = points.latents[:, -1], times - stretch.times[0]
        errors = model.decoded(points, model.states.invariants(inputs), elapsed)[0].numpy() - stretch.states[rows]
        errors[elapsed[0].numpy() < (model.spec.burn_in or 0)] = np.nan
        yield points.latents[0].numpy(), errors[1:]

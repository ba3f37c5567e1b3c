"""Find the inputs that a grid holds at so few levels that held-out runs say nothing of the error between them.

A held-out run of a grid shares each of its values with training runs, so no fold or split ever leaves the levels.
"""

import numpy as np
import torch

from data_gen.base.arrays import numbered_in_order
from data_gen.sets.dataset import Trajectories
from data_gen.sets.duplicates import unit_coordinates
from lilan.training.gp.kernels import MAX_KERNEL_RUNS, Posterior, choose_kernel

MAX_LEVELS = 12  # An input with more values than this is treated as continuous.
ALWAYS_TOO_FEW = 3  # Up to this many levels, no test on the runs can show what happens between them.
MAX_JITTER = 0.02  # Neighbouring values belong to one level if they are within this fraction of the input's range.
# More levels are too few if leaving out a whole one gives this error, as a fraction of the states' spread, and this
# many times the error of ordinary folds. That doubles a gap, so the error in a real gap is some 4 to 16 times smaller.
MAX_ERROR, MAX_ERROR_RATIO = 0.05, 3.0
TIMES, STATES, FOLDS = 16, 256, 4  # The Gaussian process that measures them is kept this small, to be quick.


def shared_levels(values: np.ndarray, groups: np.ndarray) -> list[float]:
    """Return the sorted levels of one input if it has only a few, and if different `groups` of runs share them."""
    order = np.argsort(values)
    positions = unit_coordinates(values[order, None])[:, 0]
    starts = np.flatnonzero(np.diff(positions, prepend=-1) > MAX_JITTER)
    if not 2 <= len(starts) <= MAX_LEVELS:
        return []
    widths = np.maximum.reduceat(positions, starts) - positions[starts]
    level = np.searchsorted(starts, np.arange(len(values)), side="right")
    visits = len(np.unique(level * len(values) + groups[order]))
    # Scattered values also fall into a few clumps by chance, but not into several that are each tight and repeated.
    if widths.max() > 0.1 * np.diff(positions[starts]).min() or visits < 2 * len(starts):
        return []
    return [float(np.median(own)) for own in np.split(values[order], starts[1:])]


def too_coarse(runs: Trajectories, levels: dict[int, list[float]]) -> list[int]:
    """Return the columns of the inputs whose `levels` do not resolve the states of these runs.

    A Gaussian process predicts each interior level from all the others. That error is compared with its error in
    ordinary cross-validation.
    """
    coarse = [column for column, own in levels.items() if len(own) <= ALWAYS_TOO_FEW]
    if len(coarse) == len(levels):
        return coarse
    runs = runs[np.random.default_rng(0).permutation(len(runs))[:MAX_KERNEL_RUNS]]
    features, values = torch.from_numpy(2 * unit_coordinates(runs.inputs) - 1), torch.from_numpy(_standardised(runs))
    if not values.any():  # The sampled states are the same in every run.
        return coarse
    posterior = Posterior(choose_kernel(features, values), features, values)

    def errors(folds: np.ndarray) -> np.ndarray:
        return (posterior.held_out(folds) - values).abs().mean(dim=1).numpy()

    usual = errors(numbered_in_order(runs.inputs) % FOLDS).mean()
    for column, own in levels.items():
        level = np.abs(runs.inputs[:, column, None] - own).argmin(axis=1)
        is_interior = (level > 0) & (level < len(own) - 1)
        if column not in coarse and is_interior.any():
            error = errors(level)[is_interior].mean()
            coarse += [column] * bool(error > max(MAX_ERROR, MAX_ERROR_RATIO * usual))
    return sorted(coarse)


def _standardised(runs: Trajectories) -> np.ndarray:
    """Sample each run at the same fractions of its duration, centred and divided by each state's spread."""
    stride, rows = 1 + runs.states.shape[2] // STATES, []
    reference = runs.times[0, runs.present[0]]
    fractions = (np.quantile(reference, np.linspace(0, 1, TIMES)) - reference[0]) / np.ptp(reference)
    for times, states, present in zip(runs.times, runs.states[:, :, ::stride], runs.present, strict=True):
        own = times[present]
        rows.append([np.interp(own[0] + fractions * np.ptp(own), own, series) for series in states[present].T])
    values = np.array(rows) / np.abs(rows).max(axis=(0, 2), keepdims=True).clip(1e-300)
    spreads = values.std(axis=(0, 2))
    varying = values[:, spreads > 1e-12] / spreads[spreads > 1e-12, None]
    return (varying - varying.mean(axis=0)).reshape(len(runs), -1)

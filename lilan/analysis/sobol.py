"""Sobol's indices by quasi-random sampling, in rounds that go on until the ranking is settled.

Each input's estimators (Jansen's for the total, Saltelli's of 2010 for the first order) are divided by the variance of
the very samples that they are made of. SciPy divides by that of other samples, so that one rare large value can give
an index of 17.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from tqdm import tqdm

REPEATS = 8  # The scatter of this many scrambled sequences gives the intervals; few keep each sequence long.
FIRST_SAMPLES = 128  # Each sequence starts with this many samples: a power of two, as Sobol's sequence requires.
BLOCK_VALUES = 2_000_000  # The function gives about this many values in one call, which takes 16 MB.
TIE = 0.01  # Two total indices that are surely as close as this need no order.
# Sampling goes on until the 95 % intervals have these half-widths. The ranking's, over all times, can resolve a TIE.
TARGET_HALF_WIDTH, TARGET_AT_EACH_TIME = 0.005, 0.02


@dataclass(frozen=True)
class Estimate:
    """Indices with their uncertainty. Axis 0 has the first-order and the total index, and axis 1 the inputs."""

    values: np.ndarray
    half_width: np.ndarray  # the distance to either end of the 95 % interval


@dataclass(frozen=True)
class Indices:
    """Sobol's indices at each time and over all times, from a number of `samples`."""

    at_times: Estimate
    overall: Estimate  # the mean over the times, weighted by the variance at each
    variances: np.ndarray  # (time,)
    unsettled: list[tuple[int, int]]  # neighbours in the ranking whose order is in doubt
    samples: int

    def zeroed_at(self, times: np.ndarray) -> "Indices":
        """Return a copy whose indices and intervals are zero at the times of this mask."""
        return replace(self, at_times=Estimate(*np.where(times, 0.0, [self.at_times.values, self.at_times.half_width])))


def sobol_indices(
    function: Callable[[np.ndarray], np.ndarray], n_inputs: int, max_samples: int, seed: int, bar: tqdm
) -> Indices:
    """Estimate the indices of a function from the unit cube (sample, input) to values (sample, time).

    A sample costs n_inputs + 2 rows. The samples double until the indices are precise, or up to `max_samples`.
    """
    sequences = [stats.qmc.Sobol(2 * n_inputs, rng=rng) for rng in np.random.default_rng(seed).spawn(REPEATS)]
    # A typical value is subtracted from all, so that the sums of squares do not lose their digits.
    centre = np.median(function(np.random.default_rng(seed).random((64, n_inputs))), axis=0)
    block = 2 ** int(np.log2(max(16, BLOCK_VALUES // (len(centre) * (n_inputs + 2)))))
    sums, count, added = np.zeros((REPEATS, 5, n_inputs, len(centre))), 0, FIRST_SAMPLES
    while True:
        for own, sequence in zip(sums, sequences, strict=True):
            for _ in range(max(1, added // block)):
                own += _sums(function, sequence.random(min(added, block)), centre)
                bar.update(min(added, block))
        count += added
        found, added = _indices(sums, count, centre), count
        is_precise = found.overall.half_width.max() < TARGET_HALF_WIDTH
        is_precise &= found.at_times.half_width.max() < TARGET_AT_EACH_TIME
        if (is_precise and not found.unsettled and count > FIRST_SAMPLES) or 2 * found.samples > max_samples:
            return found


def _sums(function: Callable[[np.ndarray], np.ndarray], fractions: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the estimators' five sums (5, input, time). A mixed sample is `first` with one input from `second`."""
    first, second = np.hsplit(fractions, 2)
    n_inputs = first.shape[1]
    mixed = np.where(np.eye(n_inputs, dtype=bool)[:, None], second, first)
    values = function(np.vstack([first, second, *mixed])).reshape(n_inputs + 2, len(fractions), -1) - centre
    of_first, of_second, of_mixed = values[0], values[1], values[2:]
    changes = of_mixed - of_first
    products = np.einsum("st,ist->it", of_second, changes)
    squared_changes = np.einsum("ist,ist->it", changes, changes)
    squares = np.einsum("ist,ist->it", values, values)
    sums = values.sum(axis=1)
    # Each total index is divided by the variance of the same pairs of samples that it is made of.
    return np.array([products, squared_changes, sums[2:] - sums[0], sums[0] + sums[2:], squares[0] + squares[2:]])


def _ratios(sums: np.ndarray, count: int, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices (2, input, time), those over all times (2, input), and the variances (time,)."""
    products, squared_changes, changes, pairs, squares = sums / count
    mean = pairs / 2
    variances = (squares / 2 - mean**2).clip(0)
    # A quantity that differs only by rounding, such as a fixed initial state, has no variance.
    varies = variances > (1e-12 * np.abs(centre + mean)) ** 2
    parts = np.where(varies, [products - mean * changes, squared_changes / 2], 0)
    at_times = parts / np.where(varies, variances, 1)
    return at_times, parts.sum(axis=2) / variances.sum(axis=1).clip(1e-300), variances.mean(axis=0)


def _indices(sums: np.ndarray, count: int, centre: np.ndarray) -> Indices:
    """Combine all sequences into indices, with jackknife intervals that leave out each sequence in turn."""
    whole = sums.sum(axis=0)
    at_times, overall, variances = _ratios(whole, REPEATS * count, centre)
    without = [_ratios(whole - own, (REPEATS - 1) * count, centre) for own in sums]
    other_at_times, other_overall = (np.array([one[part] for one in without]) for part in (0, 1))

    def half_width(others: np.ndarray) -> np.ndarray:
        return stats.t.ppf(0.975, REPEATS - 1) * np.sqrt(REPEATS - 1) * others.std(axis=0)

    order = np.argsort(-overall[1])
    leads, doubts = -np.diff(overall[1, order]), half_width(np.diff(other_overall[:, 1, order], axis=1))
    in_doubt = np.flatnonzero((leads < doubts) & (leads + doubts > TIE))
    return Indices(
        at_times=Estimate(at_times, half_width(other_at_times)),
        overall=Estimate(overall, half_width(other_overall)),
        variances=variances,
        unsettled=[(int(order[place]), int(order[place + 1])) for place in in_doubt],
        samples=REPEATS * count,
    )

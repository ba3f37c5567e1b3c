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

REPEATS = 8  # scrambled sequences, whose scatter gives the intervals
FIRST_SAMPLES = 128  # of each
BLOCK_VALUES = 2_000_000
TIE = 0.01  # two totals that are surely as close as this need no order
WANTED, WANTED_AT_A_TIME = 0.005, 0.02  # half of an interval's width


@dataclass(frozen=True)
class Estimate:
    """The first axis has the first-order and the total index, and the second the inputs."""

    values: np.ndarray
    reach: np.ndarray  # to either end of the 95 % interval


@dataclass(frozen=True)
class Indices:
    at_times: Estimate
    overall: Estimate  # each time counts by its variance
    variances: np.ndarray  # (time,)
    unsettled: list[tuple[int, int]]  # neighbours in the ranking whose order is in doubt
    samples: int

    def zeroed_at(self, times: np.ndarray) -> "Indices":
        """Return a copy whose indices and intervals are zero at the times of this mask."""
        values, reach = (np.where(times, 0.0, array) for array in (self.at_times.values, self.at_times.reach))
        return replace(self, at_times=Estimate(values, reach))


def sobol_indices(
    function: Callable[[np.ndarray], np.ndarray], n_inputs: int, most_samples: int, seed: int, bar: tqdm
) -> Indices:
    """Of a function from shares (sample, input) to values (sample, time). Each sample costs n_inputs + 2 rows."""
    sequences = [stats.qmc.Sobol(2 * n_inputs, rng=rng) for rng in np.random.default_rng(seed).spawn(REPEATS)]
    # Values are taken from a typical one, so that their squares keep their digits.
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
        is_precise = found.overall.reach.max() < WANTED and found.at_times.reach.max() < WANTED_AT_A_TIME
        if (is_precise and not found.unsettled and count > FIRST_SAMPLES) or 2 * found.samples > most_samples:
            return found


def _sums(function: Callable[[np.ndarray], np.ndarray], shares: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(5, input, time). Each mixed sample is the first, with one input from the second."""
    first, second = np.hsplit(shares, 2)
    n_inputs = first.shape[1]
    mixed = np.where(np.eye(n_inputs, dtype=bool)[:, None], second, first)
    values = function(np.vstack([first, second, *mixed])).reshape(n_inputs + 2, len(shares), -1) - centre
    of_first, of_second, of_mixed = values[0], values[1], values[2:]
    changes = of_mixed - of_first
    products = np.einsum("st,ist->it", of_second, changes)
    squared_changes = np.einsum("ist,ist->it", changes, changes)
    squares = np.einsum("ist,ist->it", values, values)
    totals = values.sum(axis=1)
    # The pair that a total is made of gives its variance.
    return np.array(
        [products, squared_changes, totals[2:] - totals[0], totals[0] + totals[2:], squares[0] + squares[2:]]
    )


def _ratios(sums: np.ndarray, count: int, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices (2, input, time), those over all times (2, input), and the variances (time,)."""
    products, squared_changes, changes, pairs, squares = sums / count
    mean = pairs / 2
    variances = (squares / 2 - mean**2).clip(0)
    # A quantity that differs only by rounding, such as a fixed initial state, has no variance.
    varies = variances > (1e-12 * np.abs(centre + mean)) ** 2
    parts = np.where(varies, [products - mean * changes, squared_changes / 2], 0)
    at_times = parts / np.where(varies, variances, 1)
    return at_times, parts.sum(axis=2) / variances.sum(axis=1).clip(1e-300), variances.mean(axis=0)


def _indices(sums: np.ndarray, count: int, centre: np.ndarray) -> Indices:
    """From all sequences together, with intervals by the jackknife: each is left out in turn."""
    whole = sums.sum(axis=0)
    at_times, overall, variances = _ratios(whole, REPEATS * count, centre)
    without = [_ratios(whole - own, (REPEATS - 1) * count, centre) for own in sums]
    other_at_times, other_overall = (np.array([one[part] for one in without]) for part in (0, 1))

    def reach(others: np.ndarray) -> np.ndarray:
        return stats.t.ppf(0.975, REPEATS - 1) * np.sqrt(REPEATS - 1) * others.std(axis=0)

    order = np.argsort(-overall[1])
    leads, doubts = -np.diff(overall[1, order]), reach(np.diff(other_overall[:, 1, order], axis=1))
    in_doubt = np.flatnonzero((leads < doubts) & (leads + doubts > TIE))
    return Indices(
        at_times=Estimate(at_times, reach(other_at_times)),
        overall=Estimate(overall, reach(other_overall)),
        variances=variances,
        unsettled=[(int(order[place]), int(order[place + 1])) for place in in_doubt],
        samples=REPEATS * count,
    )

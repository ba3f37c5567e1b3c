"""Groups of runs that repeat each other, exactly or nearly, and so must stay on one side of every split.

A held-out run that has a near-duplicate among the training runs is predicted far better than a new run would be.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from data_gen.base.arrays import numbered_in_order

# A run's k nearest neighbours are its near-duplicates if the next one is farther by one of these ratios. Each ratio
# comes with the largest k. Only a wide gap marks a large group, so that a broad operating regime is not taken for one.
GAP_RATIOS = {3: 15, 10: 50, 100: 255, 10_000: 255}
SIGNIFICANCE = 1e-4  # The chance that random inputs show as many gaps of one ratio must be below this.
MIN_GROUPS = 5  # Fewer groups are too few to split, and are treated as the levels of a grid instead.
TESTED_RUNS = 1000  # The test looks at this many runs, which bounds its cost on a large data set.
MAX_DIMENSIONS = 8  # More coordinates are projected at random, since a k-d tree is slow in many dimensions.
MAX_COLUMNS = 64  # Tests that go column by column look at no more inputs than this, which bounds their cost.
BLOCK_RUNS = 16_384  # The neighbours of this many runs are held in memory at once.
SIGNAL_SAMPLES = 16  # Two histories of a signal are compared at this many of their times.
ROUNDING = 1e-12  # An input that varies by less than this fraction of its size counts as constant.


def run_groups(inputs: np.ndarray, signals: Sequence[np.ndarray] | None = None) -> np.ndarray:
    """Return a group number for each run, counted from 0 in the order in which the groups first appear.

    `inputs` is (run, input), and `signals` holds an array (time, signal) for each run. Runs share a group if
    they are equal, if they are near-duplicates, or if they repeat one design point while other inputs are swept.
    """
    points = unit_coordinates(inputs)
    if signals is not None:
        points = np.hstack([points, _signal_coordinates(signals)])
    exact = numbered_in_order(points)
    first = np.unique(exact, return_index=True)[1]
    groups = _near_duplicates(points[first])
    if groups is None and signals is None:
        groups = _repeated_design_points(points[first])
    return exact if groups is None else numbered_in_order(groups[exact])


def unit_coordinates(inputs: np.ndarray) -> np.ndarray:
    """Map each column onto [0, 1], through its logarithm where that spreads it more evenly. A constant becomes 0."""
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    varies = high - low > ROUNDING * np.maximum(np.abs(low), np.abs(high))
    is_skewed = (low > 0) & (high > 3 * low) & (np.median(inputs, axis=0) < low + 0.3 * (high - low))
    values = np.where(is_skewed, np.log(inputs.clip(1e-300)), inputs)
    return varies * (values - values.min(axis=0)) / np.where(varies, np.ptp(values, axis=0), 1)


def _signal_coordinates(signals: Sequence[np.ndarray]) -> np.ndarray:
    """Sample each history at a few times, scaled so that a whole signal counts as much as one input."""
    fractions = np.linspace(0, 1, SIGNAL_SAMPLES)
    # The mean tells apart two histories that differ only between the samples.
    summaries = [
        np.vstack([one[((len(one) - 1) * fractions).round().astype(int)], one.mean(axis=0)]) for one in signals
    ]
    scaled = unit_coordinates(np.vstack(summaries)).reshape(len(signals), -1)
    return scaled / np.sqrt(SIGNAL_SAMPLES)


def _near_duplicates(points: np.ndarray) -> np.ndarray | None:
    """Group distinct points, if more of them have a gap among their neighbours than chance would give.

    Among random points in d dimensions, the (k + 1)-th neighbour is over r times as far as the k-th with probability
    r ** (-k d), whatever their density. Of the ratios r that reject this, the one with most excess gaps is used.
    """
    count, rng = len(points), np.random.default_rng(0)
    if count <= MIN_GROUPS:
        return None
    tested = rng.permutation(count)[:TESTED_RUNS]
    dimensions = _independent_dimensions(points[tested])
    if points.shape[1] > MAX_DIMENSIONS:
        points = points @ rng.normal(size=(points.shape[1], MAX_DIMENSIONS))
    tree = KDTree(points)
    distances = tree.query(points[tested], k=min(count, max(GAP_RATIOS.values()) + 2))[0]

    candidates = []
    for ratio in GAP_RATIOS:
        sizes = _duplicate_counts(distances, ratio)
        # Two near-duplicates show the same gap, so each run counts as half a trial.
        gaps, trials, chance = np.count_nonzero(sizes) / 2, len(tested) / 2, 1 / (float(ratio) ** dimensions - 1)
        if gaps and special.betainc(gaps, trials - gaps + 1, chance) < SIGNIFICANCE:  # This is the binomial's tail.
            candidates.append((gaps - chance * trials, ratio, int(sizes.max())))
    for _, ratio, largest in sorted(candidates, reverse=True):
        groups = _linked(tree, ratio, largest)
        if groups.max() + 1 >= MIN_GROUPS:
            return groups
    return None


def _duplicate_counts(distances: np.ndarray, ratio: int) -> np.ndarray:
    """Count each run's neighbours up to its last gap. `distances` are sorted, and start with the run itself."""
    distances = distances[:, 1 : GAP_RATIOS[ratio] + 2]
    is_gap = distances[:, 1:] > ratio * distances[:, :-1]
    return (is_gap * np.arange(1, distances.shape[1])).max(axis=1)


def _linked(tree: KDTree, ratio: int, largest: int) -> np.ndarray:
    """Link every point to up to `largest` near-duplicates, and number the connected components."""
    sources, targets = [], []
    for start in range(0, tree.n, BLOCK_RUNS):
        distances, neighbours = tree.query(tree.data[start : start + BLOCK_RUNS], k=largest + 2)
        rows, places = np.nonzero(np.arange(largest + 2) <= _duplicate_counts(distances, ratio)[:, None])
        sources.append(start + rows)
        targets.append(neighbours[rows, places])
    pairs = np.concatenate(sources), np.concatenate(targets)
    graph = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), shape=(tree.n, tree.n))
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def _independent_dimensions(points: np.ndarray) -> int:
    """Return 1 if the points lie along lines or curves, and else 2.

    A larger count would be too high for points on a curved surface, and would take their chance gaps for duplicates.
    """
    columns = [np.unique(column, return_inverse=True)[1] for column in points.T[:MAX_COLUMNS]]
    ranks = [column / column.max() for column in columns if column.max() >= len(points) / 4]
    if not ranks:
        return 1
    centred = np.transpose(ranks) - np.mean(ranks, axis=1)
    return int(np.clip(np.linalg.matrix_rank(centred, rtol=0.2), 1, 2))


def _repeated_design_points(points: np.ndarray) -> np.ndarray | None:
    """Group the runs of a crossed design, in which each scattered design point is run at several other settings.

    The inputs of such a design point all repeat together, so they divide the runs in the same way. A new run has a
    new design point, and so must a held-out one. The axes of a grid each divide the runs in a way of their own.
    """
    by_partition: dict[bytes, list[int]] = {}
    for index, column in enumerate(points.T[:MAX_COLUMNS]):
        if 2 * MIN_GROUPS <= len(np.unique(column)) <= len(points) / 2:
            by_partition.setdefault(numbered_in_order(column).tobytes(), []).append(index)
    for columns in sorted(by_partition.values(), key=len, reverse=True):
        if _independent_dimensions(np.unique(points[:, columns], axis=0)) > 1:
            return numbered_in_order(points[:, columns])
    return None

"""The out-of-distribution check, which asks whether values lie inside a few ellipsoids around the training set."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from data_gen.base.arrays import numbered_in_order
from data_gen.base.record import Record

MAX_DIMENSIONS = 256  # No ellipsoids are fitted in more dimensions, since their cost grows with the square.
MAX_WORK = 20_000  # The check of one row may take about this many multiply-adds, so that it stays cheap.
FOLDS = 5  # The radius is cross-validated over this many folds, so that each fit still sees most of the rows.
KEPT = 0.99  # The radius admits at least this fraction of the held-out rows, so that false alarms are rare.
MIN_ROWS = 20  # Fewer rows get no ellipsoids, since each fold would hold out fewer than four.


class Ellipsoid(Record):
    """The set of x with |axes (x - centre)| <= 1. `axes` is lower triangular, and its rows stop at the diagonal."""

    centre: list[float] = Field(min_length=1, max_length=MAX_DIMENSIONS)
    axes: list[list[float]]

    def fits(self, dimensions: int) -> bool:
        return len(self.centre) == dimensions and list(map(len, self.axes)) == list(range(1, dimensions + 1))

    def matrix(self) -> np.ndarray:
        square = np.zeros((len(self.centre),) * 2)
        square[np.tril_indices(len(square))] = np.concatenate(self.axes)
        return square


def out_of_distribution_rows(ellipsoids: Sequence[Ellipsoid], values: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that lie outside every ellipsoid. Without ellipsoids, no row does."""
    outside = [(((values - one.centre) @ one.matrix().T) ** 2).sum(axis=1) > 1 for one in ellipsoids]
    return np.all(outside, axis=0) if outside else np.zeros(len(values), bool)


class _Clusters:
    """The clusters that k-means finds, each with its own covariance, of which no axis is thinner than `least`."""

    def __init__(self, values: np.ndarray, count: int, least: float) -> None:
        from scipy.cluster.vq import kmeans, vq  # This is slow to import, and prediction does not need it.

        labels = vq(values, kmeans(values, count, iter=2, rng=0)[0])[0] if count > 1 else np.zeros(len(values))
        self.centres, self.axes = [], []
        for label in np.unique(labels):
            members = values[labels == label]
            offsets = members - members.mean(axis=0)
            covariance = offsets.T @ offsets / len(members) + least**2 * np.eye(values.shape[1])
            self.centres.append(members.mean(axis=0))
            self.axes.append(np.linalg.inv(np.linalg.cholesky(covariance)))

    def distances(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self.centres, self.axes, strict=True)
        return np.min([np.linalg.norm((values - centre) @ axes.T, axis=1) for centre, axes in pairs], axis=0)

    def ellipsoids(self, radius: float, unit: np.ndarray) -> list[Ellipsoid]:
        return [
            Ellipsoid(centre=centre * unit, axes=[row[: i + 1] for i, row in enumerate(axes / unit / radius)])
            for centre, axes in zip(self.centres, self.axes, strict=True)
        ]


def choose_ellipsoids(values: np.ndarray, groups: np.ndarray | None = None) -> list[Ellipsoid]:
    """Fit the fewest ellipsoids that best tell real rows from rows of shuffled columns, or none to independent ones.

    Rows with the same number in `groups` repeat each other, and are left out together when the radius is chosen.
    """
    rng, (rows, dimensions) = np.random.default_rng(0), values.shape
    if rows < MIN_ROWS or not 2 <= dimensions <= MAX_DIMENSIONS:
        return []
    order = rng.permutation(rows)[:2000]
    values = values[order]
    shuffled, folds = rng.permuted(np.resize(values, (2000, dimensions)), axis=0), np.arange(len(values)) % FOLDS
    if groups is not None and (numbers := numbered_in_order(groups[order])).max() + 1 >= MIN_ROWS:
        folds = numbers % FOLDS
    best, caught_most = [], 0.25
    for count in (1, 2, 4, 8, 16):
        if count > 1 and (count * dimensions**2 / 2 > MAX_WORK or len(values) < 20 * count or caught_most > 0.99):
            break
        for least in (0.1, 0.02, 0.004):
            # The radius comes from rows that the clusters were not fitted to.
            held_out = [_Clusters(values[folds != k], count, least).distances(values[folds == k]) for k in range(FOLDS)]
            radius = 1.1 * float(np.quantile(np.concatenate(held_out), KEPT, method="higher"))
            clusters = _Clusters(values, count, least)
            caught = float(np.mean(clusters.distances(shuffled) > radius))
            if caught > caught_most + 0.005:
                best, caught_most = clusters.ellipsoids(radius, np.ones(dimensions)), caught
    return best


def enclosing_ellipsoids(values: np.ndarray, count: int, kept: float) -> list[Ellipsoid]:
    """Fit up to `count` ellipsoids around the fraction `kept` of very many rows, which may have any units."""
    if values.shape[1] > MAX_DIMENSIONS or values.size == 0:
        return []
    size = np.abs(values).max(axis=0)
    unit = np.where(size > 0, np.maximum(values.std(axis=0), 1e-3 * size), 1.0)
    count = int(np.clip(2 * MAX_WORK // values.shape[1] ** 2, 1, count))
    clusters = _Clusters(values[:20_000] / unit, count, 0.05)
    return clusters.ellipsoids(max(float(np.quantile(clusters.distances(values / unit), kept)), 1.0), unit)

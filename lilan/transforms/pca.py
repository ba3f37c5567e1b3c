"""Principal component analysis (PCA) of the snapshots of a field."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch

from data_gen.base.arrays import divide_up
from data_gen.base.shapes import MOST_UNNAMED
from lilan.scaling.layout import FieldPCA
from lilan.scaling.spec import MAX_EXPONENT
from lilan.scaling.state_measures import Moments, norm_vanishes

MIN_VALUES = 16  # A field with fewer values than this is learnt value by value, since PCA would save little.
MAX_COMPONENTS, MAX_BASIS_VALUES = 128, 48_000_000  # These limit a model's outputs, and a basis to 192 MB in float32.
SAMPLE_VALUES = 60_000_000  # The components are found from snapshots with this many values in all, which is 480 MB.
MEASURED_VALUES = 4_000_000  # A field's error measure is chosen from about this many values, which is 32 MB.
# The dropped components may amount to this fraction of a field's spread, which float32 hardly resolves.
TOLERANCE = 1e-5
# A small field whose values differ in size by this ratio is scaled value by value, as PCA would lose some.
UNLIKE_RATIO = 100
# A point is scaled by at least this fraction of the largest spread, so that quiet points add no noise.
MIN_SPREAD = 0.2


@dataclass(frozen=True)
class Basis:
    """The PCA of a field: a snapshot, or its logarithm, is mean + spreads * (scores @ directions)."""

    record: FieldPCA
    mean: np.ndarray
    spreads: np.ndarray
    directions: np.ndarray  # orthonormal
    deviations: np.ndarray  # of the scores, over the root of the field's size

    def truncated(self, count: int) -> "Basis":
        record = self.record.model_copy(update={"count": 1 + count})
        return replace(self, record=record, directions=self.directions[:count], deviations=self.deviations[:count])

    @property
    def norms(self) -> np.ndarray:
        """The norms of the rows before they are normalised, which give the coefficients about the field's own norm."""
        lengths = np.sqrt(np.einsum("kp,kp,p->k", self.directions, self.directions, self.spreads**2))
        return np.append(np.linalg.norm(self.mean) or 1.0, lengths)

    @property
    def units(self) -> np.ndarray:
        """The coefficients at which the field is one spread from its mean."""
        return self.record.unit * self.norms * np.append(1, np.full(len(self.directions), len(self.mean) ** 0.5))

    def rows(self) -> np.ndarray:
        """Return the normalised mean and components, as a surrogate stores them. The mean lacks the offset."""
        mean = self.mean - self.record.offset / self.record.size
        rows = np.vstack([mean, self.directions * self.spreads], dtype=np.float32)
        return np.divide(rows, self.norms[:, None], out=rows, casting="same_kind")

    def coefficients(self, fields: np.ndarray) -> np.ndarray:
        """Project fields (..., P) onto their coefficients (..., count)."""
        standard = ((_reduced(fields, self.record) - self.mean) / self.spreads).astype(np.float32)
        scores = (standard.reshape(-1, len(self.mean)) @ self.directions.T).reshape(*fields.shape[:-1], -1)
        return self.record.unit * self.norms * np.concatenate([np.ones_like(scores[..., :1]), scores], axis=-1)

    def fields(self, coefficients: np.ndarray) -> np.ndarray:
        """Rebuild fields (..., P) from their coefficients (..., count), as a surrogate does."""
        record, scores = self.record, (coefficients / (self.record.unit * self.norms))[..., 1:]
        reduced = self.mean + self.spreads * (scores.astype(np.float32) @ self.directions)
        if record.log:
            return record.size * np.exp(reduced.clip(-MAX_EXPONENT, MAX_EXPONENT))
        return record.size * (reduced.clip(0) if record.nonnegative else reduced)


def fit_pca(
    snapshots: Callable[[], Iterable[np.ndarray]],
    count: int,
    kind: str,
    from_zero: bool = False,
    may_offset: bool = True,
) -> Basis | None:
    """Fit PCA to `count` snapshots that come in blocks (n, P), or return None if the values should stay states.

    `kind` is the user's scale for the field, or "auto". `from_zero` says that every run starts with the field at zero.
    """
    blocks = iter(snapshots())
    first = next(blocks)
    size = first.shape[1]
    if size < MIN_VALUES:
        return None
    kept = min(count, SAMPLE_VALUES // size)
    is_kept = np.isin(np.arange(count), np.random.default_rng(0).choice(count, kept, replace=False))
    sample, highs, low, seen = np.empty((kept, size)), np.zeros(size), np.inf, 0
    for block in itertools.chain([first], blocks):
        rows, done = is_kept[seen : seen + len(block)], int(is_kept[:seen].sum())
        sample[done : done + rows.sum()] = block[rows]
        highs, low, seen = np.maximum(highs, np.abs(block).max(axis=0)), min(low, block.min()), seen + len(block)

    are_unlike = np.quantile(highs, 0.1) < highs.max() / UNLIKE_RATIO
    if size <= MOST_UNNAMED and (are_unlike or kind == "asinh"):
        return None
    largest = float(highs.max()) or 1.0
    is_often_small = np.quantile(sample.max(axis=1), 0.1) < largest / UNLIKE_RATIO
    log = low > 0 and (kind == "log" or (kind == "auto" and low > 1e-12 * largest and bool(is_often_small)))
    offset, spread = (0.0, 0.0) if log or not may_offset else _offset_and_spread(sample)
    nonnegative = low >= 0 and not offset
    record = FieldPCA(count=1, size=largest, log=log, nonnegative=nonnegative, offset=offset, spread=spread)
    return _basis_of(sample, record.model_copy(update={"from_zero": from_zero}))


def _offset_and_spread(snapshots: np.ndarray) -> tuple[float, float]:
    """Return a field's offset, and the spread over which its error is measured. Each is 0 if the field needs none.

    A field's relative error is a norm over its values. So a change of sign does no harm, unless that norm vanishes.
    """
    snapshots = snapshots[:: divide_up(snapshots.size, MEASURED_VALUES)]
    moments = Moments.of(snapshots.reshape(-1, 1))
    if moments.has_offset[0]:
        return float(moments.mean[0]), float(moments.spread[0])
    nonzero = snapshots[snapshots.any(axis=1)]  # The relative error leaves out a snapshot that is exactly zero.
    return 0.0, float(moments.spread[0]) if len(nonzero) and norm_vanishes(nonzero) else 0.0


def _basis_of(sample: np.ndarray, record: FieldPCA) -> Basis:
    count, size = sample.shape
    standard = torch.from_numpy(_reduced(sample, record, out=sample))
    mean = standard.mean(dim=0)
    spreads = torch.linalg.vector_norm(standard.sub_(mean), dim=0) / math.sqrt(count)
    spreads = spreads.clamp_min(max(MIN_SPREAD * float(spreads.max()), 1e-12))
    standard = standard.div_(spreads).float()
    most = min(MAX_COMPONENTS, MAX_BASIS_VALUES // size, count, size)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        _, singular, columns = torch.svd_lowrank(standard, q=min(most + 16, count, size), niter=1)
    directions = columns.T[:most].numpy()
    # The signs are made definite, so that a resumed run finds the same basis.
    directions = directions * np.sign(directions @ np.random.default_rng(0).normal(size=size))[:, None].astype("f4")
    deviations = singular[:most].double().numpy() / math.sqrt(count * size)
    basis = Basis(record, mean.numpy(), spreads.numpy(), np.ascontiguousarray(directions), deviations)
    return basis.truncated(components_needed(deviations, TOLERANCE))


def components_needed(deviations: np.ndarray, tolerance: float) -> int:
    """Return the number of components that leave out no more than the `tolerance`."""
    residuals = np.sqrt(np.cumsum(deviations[::-1] ** 2)[::-1])
    return max(1, int(np.sum(residuals > tolerance)))


def _reduced(fields: np.ndarray, record: FieldPCA, out: np.ndarray | None = None) -> np.ndarray:
    reduced = np.divide(fields, record.size, out=out)
    return np.log(reduced.clip(1e-35, out=reduced), out=reduced) if record.log else reduced

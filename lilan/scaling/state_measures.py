"""Choose from the data how each state's error is measured, and apply that measure. docs/method.md gives the rules."""

from typing import NamedTuple

import numpy as np

from lilan.scaling.error_measure import FLOOR, MAX_RELATIVE, relative_errors
from lilan.scaling.layout import Layout
from lilan.scaling.spec import Scaling, StateMeasure

NOISE = 1e-3  # Negative values below this fraction of a state's largest value are taken for a solver's noise.
# A state has an offset if it stays this many standard deviations from zero. A relative error would flatter it so much.
OFFSET_SPREADS = 10
# A state whose spread is below the first fraction of its size, or which spans so few float32 numbers and is made of
# those, varies only by rounding.
ROUNDING, SINGLE_STEPS = 1e-11, 16
# A norm vanishes if it falls below this fraction of its mean, where a point's relative error outweighs 100 others.
VANISHING = 1e-2


class Moments(NamedTuple):
    """The least and the largest value, the mean and the standard deviation of each state."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Summarise values of shape (point, state)."""
        low, high = values.min(axis=0), values.max(axis=0)
        size = np.maximum(-low, high).clip(1e-300)  # This is divided out first, so that the squares do not overflow.
        shifted = (values - values[0]) / size
        return cls(low, high, values[0] + size * shifted.mean(axis=0), size * shifted.std(axis=0))

    @property
    def size(self) -> np.ndarray:
        return np.maximum(-self.low, self.high)

    @property
    def changes_sign(self) -> np.ndarray:
        return (np.minimum(-self.low, self.high) > NOISE * self.size) & (self.size > 1e-280)

    @property
    def varies(self) -> np.ndarray:
        """Whether each state changes by more than the rounding of the type that it was stored in."""
        with np.errstate(over="ignore"):
            is_single = (self.low.astype(np.float32) == self.low) & (self.high.astype(np.float32) == self.high)
        is_rounding = is_single & (self.high - self.low < SINGLE_STEPS * np.finfo(np.float32).eps * self.size)
        return (self.spread > ROUNDING * self.size) & (self.size > 1e-280) & ~is_rounding

    @property
    def has_offset(self) -> np.ndarray:
        return self.varies & (np.maximum(self.low, -self.high) > OFFSET_SPREADS * self.spread)


def norm_vanishes(values: np.ndarray) -> bool:
    """Tell whether the Euclidean norm of some of the points (point, state) is nearly zero."""
    norms = np.linalg.norm(values / np.abs(values).max(initial=1e-300), axis=1)
    return bool(norms.min() < VANISHING * norms.mean())


def choose_measures(values: np.ndarray, is_log: np.ndarray) -> list[StateMeasure]:
    """Choose each state's error measure from training values (point, state). `is_log` marks the logarithmic states.

    A relative error means nothing for a state that changes sign, and too little for one with an offset. It also means
    nothing where all other states reach zero together, unless they approach zero by decades.
    """
    moments = Moments.of(values)
    is_absolute = moments.changes_sign | moments.has_offset
    if norm_vanishes(values[:, ~is_absolute]):
        is_absolute |= moments.varies & ~is_log
    pairs = zip(is_absolute, moments.spread, relative_measures(moments.size), strict=True)
    return [StateMeasure(is_absolute=True, scale=spread) if own else other for own, spread, other in pairs]


def relative_measures(sizes: np.ndarray) -> list[StateMeasure]:
    """Return the relative measure of states that have these largest magnitudes."""
    return [StateMeasure(scale=FLOOR * (size if size > 1e-280 else 1.0)) for size in sizes]


def absolute_spreads(scaling: Scaling, layout: Layout | None = None) -> np.ndarray:
    """Return the spread that each state's error is divided by, or 0 for a state whose error is relative.

    With a `layout` these are the user's states, and otherwise the inner model's.
    """
    spreads = np.zeros(len(scaling.states))
    if scaling.measures:
        spreads[:] = [measure.scale * measure.is_absolute for measure in scaling.measures]
    if layout is None:
        return spreads
    return np.concatenate(
        [np.full(part.size, part.field.spread) if part.field else spreads[part.inner] for part in layout.parts()]
    )


def measured_errors(
    scaling: Scaling, predicted: np.ndarray, truth: np.ndarray, layout: Layout | None = None
) -> np.ndarray:
    """Return the error of each point and state (..., state) in that state's own measure, or NaN where truth has none.

    An absolute measure gives |x_hat - x| / spread, and a relative one |x_hat - x| / (|x| + floor). With a `layout` the
    arrays hold the user's states, and otherwise the inner model's. The measures follow from the training data alone, so
    models with different scales can be compared. A scaling of an earlier release takes its floors from `truth`.
    """
    if scaling.measures:
        scales = np.array([measure.scale for measure in scaling.measures])
        floors = FLOOR * layout.sizes(scales / FLOOR) if layout else scales
    else:
        sizes = np.nanmax(np.abs(truth).reshape(-1, truth.shape[-1]), axis=0)
        floors = np.array([measure.scale for measure in relative_measures(sizes)])
    spreads = absolute_spreads(scaling, layout)
    errors = np.abs(predicted - truth) / np.where(spreads > 0, spreads, np.abs(truth) + floors)
    return errors.clip(max=MAX_RELATIVE)


def point_errors(predicted: np.ndarray, truth: np.ndarray, spreads: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Return one error for each point (..., time), which is the relative error if no state has an absolute measure.

    Otherwise it is the larger of two: the relative error of the states whose `spreads` are 0, and the root mean square
    of the others' errors over their spreads. `outputs` numbers each state's output, so that a field counts as one.
    """
    is_absolute = spreads > 0
    if not is_absolute.any():
        return relative_errors(predicted, truth)
    own = outputs[is_absolute]
    weights = 1 / np.bincount(own)[own]
    over_spread = (np.abs(predicted - truth)[..., is_absolute] / spreads[is_absolute]).clip(max=MAX_RELATIVE)
    errors = np.sqrt(over_spread**2 @ (weights / weights.sum()))
    if is_absolute.all():
        return errors
    # The other states may all decay to nothing, so their norm has a floor, which follows from its peak in the run.
    rest = truth[..., ~is_absolute]
    sizes = np.abs(rest).max(axis=-1)
    floors = FLOOR * np.fmax.reduce(sizes, axis=-1, keepdims=True)
    others = relative_errors(predicted[..., ~is_absolute], rest) * sizes / np.maximum(sizes, floors).clip(1e-300)
    return np.where(rest.any(axis=-1), np.maximum(errors, others), errors)

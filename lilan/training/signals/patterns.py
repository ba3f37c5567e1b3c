"""Find what the training histories never did: take short steps, change a signal, or move signals apart."""

from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from data_gen.sets.dataset import Trajectories
from lilan.scaling.signals import DEGREE, SHORT_RUN, HeldSignal, Patterns, Relation, powers_of
from lilan.scaling.spec import Scaling, input_features
from lilan.training.signals.data import filled

# A step is far shorter than those of training below this fraction of them. Halving a step is common, and passes.
SHORT_FRACTION = 0.25
# A signal counts as held if no run changes it by more than this fraction of its range, which admits a sensor's noise.
HELD_FRACTION = 0.05
# Signals move together if one of them follows the others to within a band of this fraction of its range. Independent
# signals fill about all of it.
TIED_FRACTION = 0.25
# A new history may exceed what training saw by as much again, plus this much of a feature, whose range is 2.
SLACK = 0.02
POINTS_PER_TERM = 8  # A relation needs so many settings of the signals for each of its terms, or it may hold by chance.
MAX_FITTED = 4096  # A relation is fitted to at most this many settings, which bounds the work. Its band covers all.
LEAST_EFFECT = 0.02  # A signal is left out of a relation if its effect is below this fraction of the explained range.


def patterns_of(scaling: Scaling, blocks: Iterable[Trajectories]) -> Patterns:
    """Return the patterns that all these runs kept, with margins for new runs of the same kind."""
    paces, swings, settings = [], [], []
    for runs in map(filled, blocks):
        steps = np.diff(runs.times)
        in_a_row = sliding_window_view(np.where(steps > 0, steps, np.inf), min(SHORT_RUN, steps.shape[1]), axis=1)
        paces.append(in_a_row.max(axis=2).min())
        features = input_features(scaling.signals, runs.signals.reshape(-1, len(scaling.signals)))
        features = features.reshape(runs.signals.shape)
        swings.append(np.ptp(features[:, :-1], axis=1).max(axis=0))  # The last value of a run holds for no step.
        is_new = np.pad(np.diff(features, axis=1).any(axis=2), ((0, 0), (1, 0)), constant_values=True)
        settings.append(features[is_new])
    pace, points = min(paces), np.concatenate(settings)
    held = [
        HeldSignal(index=index, tolerance=2 * swing + SLACK)
        for index, (swing, span) in enumerate(zip(np.max(swings, axis=0), np.ptp(points, axis=0), strict=True))
        if swing <= HELD_FRACTION * span
    ]
    least_step = SHORT_FRACTION * (pace if np.isfinite(pace) else scaling.driven.steps[0])
    return Patterns(least_step=least_step, held=held, relations=_relations(points))


def _relations(points: np.ndarray) -> list[Relation]:
    """Explain each signal by those not yet explained, first by a linear function and then by a sum of polynomials."""
    is_free, relations = np.ptp(points, axis=0) > 0, []
    for index in np.flatnonzero(~is_free):  # A signal that had one value throughout needs no others to explain it.
        relations.append(_banded(np.outer(np.arange(len(is_free)) == index, np.arange(DEGREE) == 0) * 1.0, points))
    sample = points[np.random.default_rng(0).permutation(len(points))[:MAX_FITTED]]
    for degree in (1, DEGREE):
        for index in np.flatnonzero(is_free)[::-1]:
            others = np.flatnonzero(is_free & (np.arange(len(is_free)) != index))
            if not len(others) or len(sample) < POINTS_PER_TERM * (1 + degree * len(others)):
                continue
            span = np.ptp(points[:, index])
            weights = _regressed(sample, index, others, degree)
            effects = np.ptp((powers_of(sample) * weights).sum(axis=2), axis=0)
            weights = _regressed(sample, index, others[effects[others] > LEAST_EFFECT * span], degree)
            if all(np.ptp(_values(weights, some)) <= TIED_FRACTION * span for some in (sample, points)):
                relations.append(_banded(weights, points))
                is_free[index] = False
    return relations


def _regressed(points: np.ndarray, index: int, others: np.ndarray, degree: int) -> np.ndarray:
    """Return the weights (signal, power) of one signal minus its least-squares fit by powers of the others."""
    terms = powers_of(points[:, others])[:, :, :degree].reshape(len(points), -1)
    # The cut-off drops powers that repeat one another, as those of a switch do, whose weights would be huge.
    fitted = np.linalg.lstsq(terms - terms.mean(axis=0), points[:, index] - points[:, index].mean(), rcond=1e-3)[0]
    weights = np.zeros((points.shape[1], DEGREE))
    weights[others, :degree], weights[index, 0] = -fitted.reshape(-1, degree), 1
    return weights


def _values(weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    return Relation(weights=weights.tolist(), low=0, high=0).values(points)


def _banded(weights: np.ndarray, points: np.ndarray) -> Relation:
    values = _values(weights, points)
    margin = np.ptp(values) / 2 + SLACK
    return Relation(weights=weights.tolist(), low=values.min() - margin, high=values.max() + margin)

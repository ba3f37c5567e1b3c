"""Compute errors in physical units, block by block, so that memory does not grow with the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from data_gen.sets.dataset import DataSet, Histories, Trajectories
from lilan.scaling.error_measure import MAX_RELATIVE, relative_errors
from lilan.scaling.spec import Invariant

Predict = Callable[[np.ndarray, np.ndarray], np.ndarray]
Measure = Callable[[np.ndarray, np.ndarray], np.ndarray]  # It maps predicted and true states to each point's error.
MIN_SPREAD = 0.01  # The spread at a point of a field counts as at least this fraction of the field's largest.
# Percentiles come from a histogram of log10 errors, with these bins from 1e-12 to 1e12.
BINS_PER_DECADE, LOWEST_DECADE, BINS = 100, -12, 2400


@dataclass(frozen=True)
class Case:
    """One true trajectory with its prediction and its mean measured error."""

    inputs: np.ndarray
    times: np.ndarray
    truth: np.ndarray
    predicted: np.ndarray
    error: float
    signals: np.ndarray | None = None


@dataclass(frozen=True)
class Evaluation:
    """The errors on one split: its metrics, its errors by time and by component, and two of its cases."""

    metrics: dict[str, float]
    times: np.ndarray
    error_over_time: np.ndarray  # This is the relative error.
    measured_over_time: np.ndarray
    rms: np.ndarray  # These two hold each state's absolute errors, in its own unit.
    largest: np.ndarray
    by_component: dict[str, np.ndarray]  # Its keys are "mean", "p99", "max" and "spread".
    cases: dict[str, Case]  # Its keys are "median" and "worst".


def evaluate(
    predict: Callable[[Trajectories], np.ndarray],
    data: DataSet,
    split: str,
    invariants: Sequence[Invariant] = (),
    skip: int = 0,
    knees: np.ndarray | float = 0.0,
    groups: np.ndarray | None = None,
    measure: Measure | None = None,
) -> Evaluation:
    """Score a split, without the first `skip` times of each trajectory. Below its knee, a state's error is absolute.

    `groups` gives each state its component, counted from 0 in their order. The values of a field share one.
    Without a `measure`, the measured error is the relative one.
    """
    groups = np.arange(len(data.header.state_names)) if groups is None else groups
    sums = _ErrorSums(data.header.times[skip:], groups, invariants, knees, measure or relative_errors)

    def predicted(block: Trajectories) -> tuple[Trajectories, np.ndarray]:
        block = block.without_first(skip)
        return block, predict(block)

    for block in data.blocks(split):
        sums.add(*predicted(block))

    errors = np.concatenate(sums.measured.by_trajectory)
    cases = {}
    for name, row in zip(("median", "worst"), np.argsort(errors)[[len(errors) // 2, -1]], strict=True):
        one, states = predicted(data.read(split, slice(row, row + 1)))
        present = one.present
        signals = one.signals[present] if isinstance(one, Histories) else None
        cases[name] = Case(
            one.inputs[0], one.times[present], one.states[present], states[present], errors[row], signals
        )
    return sums.result(split, cases)


class _PointSums:
    """The sums of one error of each point, by trajectory and by time."""

    def __init__(self, n_times: int) -> None:
        self.by_trajectory: list[np.ndarray] = []
        self.time_sums, self.time_counts = np.zeros((2, n_times))

    def add(self, errors: np.ndarray, counted: np.ndarray, nearest: np.ndarray) -> None:
        """Add the `counted` errors (trajectory, time), each at the `nearest` of the problem's times."""
        self.by_trajectory.append(np.where(counted, errors, 0).sum(axis=1) / counted.sum(axis=1).clip(1))
        self.time_sums += np.bincount(nearest[counted], errors[counted], len(self.time_sums))
        self.time_counts += np.bincount(nearest[counted], minlength=len(self.time_sums))

    def metrics(self, name: str) -> dict[str, float]:
        mean = self.time_sums.sum() / max(1, self.time_counts.sum())
        return {name: mean, f"{name}_max": np.concatenate(self.by_trajectory).max()}

    def over_time(self, seen: np.ndarray) -> np.ndarray:
        return self.time_sums[seen] / self.time_counts[seen]


class _ErrorSums:
    """The running sums and histograms from which an `Evaluation` follows."""

    def __init__(
        self,
        times: np.ndarray,
        groups: np.ndarray,
        invariants: Sequence[Invariant],
        knees: np.ndarray | float,
        measure: Measure,
    ) -> None:
        self.times, self.invariants, self.knees, self.measure = times, invariants, knees, measure
        self.norms, self.measured = _PointSums(len(times)), _PointSums(len(times))
        self.groups, n_states = groups, len(groups)
        self.firsts = np.flatnonzero(np.diff(groups, prepend=-1))  # This is the first state of each group.
        self.histogram = np.zeros((len(self.firsts), BINS), int)
        self.relative, self.largest, self.absolute, self.first_moment, self.second_moment = np.zeros((5, n_states))
        self.root_of_squares, self.largest_absolute = np.zeros((2, n_states))
        self.points, self.drift = 0, 0.0
        self.origin: np.ndarray | None = None  # Moments are taken about one state, which avoids cancellation.

    def add(self, block: Trajectories, predicted: np.ndarray) -> None:
        times = block.times
        if isinstance(block, Histories):  # Each history may start at a time of its own.
            times = times - times[:, :1] + self.times[0]
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        counted = ~np.isnan(block.states[..., 0]) & block.states.any(axis=2)
        self.norms.add(relative_errors(predicted, block.states), counted, nearest)
        errors = self.measure(predicted, block.states)
        self.measured.add(errors, counted | (block.present & ~np.isnan(errors)), nearest)

        truth = block.states[block.present]
        difference = np.abs(predicted[block.present] - truth)
        if self.origin is None:
            self.origin, self.unit = truth[0], np.abs(truth).max(axis=0).clip(1e-140)
        self.points += len(truth)
        self.absolute += difference.sum(axis=0)
        largest = difference.max(axis=0)  # This is divided out first, so that the squares do not overflow.
        roots = largest * np.linalg.norm(difference / largest.clip(1e-300), axis=0)
        self.root_of_squares = np.hypot(self.root_of_squares, roots)
        self.largest_absolute = np.maximum(self.largest_absolute, largest)
        self.first_moment += ((truth - self.origin) / self.unit).sum(axis=0)
        self.second_moment += (((truth - self.origin) / self.unit) ** 2).sum(axis=0)

        nonzero = np.abs(truth) > 1e-250  # An exact zero has no relative error.
        relative = np.divide(difference, np.maximum(np.abs(truth), self.knees), out=np.zeros_like(truth), where=nonzero)
        relative = relative.clip(max=MAX_RELATIVE)
        self.relative += relative.sum(axis=0)
        self.largest = np.maximum(self.largest, relative.max(axis=0))
        decades = np.log10(np.fmax(relative, 10.0**LOWEST_DECADE)) - LOWEST_DECADE
        bins = (decades * BINS_PER_DECADE).clip(0, BINS - 1).astype(int) + BINS * self.groups
        self.histogram += np.bincount(bins[nonzero], minlength=self.histogram.size).reshape(-1, BINS)

        for invariant in self.invariants:
            wanted = (block.inputs @ invariant.slopes + invariant.constant)[:, None]
            size = np.maximum(np.abs(predicted) @ np.abs(invariant.weights), np.abs(wanted))
            drift = np.abs(predicted @ invariant.weights - wanted) / size.clip(1e-300)
            self.drift = float(np.maximum(self.drift, drift.max()))  # Unlike max, this keeps a NaN.

    def result(self, split: str, cases: dict[str, Case]) -> Evaluation:
        counts = self.histogram.sum(axis=1)
        variance = self.second_moment / self.points - (self.first_moment / self.points) ** 2
        spread = self.unit * np.sqrt(variance.clip(0))
        varies = spread > 1e-12 * np.abs(self.origin if self.origin is not None else 0)
        spread = np.maximum(spread, MIN_SPREAD * np.maximum.reduceat(spread, self.firsts)[self.groups])
        over_spread = self.absolute / self.points / np.where(varies, spread, np.nan)
        largest, n_varying = np.maximum.reduceat(self.largest, self.firsts), np.bincount(self.groups, varies)
        of_groups = np.bincount(self.groups, np.nan_to_num(over_spread)) / np.where(n_varying, n_varying, np.nan)
        metrics = {
            **self.norms.metrics("relative_error"),
            **self.measured.metrics("measured_error"),
            "component_error": self.relative.sum() / max(1, counts.sum()),
            "component_error_p99": min(_percentile_99(self.histogram.sum(axis=0)), self.largest.max()),
            "component_error_max": self.largest.max(),
            "spread_error": over_spread[varies].mean() if varies.any() else 0.0,
            "spread_error_max": np.nanmax(of_groups) if varies.any() else 0.0,
        }
        if self.invariants:
            metrics["conservation_error"] = self.drift
        seen = self.norms.time_counts > 0
        return Evaluation(
            metrics={f"{split}/{name}": float(value) for name, value in metrics.items()},
            times=self.times[seen],
            error_over_time=self.norms.over_time(seen),
            measured_over_time=self.measured.over_time(seen),
            rms=self.root_of_squares / self.points**0.5,
            largest=self.largest_absolute,
            by_component={
                "mean": np.bincount(self.groups, self.relative) / counts.clip(1),
                "p99": np.minimum([_percentile_99(row) for row in self.histogram], largest),
                "max": largest,
                "spread": of_groups,
            },
            cases=cases,
        )


def mean_and_max(name: str, errors: np.ndarray) -> dict[str, float]:
    """Return the metrics `name` and `name`_max, or none if there are no errors."""
    return {name: float(errors.mean()), f"{name}_max": float(errors.max())} if len(errors) else {}


def _percentile_99(histogram: np.ndarray) -> float:
    """Return the upper edge of the bin that holds the 99th percentile, which is at most 2.3 % too high."""
    index = int(np.searchsorted(histogram.cumsum(), 0.99 * histogram.sum()))
    return 10 ** ((index + 1) / BINS_PER_DECADE + LOWEST_DECADE)

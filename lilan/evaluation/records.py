"""Score a surrogate on a measured record, by a free run through a held-out stretch beside that of a linear model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from data_gen.base.errors import listing
from data_gen.sets.dataset import RECORD, Header, Histories, joined
from data_gen.sets.records import GIVEN, Stretch, pieces, training_series
from data_gen.sets.views import InMemory
from data_gen.signals.linear import fit_linear_model
from lilan.evaluation.intervals import interval_coverage
from lilan.evaluation.outputs import RMS, with_its_unit
from lilan.evaluation.report import Scores, check_coverage, evaluate_with
from lilan.surrogate.signals.surrogate import DrivenSurrogate, free_run
from lilan.surrogate.surrogate import metadata_of

LINEAR, SAMPLES = "linear", "record/scored_samples"  # The linear model's metrics begin with the first.
MIN_CASES = 4  # A free run is drawn in pieces, which are shorter than a window if there would be fewer than this.


class FreeRun(NamedTuple):
    """A held-out part of a stretch, which begins with the `given` samples that only set the starting state."""

    stretch: Stretch
    rows: slice
    given: int

    @property
    def scored(self) -> slice:
        return slice(self.rows.start + self.given, self.rows.stop)


@dataclass(frozen=True)
class _Predicted(Histories):
    predicted: np.ndarray
    estimates: np.ndarray


def free_runs(stretches: Sequence[Stretch], splits: Sequence[str]) -> Iterator[FreeRun]:
    """Yield each stretch's part of these consecutive splits. The given samples lie before it, where there are any."""
    for one in stretches:
        first, end = one.rows_of(splits[0]).start, one.rows_of(splits[-1]).stop
        first = max(first, min(GIVEN, len(one) // 2))
        start = max(0, first - GIVEN)
        while start and np.isnan(one.states[start:first]).all():
            start = max(0, start - GIVEN)
        if first < end and not np.isnan(one.states[start:first]).all():
            yield FreeRun(one, slice(start, end), first - start)


def predicted_run(surrogate: DrivenSurrogate, run: FreeRun) -> tuple[np.ndarray, np.ndarray]:
    """Return the states and their error estimates at a free run's scored times."""
    one, rows = run.stretch, run.rows
    states, estimates = free_run(
        surrogate, one.inputs, one.times[rows], one.signals[rows], one.states[rows][: run.given]
    )
    return states[run.given :], estimates[run.given :]


def rms_errors(runs: Sequence[FreeRun], predicted: Sequence[np.ndarray], states: Any = slice(None)) -> np.ndarray:
    """Return the root mean square error of these states, over the times at which each was measured."""
    truth = np.concatenate([run.stretch.states[run.scored][:, states] for run in runs])
    return np.sqrt(np.nanmean(np.square(np.concatenate(predicted) - truth), axis=0))


def score_record(
    surrogate: DrivenSurrogate, header: Header, stretches: Sequence[Stretch], splits: Sequence[str], name: str
) -> Scores:
    """Score free runs through these consecutive splits, under the split's `name`."""
    metadata, runs = metadata_of(surrogate), list(free_runs(stretches, splits))
    results, n_states = [predicted_run(surrogate, run) for run in runs], len(header.state_names)
    parts = []
    for (one, *_), rows, (states, estimates) in zip(runs, (run.scored for run in runs), results, strict=True):
        columns = np.column_stack([one.filled_states(rows), states, estimates])
        parts.append(Stretch(one.inputs, one.times[rows], columns, one.signals[rows], (len(states), 0, 0)))
    length = min(header.origin[RECORD]["window"], max(2, -(-sum(map(len, parts)) // MIN_CASES)))
    cut = joined(pieces(parts, "train", length))
    truth, states, estimates = np.split(cut.states, [n_states, 2 * n_states], axis=2)
    data = InMemory(header, {name: _Predicted(cut.inputs, cut.times, truth, cut.signals, states, estimates[:, :, 0])})

    def predicted(block: Any) -> np.ndarray:
        return block.predicted

    def with_estimates(block: Any) -> tuple[np.ndarray, np.ndarray]:
        return block.predicted, block.estimates

    evaluation = evaluate_with(predicted, metadata, data, name)
    evaluation = replace(evaluation, rms=rms_errors(runs, [states for states, _ in results]))
    check = check_coverage(with_estimates, metadata, data.blocks(name))
    return Scores(metadata, name, evaluation, check, {}, intervals=interval_coverage(metadata, predicted, data, name))


def linear_metrics(
    names: Sequence[str], wanted: Sequence[str], stretches: Sequence[Stretch], splits: Sequence[str]
) -> dict[str, float]:
    """Fit a linear model of each `wanted` state to the training samples, and score it on the same free runs."""
    runs = list(free_runs(stretches, splits))
    metrics = {SAMPLES: float(sum(run.scored.stop - run.scored.start for run in runs))}
    for state in map(names.index, wanted):
        model, predicted = fit_linear_model(training_series(stretches, state), GIVEN), []
        for one, rows, given in runs:
            observed = one.filled_states(slice(rows.start, rows.start + given))[:, state]
            predicted.append(model.free_run(one.drives(rows), observed)[given:])
        metrics[f"{LINEAR}/{RMS}{names[state]}"] = float(rms_errors(runs, predicted, state))
    return metrics


def record_lines(metrics: Mapping[str, float], units: Mapping[str, str], split: str = "test") -> list[str]:
    """Return sentences that set the free run's errors beside the linear model's, if the metrics are a record's."""
    if SAMPLES not in metrics:
        return []
    prefix = f"{LINEAR}/{RMS}"
    linear = {key.removeprefix(prefix): value for key, value in metrics.items() if key.startswith(prefix)}
    lines = [
        f"Those are of a free run through {metrics[SAMPLES]:,.0f} held-out samples at the record's end, started from "
        f"{GIVEN} given ones. A linear model has "
        + "; ".join(f"{name} {with_its_unit(error, name, units)}" for name, error in linear.items())
        + "."
    ]
    if worse := [name for name, error in linear.items() if error <= metrics.get(f"{split}/{RMS}{name}", 0)]:
        lines.append(
            f"For {listing(worse)}, the network is no better than that. The system may be linear, noise may dominate, "
            "or training may need more hparams.steps."
        )
    return lines

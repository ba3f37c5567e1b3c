"""Score a surrogate on a split, and assemble its report."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.coordinates import Coordinates
from data_gen.base.errors import listing, sentence
from data_gen.problems.inputs import named_values
from data_gen.sets.dataset import DataSet, Trajectories
from lilan.evaluation import plots, verdict
from lilan.evaluation.case_plots import case_figure, curve_errors
from lilan.evaluation.coverage import CoverageCheck
from lilan.evaluation.features import Features, feature_errors
from lilan.evaluation.intervals import COVERAGE, OutputInterval, interval_coverage
from lilan.evaluation.metrics import Case, Evaluation, Predict, evaluate, mean_and_max
from lilan.evaluation.outputs import (
    MAX_NAMED,
    RMS,
    OutputError,
    output_errors,
    output_numbers,
    output_sizes,
    unit_lines,
    with_its_unit,
)
from lilan.evaluation.page import Page
from lilan.evaluation.scalars import Parity, steady_case_figures, with_parity
from lilan.evaluation.summary import SUBSTEPS, beyond_training
from lilan.saved.file import DELAY_DOUBT, Metadata
from lilan.scaling.describe import describe, describe_front
from lilan.scaling.error_measure import FLOOR, state_errors
from lilan.scaling.layout import end_limits
from lilan.scaling.state_measures import absolute_spreads, point_errors
from lilan.surrogate.surrogate import Surrogate, front_of, metadata_of, predictor_of
from lilan.surrogate.torch_backend import TorchSurrogate
from lilan.tables import Rows
from lilan.training.trajectories.knots import interpolated_states

MAX_BLOCKS = 20  # The coverage of the error estimate is checked on this many blocks, which bounds its time.
MAX_VALUES = 20_000_000  # Peaks and fronts are checked on this many values, which are held in memory at once.
MAX_TRAJECTORIES = 512  # They are checked on at most this many trajectories, since each takes a call of its own.
# The relative error, a norm, misleads where one state's own error is above POOR and HIDDEN times that norm.
POOR, HIDDEN = 0.02, 10
LABELS = {
    "relative_error": "relative error",
    "relative_error_max": "relative error of the worst trajectory",
    "measured_error": "error in the states' own measures",
    "measured_error_max": "error in the states' own measures, of the worst trajectory",
    "component_error": "relative error by component, mean",
    "component_error_p99": "relative error by component, 99th percentile",
    "component_error_max": "relative error by component, largest",
    "spread_error": "mean absolute error over each component's spread",
    "spread_error_max": "mean absolute error over its spread, of the worst component",
    "conservation_error": "largest error of a conserved quantity",
    "peak_error": "error of a trajectory's worst peak, mean",
    "peak_error_max": "error of a trajectory's worst peak, largest",
    "front_time_error": "relative error in the time of the front, mean",
    "front_time_error_max": "relative error in the time of the front, largest",
    "direct_front_error": "relative error of front_time, mean",
    "direct_front_error_max": "relative error of front_time, largest",
    "end_time_error": "relative error of a run's duration, mean",
    "end_time_error_max": "relative error of a run's duration, largest",
    "finer_error": f"relative error in steps that are {SUBSTEPS} times finer",
    "finer_spread_error": f"error over the spread in steps that are {SUBSTEPS} times finer",
    "finer_measured_error": f"error in the states' own measures, in steps that are {SUBSTEPS} times finer",
    "longer_measured_error": "error in the states' own measures, of the longer runs",
    "longer_error": "relative error of the longer runs",
    "longer_spread_error": "error over the spread of the longer runs",
    "longer_out_of_range": "fraction of the longer runs that are flagged",
}


@dataclass(frozen=True)
class Scores:
    """A surrogate's errors on one split, from which its metrics and its report follow."""

    metadata: Metadata
    split: str
    evaluation: Evaluation
    check: CoverageCheck | None
    further: dict[str, float]  # These are the metrics of only some jobs, named without the split.
    features: Features | None = None  # Fields and histories have none.
    longer: Case | None = None  # Under signals, this is the median of the longer runs.
    nodes: Coordinates | None = None  # The report draws the fields that have coordinates on these.
    intervals: Sequence[OutputInterval] = ()
    parity: Parity | None = None  # Only outputs that are not time series have this.

    @property
    def metrics(self) -> dict[str, float]:
        def named(metrics: dict[str, float]) -> dict[str, float]:
            return {f"{self.split}/{name}": value for name, value in metrics.items()}

        features = named(self.features.metrics) if self.features else {}
        coverage = self.check.metrics(self.split) if self.check else {}
        outputs = named({f"{RMS}{output.name}": output.rms for output in self.named_outputs})
        outputs |= named({f"{COVERAGE}{output.name}": output.coverage for output in self.intervals})
        return self.evaluation.metrics | outputs | features | coverage | named(self.further)

    @property
    def named_outputs(self) -> list[OutputError]:
        """The errors of the outputs in their order. Of many, only those with the largest errors over their spreads."""
        outputs, numbers = output_errors(self.evaluation, self.metadata), output_numbers(self.metadata)
        over_spread = np.nan_to_num(self.evaluation.by_component["spread"])[_components(self.metadata)[1]]
        worst = np.argsort(-np.bincount(numbers, over_spread) / np.bincount(numbers), kind="stable")
        return [outputs[index] for index in sorted(worst[:MAX_NAMED])]

    @property
    def absolute_outputs(self) -> list[str]:
        """The names of the outputs whose error is measured over their spread."""
        metadata = self.metadata
        counts = np.bincount(output_numbers(metadata), absolute_spreads(metadata.scaling, metadata.layout) > 0)
        return list(itertools.compress(output_sizes(metadata), counts))

    @property
    def over_time(self) -> Rows:
        pairs = zip(self.evaluation.times, self.evaluation.error_over_time, strict=True)
        return [{"time": time, "R1": error} for time, error in pairs if not self.metadata.is_steady]

    @property
    def caution(self) -> str | None:
        """A warning if the measured error is small only because large states hide the others."""
        names, hidden = _components(self.metadata)[0], []
        if self.metadata.domain or len(names) == 1:
            return None
        limit = max(POOR, HIDDEN * self.evaluation.metrics[f"{self.split}/measured_error"])
        measures = {"mean error, over its spread": self.evaluation.by_component["spread"]}
        if self.features:
            measures["peak"] = self.features.by_state
        for what, errors in measures.items():
            if np.nan_to_num(errors).max() > limit:
                worst = int(np.nanargmax(errors))
                hidden.append(f"{names[worst]} is {errors[worst]:.0%} off in its {what}")
        if not hidden:
            return None
        return f"The mean error is small only because large states hide others: {'; '.join(hidden)}."

    @property
    def worst_state(self) -> tuple[str, float] | None:
        """The name and the largest error of the worst state in the drawn cases, if their figures show each state."""
        metadata = self.metadata
        if metadata.domain or metadata.signal_names or metadata.timeless_outputs or any(metadata.outputs.values()):
            return None
        by_case = [np.nanmax(curve_errors(case, metadata), axis=0) for case in self.evaluation.cases.values()]
        largest = np.max(by_case, axis=0)
        return metadata.state_names[int(largest.argmax())], float(largest.max())

    def page(self) -> Page:
        """Assemble the report's verdict, figures and tables."""
        metadata, evaluation = self.metadata, self.evaluation
        cases = {f"{name.capitalize()} case": case for name, case in evaluation.cases.items()}
        if metadata.is_steady:
            figures = steady_case_figures(cases, metadata, self.nodes)
        else:
            figures = {heading: case_figure(case, heading, metadata, self.nodes) for heading, case in cases.items()}
            figures["Error over time"] = plots.error_over_time(evaluation, metadata)
        if self.longer:
            figures["A longer run"] = case_figure(self.longer, "Median of the longer runs", metadata)
        scaling = describe(
            metadata.scaling, metadata.input_names, metadata.state_names, metadata.layout, metadata.is_steady
        )
        front = [describe_front(self.features.front, metadata.predicted_names)] if self.features else []
        has_few_runs = "val" in metadata.origin.get("trained_on", ())
        judged = verdict.of_trajectories(
            self.metrics, self.split, self.caution, has_few_runs, self.worst_state, self.absolute_outputs
        )
        if "finer_error" in self.further:
            judged.remarks.insert(0, beyond_training(self.metrics, self.split))
        if doubt := metadata.origin.get(DELAY_DOUBT):
            judged.remarks.append(sentence(doubt))
        if metadata.input_design:
            judged.remarks.extend(map(sentence, metadata.input_design.cautions()))
        judged.remarks[:0] = unit_lines(self.metrics, metadata.units, self.split)
        intervals = {output.name: output.cells(metadata) for output in self.intervals}
        page = Page(
            verdict=judged,
            metrics=self.metrics,
            labels=LABELS,
            origin=metadata.origin,
            figures=figures,
            scaling=[*scaling, *front],
            state_names=_components(metadata)[0],
            by_state=evaluation.by_component | ({"peak": self.features.by_state} if self.features else {}),
            check=self.check,
            captions={heading: _caption(case, metadata) for heading, case in cases.items()},
            outputs=[
                [name, *(with_its_unit(error, name, metadata.units) for error in errors), *intervals.get(name, ())]
                for name, *errors in output_errors(evaluation, metadata)
            ],
        )
        return with_parity(page, self.parity, metadata)


def score(
    surrogate: Surrogate,
    data: DataSet,
    split: str,
    skip: int = 0,
    threads: int | None = None,
    check: CoverageCheck | None = None,
    predictor: TorchSurrogate | None = None,
) -> Scores:
    """Score a surrogate on a split. Cross-validation gives its out-of-fold `predictor` and its own coverage `check`."""
    metadata, predictor = metadata_of(surrogate), predictor or predictor_of(surrogate).torch
    evaluation, features, further = evaluated(metadata, predictor, data, split, skip, threads), None, {}
    if not (metadata.has_fields or metadata.is_steady):
        count = int(np.clip(MAX_VALUES // np.prod(data.shapes[split][1:]), 1, MAX_TRAJECTORIES))
        block, predict = data.read(split, slice(count)).without_first(skip), _predict(metadata, predictor, threads)
        own_times = predictor.own_times if metadata.architecture.front_marks else None
        direct = predictor.front_times(block.inputs) if metadata.architecture.learns_front_time else None
        features = feature_errors(predict, own_times, block, data.header, front_of(surrogate), direct)

    def with_estimates(block: Trajectories) -> tuple[np.ndarray, np.ndarray]:
        states, estimates = predictor_of(surrogate).states_and_estimates(block.inputs, block.filled_times, threads)
        return interpolated_states(predictor.model, metadata.knots, block) if metadata.knots else states, estimates

    intervals = interval_coverage(
        metadata, None if check else lambda block: with_estimates(block)[0], data, split, skip
    )
    blocks = (block.without_first(skip) for block in data.blocks(split))
    check = check or check_coverage(with_estimates, metadata, blocks)
    if metadata.layout and metadata.layout.end_time_network:
        errors = np.concatenate([_end_errors(metadata, predictor, block) for block in data.blocks(split)])
        further = mean_and_max("end_time_error", errors)
    parity = Parity.of(_predict(metadata, predictor, threads), metadata, data, split)
    others: dict[str, Any] = {"nodes": data.header.coordinates, "intervals": intervals, "parity": parity}
    return Scores(metadata, split, evaluation, check, further, features, **others)


def evaluated(
    metadata: Metadata, predictor: TorchSurrogate, data: DataSet, split: str, skip: int, threads: int | None = None
) -> Evaluation:
    predict = _predict(metadata, predictor, threads)
    return evaluate_with(lambda block: predict(block.inputs, block.filled_times), metadata, data, split, skip)


def evaluate_with(
    predict: Callable[[Trajectories], np.ndarray], metadata: Metadata, data: DataSet, split: str, skip: int = 0
) -> Evaluation:
    """Score any predictions of a surrogate's states. Below its knee, the error of a state counts as absolute."""
    knees = np.array([scale.unit if scale.kind == "asinh" else 0.0 for scale in metadata.scaling.states])
    invariants = metadata.scaling.invariants
    if metadata.layout and metadata.layout.decodes_fields:
        knees, invariants = FLOOR * metadata.layout.sizes(knees / FLOOR), []
    spreads = absolute_spreads(metadata.scaling, metadata.layout)
    measure = partial(point_errors, spreads=spreads, outputs=output_numbers(metadata))
    return evaluate(predict, data, split, invariants, skip, knees, _components(metadata)[1], measure)


def check_coverage(
    predict: Callable[[Trajectories], tuple[np.ndarray, np.ndarray]], metadata: Metadata, blocks: Iterable[Trajectories]
) -> CoverageCheck | None:
    """Pair the errors with their estimates, if the surrogate has any. `predict` returns states and estimates."""
    if not metadata.error_estimate:
        return None
    sizes, pairs = np.array(metadata.error_estimate.sizes), []
    sizes = metadata.layout.sizes(sizes) if metadata.layout else sizes
    for block in itertools.islice(blocks, MAX_BLOCKS):
        states, estimates = predict(block)
        is_counted = block.present & ~np.isnan(estimates)
        pairs.append((state_errors(states, block.states, sizes).max(axis=2)[is_counted], estimates[is_counted]))
    return CoverageCheck(*map(np.concatenate, zip(*pairs, strict=True)))


def _predict(metadata: Metadata, predictor: TorchSurrogate, threads: int | None) -> Predict:
    """Return a function that holds a run's last states after its predicted end, whose error is scored separately."""

    def predict(inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        states = np.empty((*times.shape, len(metadata.predicted_names)))
        predictor.predict_into(states, inputs, times, threads, None, blanks=False)
        return states

    return predict


def _components(metadata: Metadata) -> tuple[list[str], np.ndarray]:
    """Return the names that a report lists, and which of them each state belongs to. A decoded field is one."""
    layout, names = metadata.layout, metadata.predicted_names
    is_first = np.ones(len(names), bool)
    for part in layout.parts() if layout else ():
        if part.field:
            is_first[part.states.start + 1 : part.states.stop] = False
            names = [*names[: part.states.start], part.name, *names[part.states.start + 1 :]]
    return list(itertools.compress(names, is_first)), is_first.cumsum() - 1


def _end_errors(metadata: Metadata, predictor: TorchSurrogate, block: Trajectories) -> np.ndarray:
    """Return the relative errors in the durations of the runs that end, or that are predicted to.

    A run that stops at a stored time ended somewhere between that time and the next.
    """
    earliest, latest = end_limits(block.filled_times[:, -1], np.array(metadata.times))
    predicted = predictor.log_durations(block.inputs)
    errors = np.abs(np.expm1(np.minimum(predicted, 0) - np.minimum(predicted.clip(earliest, latest), 0)))
    return errors[(predicted < 0) | (earliest < 0)]


def _caption(case: Case, metadata: Metadata) -> str:
    names = metadata.input_names[: metadata.scaling.n_parameters]
    named = named_values(names, case.inputs, metadata.choices)
    values = listing(f"{name} = {value:{'' if name in metadata.choices else '.5g'}}" for name, value in named.items())
    is_shaded = metadata.intervals and (metadata.signal_names or 1 in output_sizes(metadata).values())
    sentences = ["The shading is the 95 % interval." if is_shaded else "", f"Its inputs: {values}" if values else ""]
    return " ".join(filter(None, sentences))

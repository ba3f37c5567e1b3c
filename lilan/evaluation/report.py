"""Scoring a surrogate of trajectories on a split, and what its report shows."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from data_gen.base.errors import listing
from data_gen.sets.dataset import DataSet
from lilan.evaluation import plots, verdict
from lilan.evaluation.bound_coverage import BoundCheck
from lilan.evaluation.features import Features, feature_errors
from lilan.evaluation.metrics import Case, Evaluation, evaluate
from lilan.evaluation.page import Page
from lilan.saved.file import Metadata
from lilan.scaling.describe import describe
from lilan.scaling.error_measure import state_errors
from lilan.surrogate.surrogate import Surrogate

MOST_BLOCKS = 20  # on which the bound is checked
MOST_VALUES = 20_000_000  # of the trajectories whose peaks and fronts are checked
MOST_TRAJECTORIES = 512
# R2 alone would mislead where a state's own error is above POOR, and HIDDEN times R2.
POOR, HIDDEN = 0.02, 10
LABELS = {
    "relative_error": "relative error (R2)",
    "relative_error_max": "relative error of the worst trajectory",
    "component_error": "relative error by component, mean",
    "component_error_p99": "relative error by component, 99th percentile",
    "component_error_max": "relative error by component, largest",
    "spread_error": "mean absolute error over each component's spread",
    "spread_error_max": "mean absolute error over its spread, of the worst component",
    "conservation_error": "largest error of a conserved total",
    "peak_error": "error of a trajectory's worst peak, mean",
    "peak_error_max": "error of a trajectory's worst peak, largest",
    "front_time_error": "relative error in the time of the front, mean",
    "front_time_error_max": "relative error in the time of the front, largest",
    "direct_front_error": "relative error of front_time, mean",
    "direct_front_error_max": "relative error of front_time, largest",
}


@dataclass(frozen=True)
class Scores:
    metadata: Metadata
    split: str
    evaluation: Evaluation
    features: Features | None  # a field has none
    check: BoundCheck | None

    @property
    def metrics(self) -> dict[str, float]:
        parts = (part.metrics(self.split) for part in (self.features, self.check) if part)
        return self.evaluation.metrics | {name: value for part in parts for name, value in part.items()}

    @property
    def caution(self) -> str | None:
        """Where R2 is small only because large states hide the others."""
        if self.features is None:
            return None
        names, hidden = self.metadata.state_names, []
        limit = max(POOR, HIDDEN * self.evaluation.metrics[f"{self.split}/relative_error"])
        measures = {
            "mean error, over its spread": self.evaluation.by_component["spread"],
            "peak": self.features.by_state,
        }
        for what, errors in measures.items():
            if np.nan_to_num(errors).max() > limit:
                worst = int(np.nanargmax(errors))
                hidden.append(f"{names[worst]} is {errors[worst]:.0%} off in its {what}")
        return (
            f"The mean error is small only because large states hide others: {'; '.join(hidden)}." if hidden else None
        )

    def page(self) -> Page:
        metadata, evaluation = self.metadata, self.evaluation
        cases = {f"{name.capitalize()} case": case for name, case in evaluation.cases.items()}
        figures = {heading: plots.case_figure(case, heading, metadata) for heading, case in cases.items()}
        figures["Error over time"] = plots.error_over_time(evaluation, metadata)
        scaling = describe(metadata.scaling, metadata.input_names, metadata.state_names)
        return Page(
            verdict=verdict.of_trajectories(self.metrics, self.split, self.caution),
            metrics=self.metrics,
            labels=LABELS,
            origin=metadata.origin,
            figures=figures,
            scaling=[*scaling, f"front: timed by {self.features.front_state}"] if self.features else scaling,
            state_names=metadata.state_names,
            by_state=evaluation.by_component | ({"peak": self.features.by_state} if self.features else {}),
            check=self.check,
            captions={heading: _caption(case, metadata) for heading, case in cases.items()},
        )


def score(surrogate: Surrogate, data: DataSet, split: str, skip: int = 0, threads: int | None = None) -> Scores:
    metadata, scaling = surrogate._metadata, surrogate._metadata.scaling
    predict = partial(surrogate.predict, backend="torch", threads=threads, out_of_range="ignore")
    knees = np.array([scale.unit if scale.kind == "asinh" else 0.0 for scale in scaling.states])
    evaluation = evaluate(predict, data, split, scaling.totals, skip, knees)
    features, check = None, None
    if metadata.domain is None:
        count = int(np.clip(MOST_VALUES // np.prod(data.shapes[split][1:]), 1, MOST_TRAJECTORIES))
        own_times = surrogate._torch.own_times if metadata.architecture.front_marks else None
        features = feature_errors(
            predict, own_times, data.read(split, slice(count)).without_first(skip), data.header, scaling.front
        )
        if scaling.front:
            inputs = data.inputs(split)[:count]
            fronts = surrogate.front_time(inputs, backend="torch", out_of_range="ignore")
            features = replace(features, direct_fronts=fronts)
    if metadata.bound:
        pairs = []
        for block in (block.without_first(skip) for block in itertools.islice(data.blocks(split), MOST_BLOCKS)):
            states, bounds = np.empty(block.states.shape), np.empty(block.times.shape)
            surrogate._run(None, states, block.inputs, block.filled_times, threads, bounds, quietly=True)
            errors = state_errors(states, block.states, np.array(metadata.bound.sizes)).max(axis=2)
            pairs.append((errors[block.present], bounds[block.present]))
        check = BoundCheck(*map(np.concatenate, zip(*pairs, strict=True)))
    return Scores(metadata, split, evaluation, features, check)


def _caption(case: Case, metadata: Metadata) -> str:
    names = metadata.input_names[: metadata.scaling.n_parameters]
    values = listing(f"{name} = {value:.5g}" for name, value in zip(names, case.inputs, strict=False))
    return f"Its inputs: {values}" if values else ""

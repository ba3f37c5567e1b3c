"""What the report of a surrogate of trajectories shows."""

from data_gen.errors import listing
from lilan.evaluation import plots
from lilan.evaluation.metrics import Case, Evaluation
from lilan.evaluation.page import Page
from lilan.saved.file import Metadata
from lilan.scaling.describe import describe

LABELS = {
    "relative_error": "relative error (R2)",
    "component_error": "relative error by component, mean",
    "component_error_p99": "relative error by component, 99th percentile",
    "component_error_max": "relative error by component, largest",
    "spread_error": "mean absolute error over each component's spread",
    "conservation_error": "largest error of a conserved total",
}


def trajectory_page(metadata: Metadata, evaluation: Evaluation) -> Page:
    cases = {f"{name.capitalize()} case": case for name, case in evaluation.cases.items()}
    figures = {heading: plots.case_figure(case, heading, metadata) for heading, case in cases.items()}
    figures["Error over time"] = plots.error_over_time(evaluation, metadata)
    return Page(
        metrics=evaluation.metrics,
        labels=LABELS,
        origin=metadata.origin,
        figures=figures,
        scaling=describe(metadata.scaling, metadata.input_names, metadata.state_names),
        state_names=metadata.state_names,
        by_state=evaluation.by_component,
        check=evaluation.check,
        captions={heading: _caption(case, metadata) for heading, case in cases.items()},
    )


def _caption(case: Case, metadata: Metadata) -> str:
    names = metadata.input_names[: metadata.scaling.n_parameters]
    return listing(f"{name} = {value:.5g}" for name, value in zip(names, case.inputs, strict=False))

"""What the report of a stepper shows."""

from lilan.evaluation import step_plots, verdict
from lilan.evaluation.page import Page
from lilan.evaluation.steps import LongRuns, SingleSteps
from lilan.saved.file import StepMetadata

LABELS = {
    "relative_error": "error of one step, mean",
    "relative_error_p99": "error of one step, 99th percentile",
    "change_error": "error of one step over its change, median",
    "conservation_error": "largest error of a conserved total",
    "run_error": "error at the worst time of long runs as a host code makes them",
    "drift_error": "error after a long run from a settled state, worst",
    "run_temperature_error": "temperature error at the worst time of long runs as a host code makes them (K)",
    "drift_temperature_error": "temperature drift from equilibrium, worst (K)",
    "delay_error": "relative error of the ignition delay, mean",
    "delay_error_max": "relative error of the ignition delay, worst",
}


def step_page(
    metadata: StepMetadata, single: SingleSteps, long: LongRuns | None, raced: dict[str, float] | None = None
) -> Page:
    figures = {}
    if long and long.metrics:
        figures["Long runs"] = step_plots.long_runs(long, metadata)
        if "test/delay_error" in long.metrics:
            figures["Ignition delays"] = step_plots.delays(long)
        figures["Drift"] = step_plots.drift(long, metadata)
    metrics = dict(single.metrics)
    if long:
        metrics |= long.metrics
    if raced:
        metrics["test/run_error"] = raced["test/run_error"]
    return Page(
        verdict=verdict.of_steps(metrics, raced),
        metrics=metrics,
        labels=LABELS,
        origin=metadata.origin,
        figures=figures,
        scaling=metadata.scaling.describe(metadata.column_names),
        state_names=metadata.state_names,
        by_state=single.by_state,
        check=single.check,
    )

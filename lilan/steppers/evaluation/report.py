"""What the report of a stepper shows."""

from collections.abc import Mapping

from lilan.evaluation.page import Page
from lilan.evaluation.verdict import Verdict, coverage_tile
from lilan.steppers.evaluation import against_solver, plots
from lilan.steppers.evaluation.metrics import LongRuns, SingleSteps
from lilan.steppers.saved import StepMetadata
from lilan.tables import percent

LABELS = {
    "relative_error": "error of one step, mean",
    "relative_error_p99": "error of one step, 99th percentile",
    "change_error": "error of one step over its change, median",
    "conservation_error": "largest error of a conserved quantity",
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
        figures["Long runs"] = plots.long_runs(long, metadata)
        if "test/delay_error" in long.metrics:
            figures["Ignition delays"] = plots.delays(long)
        figures["Drift"] = plots.drift(long, metadata)
    metrics = dict(single.metrics)
    if long:
        metrics |= long.metrics
    if raced:
        metrics["test/run_error"] = raced["test/run_error"]
    return Page(
        verdict=_verdict(metrics, raced),
        metrics=metrics,
        labels=LABELS,
        origin=metadata.origin,
        figures=figures,
        scaling=metadata.scaling.describe(metadata.column_names),
        state_names=metadata.state_names,
        by_state=single.by_state,
        check=single.check,
    )


def _verdict(metrics: Mapping[str, float], raced: Mapping[str, float] | None) -> Verdict:
    """A stepper is good if it beats the solver at equal error. `raced` holds the result of that race."""
    own = {key.partition("/")[2]: value for key, value in metrics.items()}
    figures = {"mean error of one step": percent(own["relative_error"])}
    if not raced:
        reason = f"One step is {percent(own['relative_error'])} off on average, but errors add up over a run."
        return Verdict("This stepper was not timed against the solver.", reason, figures | coverage_tile(own))
    *details, judgement = against_solver.verdict(raced)
    figures["worst error in long runs"] = percent(raced["test/run_error"])
    speed_up = raced["race/stepper_solver_seconds"] / raced["race/stepper_seconds"]
    figures["speed over the solver's, at equal error"] = f"{speed_up:.2g} times"
    return Verdict(judgement, "", figures | coverage_tile(own), details)

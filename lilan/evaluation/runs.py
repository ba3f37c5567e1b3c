"""The parts of a report that costly runs add: their cross-validation, a Gaussian process and the failures."""

from collections.abc import Mapping
from dataclasses import replace

from data_gen.base.errors import listing, sentence
from data_gen.sets.dataset import DataSet
from data_gen.simulators.generate import UNRESOLVED
from lilan.evaluation.page import Page
from lilan.evaluation.plots import failures_figure
from lilan.nets.architecture import GAUSSIAN_PROCESS
from lilan.saved.file import Metadata
from lilan.tables import percent

# The Gaussian process is advised once the network's error is this many times its own, which is beyond chance.
FAR_CLOSER = 1.5


def how_tested(metrics: Mapping[str, float]) -> list[str]:
    """Describe the cross-validation and the comparison with a Gaussian process, for the terminal and the report."""
    lines = []
    if "folds" in metrics:
        outlook = "On new runs the error tends to be smaller."
        if "untested_inputs" in metrics:
            outlook = "They hold only on the levels of the grid, since no run lies between those."
        lines.append(
            f"No run is held back, so these figures are cross-validated: {metrics['runs']:.0f} runs in "
            f"{metrics['folds']:.0f} folds. {outlook}"
        )
    if "test/end_time_error" in metrics:
        mean, worst = (percent(metrics[f"test/end_time_error{kind}"]) for kind in ("", "_max"))
        lines.append(f"end_time is {mean} off (worst {worst}).")
    if f"{GAUSSIAN_PROCESS}/spread_error" in metrics:
        theirs, ours = metrics[f"{GAUSSIAN_PROCESS}/spread_error"], metrics["test/spread_error"]
        line = f"Over the spread it is {percent(ours)} off, and a Gaussian process {percent(theirs)}, tested alike."
        if ours > FAR_CLOSER * theirs and not any(key.startswith("candidate/") for key in metrics):
            line += " To get the better model, train with select=true."
        lines.append(line)
    return lines


def with_runs(page: Page, metrics: Mapping[str, float], data: DataSet, metadata: Metadata) -> Page:
    """Add the cross-validation, the Gaussian process's error and the failed runs to a report."""
    figures = dict(page.verdict.figures)
    if f"{GAUSSIAN_PROCESS}/spread_error" in metrics:
        both = (percent(metrics[f"{split}/spread_error"]) for split in ("test", GAUSSIAN_PROCESS))
        figures["error over the spread; a Gaussian process's"] = "; ".join(both)
    remarks = [*how_tested(metrics), *page.verdict.remarks]
    if warning := data.header.origin.get(UNRESOLVED):
        remarks.insert(0, sentence(warning))
    verdict = replace(page.verdict, figures=figures, remarks=remarks)
    page = replace(page, verdict=verdict, metrics={key: value for key, value in metrics.items() if "/" in key})
    if (header := data.header).failed:
        kinds = listing(f"{count} {kind}" for kind, count in header.origin.get("failures", {}).items())
        outcome = "The surrogate flags inputs there as out of range."
        if metadata.scaling.failures is None:
            outcome = "They are too few or too scattered to mark a region, so the surrogate flags none."
        page.figures["Where runs fail"] = failures_figure(header, data.inputs("train"), metadata)
        page.captions["Where runs fail"] = f"{len(header.failed)} runs failed ({kinds}). {outcome}"
    return page

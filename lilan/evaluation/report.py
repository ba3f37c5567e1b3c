"""report.html: one self-contained page."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jinja2 import Template

from data_gen.errors import listing
from data_gen.files import write_file
from lilan.evaluation import plots
from lilan.evaluation.metrics import Case, Evaluation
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


def write_report(
    path: Path, title: str, metadata: Metadata, evaluation: Evaluation, history: Sequence[Mapping[str, float]] = ()
) -> dict[str, bytes]:
    """Write the page, and return its pictures by heading."""
    figures = {
        f"{name.capitalize()} case": plots.case_figure(case, f"{name.capitalize()} case", metadata)
        for name, case in evaluation.cases.items()
    }
    figures["Error over time"] = plots.error_over_time(evaluation, metadata)
    figures["Error by component"] = plots.error_by_component(evaluation, metadata)
    if history:
        figures["Loss curves"] = plots.loss_curves(history)
    pictures = {heading: plots.png(figure) for heading, figure in figures.items()}
    captions = {f"{name.capitalize()} case": _caption(case, metadata) for name, case in evaluation.cases.items()}

    summary = [
        (f"{key.partition('/')[0]} {LABELS[key.partition('/')[2]]}", f"{value:.2e}")
        for key, value in evaluation.metrics.items()
    ]
    summary += [
        (key, metadata.origin[key]) for key in ("method", "parameters", "steps", "seed") if key in metadata.origin
    ]
    columns = np.transpose([evaluation.by_component[key] for key in ("mean", "p99", "max", "spread")])
    page = Template(Path(__file__).with_name("report.html.jinja").read_text(), autoescape=True).render(
        title=title,
        summary=summary,
        figures=[(heading, captions.get(heading), base64.b64encode(png).decode()) for heading, png in pictures.items()],
        scaling=describe(metadata.scaling, metadata.input_names, metadata.state_names),
        components=[
            (name, ["" if np.isnan(value) else f"{value:.1e}" for value in row])
            for name, row in zip(metadata.state_names, columns, strict=True)
        ],
    )
    write_file(path, page)
    return pictures


def _caption(case: Case, metadata: Metadata) -> str:
    names = metadata.input_names[: metadata.scaling.n_parameters]
    return listing(f"{name} = {value:.5g}" for name, value in zip(names, case.inputs, strict=False))

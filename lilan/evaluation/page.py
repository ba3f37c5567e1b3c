"""report.html: one self-contained page."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Template
from matplotlib.figure import Figure

from data_gen.base.files import write_file
from lilan.evaluation import bound_coverage, plots

COLUMNS = {
    "mean": "Mean",
    "p99": "99th percentile",
    "max": "Largest",
    "spread": "Mean absolute, over the spread",
    "peak": "Of the peak, mean",
}


@dataclass
class Page:
    metrics: Mapping[str, float]
    labels: Mapping[str, str]  # of the metrics, without their split
    origin: Mapping[str, Any]
    figures: dict[str, Figure]
    scaling: list[str]
    state_names: list[str]
    by_state: Mapping[str, np.ndarray]  # under the keys of COLUMNS
    captions: dict[str, str] = field(default_factory=dict)
    check: bound_coverage.BoundCheck | None = None
    caution: str | None = None

    def write(self, path: Path, title: str, history: Sequence[Mapping[str, float]] = ()) -> dict[str, bytes]:
        """Returns the page's pictures by heading."""
        figures = self.figures | {"Error by component": plots.error_by_component(self.by_state, self.state_names)}
        if self.check:
            figures["Bound on the error"] = self.check.figure()
        if history:
            figures["Loss curves"] = plots.loss_curves(history)
        pictures = {heading: plots.png(figure) for heading, figure in figures.items()}
        labels = {**self.labels, **bound_coverage.LABELS}
        summary = [
            (f"{key.partition('/')[0]} {labels[key.partition('/')[2]]}", f"{value:.2e}")
            for key, value in self.metrics.items()
        ]
        if "difference" in (audit := self.origin.get("data", {}).get("audit", {})):
            summary.insert(1, (f"error of the training data, against {audit['method']}", f"{audit['difference']:.2e}"))
        summary += [(key, self.origin[key]) for key in ("method", "parameters", "steps", "seed") if key in self.origin]
        rows = np.transpose(list(self.by_state.values()))
        page = Template(Path(__file__).with_name("report.html.jinja").read_text(), autoescape=True).render(
            title=title,
            caution=self.caution,
            summary=summary,
            figures=[(name, self.captions.get(name), base64.b64encode(png).decode()) for name, png in pictures.items()],
            scaling=self.scaling,
            columns=[COLUMNS[key] for key in self.by_state],
            components=[
                (name, ["" if np.isnan(value) else f"{value:.1e}" for value in row])
                for name, row in zip(self.state_names, rows, strict=True)
            ],
        )
        write_file(path, page)
        return pictures

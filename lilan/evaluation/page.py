"""Write report.html, which is one self-contained page."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Template
from matplotlib.figure import Figure

from data_gen.base.files import write_file
from lilan.evaluation import coverage, plots
from lilan.evaluation.intervals import COVERAGE
from lilan.evaluation.outputs import RMS
from lilan.evaluation.verdict import Verdict
from lilan.figures import png
from lilan.tables import percent

NOT_PERCENTAGES = ("bound_ratio", "run_temperature_error", "drift_temperature_error")


@dataclass
class Page:
    """The contents of a report. The first of its `figures` stands at the top, under the verdict."""

    verdict: Verdict
    metrics: Mapping[str, float]
    labels: Mapping[str, str]  # Its keys are the names of the metrics, without their split.
    origin: Mapping[str, Any]
    figures: dict[str, Figure]
    scaling: list[str]
    state_names: list[str]
    by_state: Mapping[str, np.ndarray]  # Its keys are among those of plots.COLUMNS.
    captions: dict[str, str] = field(default_factory=dict)
    check: coverage.CoverageCheck | None = None
    outputs: list[list[str]] = field(default_factory=list)  # Each row has a name, two errors, and any interval.

    def write(self, path: Path, title: str, history: Sequence[Mapping[str, float]] = ()) -> dict[str, bytes]:
        """Write the page with the loss curves of a training `history`, and return its PNG pictures by heading."""
        figures = self.figures | {"Error by component": plots.error_by_component(self.by_state, self.state_names)}
        captions = dict(self.captions)
        if len(history) > 1:
            figures["Loss curves"] = plots.loss_curves(history)
        if self.check:
            figures["Error estimate"] = self.check.figure()
            captions["Error estimate"] = coverage.CAPTION
        pictures = {heading: png(figure) for heading, figure in figures.items()}
        rows = np.transpose(list(self.by_state.values()))
        page = Template(Path(__file__).with_name("report.html.jinja").read_text(), autoescape=True).render(
            title=title,
            verdict=self.verdict,
            summary=self._summary(),
            figures=[(name, captions.get(name), base64.b64encode(image).decode()) for name, image in pictures.items()],
            scaling=self.scaling,
            outputs=self.outputs,
            columns=[plots.COLUMNS[key] for key in self.by_state],
            components=[
                (name, ["" if np.isnan(value) else percent(value) for value in row])
                for name, row in zip(self.state_names, rows, strict=True)
            ],
        )
        write_file(path, page)
        return pictures

    def _summary(self) -> list[tuple[str, Any]]:
        labels = {**self.labels, **coverage.LABELS}
        rows: list[tuple[str, Any]] = []
        for key, value in self.metrics.items():
            split, _, name = key.partition("/")
            if name.startswith((RMS, COVERAGE)):  # The table of the outputs gives these.
                continue
            text = f"{value:.2g}" if name in NOT_PERCENTAGES else percent(value)
            rows.append((f"{split.replace('_', ' ')} {labels[name]}", text))
        audit = self.origin.get("data", {}).get("audit", {})
        if "difference" in audit:
            rows.append((f"error of the training data, against {audit['method']}", percent(audit["difference"])))
        keys = ("method", "parameters", "steps", "seed")
        return rows + [(key, self.origin[key]) for key in keys if key in self.origin]

"""A study's jobs as rows of a table, and the curves that they stored."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from lilan.studies.definition import Study
from lilan.studies.runner import Cell


def result_rows(study: Study, cells: list[Cell]) -> list[dict[str, Any]]:
    rows = []
    for cell in cells:
        assert cell.outcome is not None
        metrics = cell.outcome.metrics
        published = study.published.get(cell.problem, {}).get(cell.series)
        rate = [line.partition("=")[2] for line in cell.outcome.overrides if line.startswith("hparams.learning_rate=")]
        rows.append(
            {"problem": cell.problem, "series": cell.series}
            | ({study.x: cell.x} if study.x else {})
            | {"R2": metrics.get("test/relative_error")}
            | (
                {"published R2": published.get(cell.x) if isinstance(published, dict) else published}
                if study.published
                else {}
            )
            | {"by component": metrics.get("test/component_error")}
            | {key: metrics.get(key) for key in ("parameters", "steps", "train_seconds")}
            | ({"learning rate": "".join(rate)} if any(series.rates for series in study.series.values()) else {})
            | {
                "status": f"failed: {cell.outcome.failure}" if cell.outcome.failure else "done",
                "job": cell.outcome.folder.path.name,
            }
        )
    return rows


def read_curve(path: Path, x: str, y: str) -> np.ndarray:
    """Two columns of a run's CSV file, as (2, n)."""
    with open(path, newline="") as file:
        return np.array([(row[x], row[y]) for row in csv.DictReader(file) if row[y]], float).T

"""A study's jobs as rows of a table, and the curves that they stored."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from lilan.studies.definition import Study
from lilan.studies.runner import RATE, Results


def result_rows(study: Study, results: Results) -> list[dict[str, Any]]:
    rows = []
    for cell, outcome in results.items():
        row: dict[str, Any] = {"problem": cell.problem, "series": cell.series}
        if study.x:
            row[study.x] = cell.x
        row["R2"] = outcome.metrics.get("test/relative_error")
        if any(other.problem in study.published for other in results):
            published = study.published.get(cell.problem, {}).get(cell.series)
            row["published R2"] = published.get(cell.x) if isinstance(published, dict) else published
        row["by component"] = outcome.metrics.get("test/component_error")
        row |= {key: outcome.metrics.get(key) for key in ("parameters", "steps", "train_seconds")}
        if any(series.rates for series in study.series.values()):
            row["learning rate"] = "".join(line[len(RATE) :] for line in outcome.overrides if line.startswith(RATE))
        row["status"] = f"failed: {outcome.failure}" if outcome.failure else "done"
        rows.append(row | {"job": outcome.folder.path.name})
    return rows


def read_curve(path: Path, x: str, y: str) -> np.ndarray:
    """Two columns of a run's CSV file, as (2, n)."""
    with open(path, newline="") as file:
        return np.array([(row[x], row[y]) for row in csv.DictReader(file) if row[y]], float).T

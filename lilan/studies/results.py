"""A study's jobs as rows of a table, and the curves that they stored."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lilan.jobs.config import compose_settings
from lilan.saved.file import Metadata, read_surrogate
from lilan.studies.cells import Cell
from lilan.studies.costs import Costs
from lilan.studies.definition import Study
from lilan.studies.runner import Results
from lilan.studies.tuning import WITHOUT_LATENT
from lilan.sweeps.launch import Outcome

Row = dict[str, Any]
BETWEEN = "R2 between the times"
PREDICT_TIME = "microseconds a trajectory"


def result_rows(study: Study, results: Results, costs: Costs, between: Mapping[Cell, float]) -> list[Row]:
    """Return a row for each job, and then one for each setting of a solver."""
    has_published = any(cell.problem in study.published for cell in results)
    rows = []
    for cell, outcome in results.items():
        row: Row = {"problem": cell.problem, "series": cell.series}
        if study.x:
            row[study.x] = cell.x
        if study.close_seeds:
            row["seed"] = compose_settings(outcome.overrides).seed
        row["R2"] = outcome.metrics.get("test/relative_error")
        if between:
            row[BETWEEN] = between.get(cell)
        if cell in costs.networks:
            row[PREDICT_TIME] = 1e6 * costs.networks[cell]
        if has_published:
            row["published R2"] = _published(study, cell)
        row["by component"] = outcome.metrics.get("test/component_error")
        row |= {key: outcome.metrics.get(key) for key in ("parameters", "steps", "train_seconds")}
        row |= _tuned(study, outcome) if study.series[cell.series].takes_steps else {}
        row["status"] = outcome.status
        row["job"] = outcome.folder.path.name
        rows.append(row)
    for problem, points in costs.solvers.items():
        for point in points:
            name, microseconds = f"{point.name}, {point.setting}", 1e6 * point.seconds_each
            rows.append({"problem": problem, "series": name, "R2": point.error, PREDICT_TIME: microseconds})
    return rows


def _published(study: Study, cell: Cell) -> Any:
    published = study.published.get(cell.problem, {}).get(cell.series)
    return published.get(cell.x) if isinstance(published, dict) else published


def _tuned(study: Study, outcome: Outcome) -> Row:
    """Return the job's values of the settings that the study's pilots choose."""
    if not any(series.rates for series in study.series.values()):
        return {}
    hparams = compose_settings(outcome.overrides).hparams
    values: Row = {"learning rate": str(hparams.learning_rate)}
    if any(series.tune for series in study.series.values()) and outcome.metrics:
        size = read_surrogate(outcome.folder.surrogate, Metadata)[0].architecture
        latent = None if size.method in WITHOUT_LATENT else size.latent
        values |= {"momentum": str(hparams.momentum), "width": size.width, "depth": size.depth, "latent": latent}
    return values


def read_curve(path: Path, x: str, y: str) -> np.ndarray:
    """Read two columns of a run's CSV file, as an array (2, n)."""
    with open(path, newline="") as file:
        return np.array([(row[x], row[y]) for row in csv.DictReader(file) if row[y]], float).T

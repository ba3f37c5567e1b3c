"""A study's page, in Markdown."""

from typing import Any

import numpy as np

from lilan.studies.definition import Study
from lilan.studies.results import read_curve
from lilan.studies.runner import Results
from lilan.tables import markdown

LIKE_DATA = "Only `robertson` is the authors' exact problem. The others are like theirs, not identical."


def study_page(name: str, study: Study, results: Results, rows: list[dict[str, Any]], command: str) -> str:
    usual = {"series": "lilan", "status": "done"}  # a column that holds nothing else is left out
    hidden = {"job"} | {key for key, value in usual.items() if all(row[key] == value for row in rows)}
    parts = [f"# {study.title}", study.method, f"    {command}"]
    if study.finding:
        parts.append(f"**Published:** {study.finding} {LIKE_DATA}")
    parts.append(f"![{study.title}]({name}.png)")
    parts.append(markdown([{key: value for key, value in row.items() if key not in hidden} for row in rows]))
    if study.figure == "band":
        parts.append(markdown(_band_widths(results)))
    return "\n\n".join(parts) + "\n"


def _band_widths(results: Results) -> list[dict[str, Any]]:
    curves: dict[str, list[np.ndarray]] = {}
    for cell, outcome in results.items():
        if outcome.metrics:
            curves.setdefault(cell.problem, []).append(read_curve(outcome.folder.error_over_time, "time", "R1")[1])
    return [
        {
            "problem": problem,
            "mean R1": float(np.mean(errors)),
            "mean width of the band": float(np.ptp(errors, axis=0).mean()),
        }
        for problem, errors in curves.items()
    ]

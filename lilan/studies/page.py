"""A study's page, in Markdown."""

import numpy as np

from lilan.studies.definition import Study
from lilan.studies.results import Row, read_curve
from lilan.studies.runner import Results
from lilan.tables import markdown

LIKE_DATA = "Only `robertson` is the authors' exact problem. The others are like theirs, not identical."
LEGEND = (
    'The relative error is that of the whole state, in the mean over test trajectories and times. "By component" is '
    "the mean relative error of single states."
)


def study_page(name: str, study: Study, results: Results, rows: list[Row], command: str) -> str:
    parts = [f"# {study.title}", study.method, f"    {command}"]
    if study.finding:
        parts.append(f"**Published:** {study.finding} {LIKE_DATA}")
    parts += [f"![{study.title}]({name}.png)", LEGEND, markdown(shown_rows(study, rows))]
    if study.figure == "band":
        parts.append(markdown(_band_widths(results)))
    return "\n\n".join(parts) + "\n"


def shown_rows(study: Study, rows: list[Row]) -> list[Row]:
    """Return the table for a reader, in which a series' seeds are one row and uninformative columns are left out."""
    if study.close_seeds:
        rows = _over_seeds(rows)
    hidden = {"job"}
    if not study.equal_time:
        hidden.add("train_seconds")
    for column, usual in (("series", "lilan"), ("status", "done")):
        if all(row.get(column, usual) == usual for row in rows):
            hidden.add(column)
    # Only the CSV file keeps R2, the paper's name for the relative error.
    return [{key.replace("R2", "relative error"): row[key] for key in row if key not in hidden} for row in rows]


def _over_seeds(rows: list[Row]) -> list[Row]:
    """Join the rows of each series' seeds. The errors are their means, and the other columns are the first seed's."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["problem"], row["series"]), []).append(row)
    joined = []
    for (problem, series), group in groups.items():
        done = [row for row in group if row["R2"] is not None]
        errors = [row["R2"] for row in done]
        mean = float(np.mean(errors)) if done else None
        summary: Row = {"problem": problem, "series": series, "R2": mean, "seeds": len(done), "least to most": None}
        if len(done) > 1:
            summary["least to most"] = f"{min(errors):.2e} to {max(errors):.2e}"
        summary |= {key: value for key, value in group[0].items() if key not in (*summary, "seed")}
        if done:
            summary["by component"] = float(np.mean([row["by component"] for row in done]))
        if failed := [row for row in group if row["R2"] is None]:
            summary["status"] = f"seed {failed[0]['seed']} {failed[0]['status']}"
        joined.append(summary)
    return joined


def _band_widths(results: Results) -> list[Row]:
    curves: dict[str, list[np.ndarray]] = {}
    for cell, outcome in results.items():
        if outcome.metrics:
            _, errors = read_curve(outcome.folder.error_over_time, "time", "R1")
            curves.setdefault(cell.problem, []).append(errors)
    return [
        {
            "problem": problem,
            "mean relative error": float(np.mean(errors)),
            "mean width of the band": float(np.ptp(errors, axis=0).mean()),
        }
        for problem, errors in curves.items()
    ]

"""The metrics that record a job's candidates, and the table and the remark that show them."""

from collections.abc import Iterable, Mapping

from data_gen.base.errors import listing
from lilan.benchmark.present import duration
from lilan.scaling.error_measure import MAX_RELATIVE
from lilan.tables import markdown

PREFIX = "candidate/"  # The metrics of the candidates begin with this.
COMBINATION = "combination"  # Several chosen candidates are listed together under this name too.


def candidate_metrics(
    name: str, error: float, fit_seconds: float, predict_seconds: float, is_chosen: bool, outputs: Iterable[str] = ()
) -> dict[str, float]:
    """Return the metrics of one candidate. In a combination, it predicts these `outputs`."""
    own = {"error": min(error, MAX_RELATIVE), "fit_seconds": fit_seconds, "chosen": int(is_chosen)}
    own |= {"predict_seconds": predict_seconds} | {f"predicts/{output}": 1 for output in outputs}
    return {f"{PREFIX}{name}/{key}": value for key, value in own.items()}


def selection_remark(metrics: Mapping[str, float]) -> str:
    """Return the report's sentences on which model was selected, and by which errors."""
    names = _names(metrics)
    errors = ", ".join(f"{name} {metrics[f'{PREFIX}{name}/error']:.2e}" for name in names)
    chosen = [name for name in names if metrics[f"{PREFIX}{name}/chosen"]]
    if COMBINATION not in chosen:
        return f"The model {listing(chosen)} was selected by these validation errors: {errors}."
    parts = "; ".join(f"{name} predicts {_outputs(metrics, name)}" for name in chosen if name != COMBINATION)
    return f"A combination was selected, in which {parts}. The validation errors were: {errors}."


def candidate_table(metrics: Mapping[str, float], is_steady: bool = False) -> list[str]:
    """Return the lines that show a job's candidates, or none if it did not select its model."""
    names, rows = _names(metrics), []
    for name in names:
        is_chosen = name == COMBINATION if COMBINATION in names else bool(metrics[f"{PREFIX}{name}/chosen"])
        row = {
            "candidate": name + " (chosen)" * is_chosen,
            "validation error": f"{metrics[f'{PREFIX}{name}/error']:.2e}",
            "time to fit": duration(metrics[f"{PREFIX}{name}/fit_seconds"]),
            f"time for a {'run' if is_steady else 'trajectory'}": duration(metrics[f"{PREFIX}{name}/predict_seconds"]),
        }
        if COMBINATION in names:
            row["predicts"] = "all" if is_chosen else _outputs(metrics, name)
        rows.append(row)
    return [markdown(rows).rstrip()] if rows else []


def _names(metrics: Mapping[str, float]) -> list[str]:
    return list(dict.fromkeys(key.split("/")[1] for key in metrics if key.startswith(PREFIX)))


def _outputs(metrics: Mapping[str, float], name: str) -> str:
    start = f"{PREFIX}{name}/predicts/"
    return listing(key.removeprefix(start) for key in metrics if key.startswith(start)) or "nothing"

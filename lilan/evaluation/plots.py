"""The figures of a report. Nothing here computes an error."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from lilan.evaluation.metrics import Case, Evaluation
from lilan.figures import plain, time_axis
from lilan.saved.file import Metadata
from lilan.tables import percent

MOST_CURVES = 10


def case_figure(case: Case, title: str, metadata: Metadata) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    figure.suptitle(f"{title}: {percent(case.error)} off")
    if metadata.domain:
        _draw_field(figure, case, metadata)
    else:
        _draw_curves(figure, case, metadata)
    return figure


def error_over_time(evaluation: Evaluation, metadata: Metadata) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(evaluation.times, evaluation.error_over_time.clip(1e-12))
    time_axis(axes, metadata.scaling.time, metadata.units)
    if metadata.signal_names:  # whose scaled time counts from each history's start
        axes.set_xlim(metadata.times[0], metadata.times[-1])
    axes.set(ylabel="relative error", title="Mean relative error over time")
    axes.grid(alpha=0.3)
    return figure


def error_by_component(errors: Mapping[str, np.ndarray], names: list[str]) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    axes = figure.subplots()
    labels = {"max": "largest", "p99": "99th percentile", "mean": "mean", "spread": "mean absolute, over the spread"}
    labels["peak"] = "of the peak, mean"
    for (key, label), marker in zip(labels.items(), "^sox*", strict=True):
        if key in errors:
            shown = np.where(errors[key] > 0, errors[key], np.nan)
            axes.semilogy(shown, marker, markersize=4 if len(names) > 40 else 6, label=label)
    ticks = range(0, len(names), divide_up(len(names), 56))
    axes.set_xticks(ticks, [plain(names[index]) for index in ticks], rotation=60 if len(names) > 8 else 0)
    axes.set(ylabel="error", title="Relative error by component")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    return figure


def loss_curves(history: Sequence[Mapping[str, float]]) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots()
    for key in ("train/loss", "val/loss", "val/relative_error"):
        rows = [row for row in history if key in row and row["step"] > 0]
        axes.semilogy([row["step"] for row in rows], [row[key] for row in rows], ".-", label=key)
    axes.set(xlabel="step", title="Loss curves")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def curve_errors(case: Case, metadata: Metadata) -> tuple[np.ndarray, bool]:
    """Each state's error (time, state) as its figure draws it, and whether that figure is logarithmic.

    The error is then relative, and else over the state's largest value.
    """
    scales = [metadata.scaling.states[index] for index in _shown(case)]
    logarithmic = bool(case.truth.min() >= 0 and any(scale.kind == "log" for scale in scales))
    differences = np.abs(case.predicted - case.truth)
    if not logarithmic:
        return differences / np.abs(case.truth).max(axis=0).clip(1e-300), False
    counts = (case.truth > 0) & (case.predicted > 0)
    return np.divide(differences, case.truth, out=np.zeros(counts.shape), where=counts).clip(max=1e6), True


def _shown(case: Case) -> np.ndarray:
    return np.unique(np.linspace(0, case.truth.shape[1] - 1, MOST_CURVES).round().astype(int))


def _draw_curves(figure: Figure, case: Case, metadata: Metadata) -> None:
    states, errors = figure.subplots(1, 2)
    shown, (drawn_errors, logarithmic) = _shown(case), curve_errors(case, metadata)
    size = np.abs(case.truth).max(axis=0).clip(1e-300)
    # On a linear axis, states in different units need a scale each.
    unit = np.ones_like(size) if logarithmic else size
    marks = slice(None, None, max(1, len(case.times) // 50))
    for index in shown:
        truth, predicted = (
            np.where(logarithmic & (a <= 0), np.nan, a) / unit[index]
            for a in (case.truth[:, index], case.predicted[:, index])
        )
        (line,) = states.plot(case.times, truth, label=plain(metadata.state_names[index]))
        states.plot(case.times[marks], predicted[marks], "o", markersize=3, color=line.get_color())
        error = drawn_errors[:, index]
        errors.semilogy(case.times, np.where(error > 0, error, np.nan), color=line.get_color(), linewidth=1)
    some = "" if len(shown) == len(size) else f", {len(shown)} of {len(size)} states"
    states.set(yscale="log" if logarithmic else "linear", title=f"Truth (lines) and prediction (dots){some}")
    states.set_ylabel("state" if logarithmic else "state over its largest value")
    errors.set_title("Relative error" if logarithmic else "Error over the largest value")
    for axes in (states, errors):
        time_axis(axes, metadata.scaling.time, metadata.units)
    figure.legend(loc="outside right center", fontsize="small")


def _draw_field(figure: Figure, case: Case, metadata: Metadata) -> None:
    x = np.linspace(*(metadata.domain or (0, 1)), case.truth.shape[1])  # type: ignore[call-overload]
    pictures = {"Truth": case.truth, "Prediction": case.predicted, "Error": case.predicted - case.truth}
    for axes, (title, values) in zip(figure.subplots(1, 3, sharey=True), pictures.items(), strict=True):
        limit = np.abs(values if title == "Error" else case.truth).max()
        mesh = axes.pcolormesh(case.times, x, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit)
        figure.colorbar(mesh, ax=axes)
        axes.set(title=title, xlabel="time", ylabel="x" if title == "Truth" else None)

"""A study's figure: one panel for each problem."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lilan.studies.definition import Study
from lilan.studies.results import read_curve
from lilan.studies.runner import Results
from lilan.sweeps.launch import Outcome

Done = list[tuple[int | None, Outcome]]


def study_figure(study: Study, results: Results) -> Figure:
    kinds = [_over_time, _loss] if study.figure == "over_time_and_loss" else [_DRAW[study.figure]]
    panels = [(problem, draw) for problem in dict.fromkeys(cell.problem for cell in results) for draw in kinds]
    columns = min(3, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(2.2 + 3.8 * columns, 0.4 + 3.2 * rows), layout="constrained")
    figure.suptitle(study.title)
    for index, (problem, draw) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index, title=problem, xlabel=study.x or "")
        axes.set_yscale("log")
        axes.grid(alpha=0.3)
        for number, name in enumerate(study.series):
            own = [cell for cell in results if (cell.problem, cell.series) == (problem, name)]
            if done := [(cell.x, results[cell]) for cell in own if results[cell].metrics]:
                draw(axes, done, name, f"C{number}")
            if isinstance(published := study.published.get(problem, {}).get(name), dict):
                axes.plot(list(published), list(published.values()), f"xC{number}", label=f"{name}, published")
    handles = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles.keys(), loc="outside right center", fontsize="small")
    return figure


def _errors_over_time(axes: Axes, done: Done) -> tuple[np.ndarray, np.ndarray]:
    curves = [read_curve(outcome.folder.error_over_time, "time", "R1") for _, outcome in done]
    times = curves[0][0]
    if np.diff(times).max() > 30 * np.diff(times).min() and times[0] >= 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
    axes.set(xlabel="time", ylabel="R1")
    errors = np.array([curve[1] for curve in curves])
    return times, np.where(errors > 1e-14, errors, np.nan)  # an exact first time would stretch the axis


def _over_time(axes: Axes, done: Done, name: str, colour: str) -> None:
    times, errors = _errors_over_time(axes, done)
    axes.plot(times, errors[0], color=colour, label=name, linewidth=1.2)


def _band(axes: Axes, done: Done, name: str, colour: str) -> None:
    times, errors = _errors_over_time(axes, done)
    axes.plot(times, errors.mean(axis=0), color=colour, label="mean")
    axes.fill_between(times, errors.min(axis=0), errors.max(axis=0), color=colour, alpha=0.3, label="least to most")
    axes.plot(times, np.ptp(errors, axis=0), "k:", linewidth=1, label="width of the band")


def _loss(axes: Axes, done: Done, name: str, colour: str) -> None:
    axes.plot(*read_curve(done[0][1].folder.history, "step", "train/loss"), color=colour, label=name)
    axes.set(xlabel="step", ylabel="training loss")


def _against_x(axes: Axes, done: Done, name: str, colour: str) -> None:
    values = [x or 0 for x, _ in done]
    axes.plot(values, [outcome.metrics["test/relative_error"] for _, outcome in done], "o-", color=colour, label=name)
    axes.set(xscale="log", ylabel="test R2")
    axes.set_xticks(values, map(str, values), rotation=60, fontsize="small")
    axes.set_xticks([], minor=True)


_DRAW = {"over_time": _over_time, "against_x": _against_x, "band": _band}

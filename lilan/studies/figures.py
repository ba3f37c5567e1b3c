"""A study's figure: one panel for each problem."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from lilan.studies.costs import Costs
from lilan.studies.definition import Study
from lilan.studies.results import PREDICT_TIME, read_curve
from lilan.studies.runner import Results


@dataclass(frozen=True)
class Line:
    """One series on one problem."""

    name: str
    colour: str
    done: Results  # its jobs that did not fail
    costs: Costs


def study_figure(study: Study, results: Results, costs: Costs) -> Figure:
    """Draw the study's kind of panel for each problem, with a curve for each series and one legend for all."""
    problems = dict.fromkeys(cell.problem for cell in results)
    panels = [(problem, draw) for problem in problems for draw in _PANELS[study.figure]]
    columns = min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(2.2 + 3.8 * columns, 0.4 + 3.2 * rows), layout="constrained")
    figure.suptitle(study.title)
    legend: dict[str, Artist] = {}
    for index, (problem, draw) in enumerate(panels, start=1):
        axes = figure.add_subplot(rows, columns, index, title=problem, xlabel=study.x or "")
        axes.set_yscale("log")
        axes.grid(alpha=0.3)
        for number, name in enumerate(study.series):
            own = [cell for cell in results if cell.problem == problem and cell.series == name]
            if done := {cell: results[cell] for cell in own if results[cell].metrics}:
                draw(axes, Line(name, f"C{number}", done, costs))
            published = study.published.get(problem, {}).get(name)
            if isinstance(published, dict):
                axes.plot(list(published), list(published.values()), f"xC{number}", label=f"{name}, published")
        if solver := costs.solvers.get(problem):
            microseconds = [1e6 * point.seconds_each for point in solver]
            axes.plot(microseconds, [point.error or 0 for point in solver], "k.-", label="solver, by tolerance")
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.legend(list(legend.values()), list(legend), loc="outside right center", fontsize="small")
    return figure


def _errors_over_time(axes: Axes, line: Line) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and the relative errors (job, time), and set the axes to suit them."""
    curves = [read_curve(outcome.folder.error_over_time, "time", "R1") for outcome in line.done.values()]
    times = curves[0][0]
    if np.diff(times).max() > 30 * np.diff(times).min() and times[0] >= 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=6))
    axes.set(xlabel="time", ylabel="relative error")
    errors = np.array([curve[1] for curve in curves])
    return times, np.where(errors > 1e-14, errors, np.nan)  # An exact first time would stretch the axis.


def _over_time(axes: Axes, line: Line) -> None:
    """Draw the error over time. Several seeds give their mean, in a band from the smallest to the largest."""
    times, errors = _errors_over_time(axes, line)
    axes.plot(times, errors.mean(axis=0), color=line.colour, label=line.name, linewidth=1.2)
    if len(errors) > 1:
        axes.fill_between(times, errors.min(axis=0), errors.max(axis=0), color=line.colour, alpha=0.15, linewidth=0)


def _band(axes: Axes, line: Line) -> None:
    times, errors = _errors_over_time(axes, line)
    axes.plot(times, errors.mean(axis=0), color=line.colour, label="mean")
    least, most = errors.min(axis=0), errors.max(axis=0)
    axes.fill_between(times, least, most, color=line.colour, alpha=0.3, label="least to most")
    axes.plot(times, most - least, "k:", linewidth=1, label="width of the band")


def _loss(axes: Axes, line: Line) -> None:
    first = next(iter(line.done.values()))
    axes.plot(*read_curve(first.folder.history, "step", "train/loss"), color=line.colour, label=line.name)
    axes.set(xlabel="step", ylabel="training loss")


def _against_x(axes: Axes, line: Line) -> None:
    values = [cell.x or 0 for cell in line.done]
    errors = [outcome.metrics["test/relative_error"] for outcome in line.done.values()]
    axes.plot(values, errors, "o-", color=line.colour, label=line.name)
    axes.set(xscale="log", ylabel="relative error")
    axes.set_xticks(values, map(str, values), rotation=60, fontsize="small")
    axes.set_xticks([], minor=True)


def _against_cost(axes: Axes, line: Line) -> None:
    microseconds = [1e6 * line.costs.networks[cell] for cell in line.done]
    errors = [outcome.metrics["test/relative_error"] for outcome in line.done.values()]
    axes.plot(microseconds, errors, "o-", color=line.colour, label=line.name, markersize=4)
    axes.set(xscale="log", xlabel=PREDICT_TIME, ylabel="relative error")


_PANELS: dict[str, list[Callable[[Axes, Line], None]]] = {
    "over_time": [_over_time],
    "over_time_and_loss": [_over_time, _loss],
    "against_x": [_against_x],
    "band": [_band],
    "against_cost": [_against_cost],
}

"""The figures of a report that sum up all of its trajectories. Nothing here computes an error."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import Header
from lilan.evaluation.metrics import Evaluation
from lilan.figures import plain, time_axis
from lilan.saved.file import Metadata
from lilan.scaling.state_measures import absolute_spreads

MAX_INPUTS, MAX_DOTS = 12, 4000  # The figure of failures draws at most so many inputs and runs, to stay legible.
UNIFORM_DEVIATION = 0.29  # This is the standard deviation of ranks that are uniform between 0 and 1.
COLUMNS = {
    "max": "Largest",
    "p99": "99th percentile",
    "mean": "Mean",
    "spread": "Mean absolute, over the spread",
    "peak": "Of the peak, mean",
}


def error_over_time(evaluation: Evaluation, metadata: Metadata) -> Figure:
    """Draw the mean error at each time, in the states' own measures."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(evaluation.times, evaluation.measured_over_time.clip(1e-12))
    time_axis(axes, metadata.scaling.time, metadata.units)
    if metadata.signal_names:  # Under signals, the scaled time counts from each history's start.
        axes.set_xlim(metadata.times[0], metadata.times[-1])
    label = "error" if absolute_spreads(metadata.scaling, metadata.layout).any() else "relative error"
    axes.set(ylabel=label, title=f"Mean {label} over time")
    axes.grid(alpha=0.3)
    return figure


def error_by_component(errors: Mapping[str, np.ndarray], names: list[str]) -> Figure:
    """Draw each component's `errors`, whose keys are among those of COLUMNS."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    axes = figure.subplots()
    for (key, label), marker in zip(COLUMNS.items(), "^sox*", strict=True):
        if key in errors:
            shown = np.where(errors[key] > 0, errors[key], np.nan)
            axes.semilogy(shown, marker, markersize=4 if len(names) > 40 else 6, label=label.lower())
    ticks = range(0, len(names), divide_up(len(names), 56))
    axes.set_xticks(ticks, [plain(names[index]) for index in ticks], rotation=60 if len(names) > 8 else 0)
    axes.set(ylabel="error", title="Relative error by component")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    return figure


def loss_curves(history: Sequence[Mapping[str, float]]) -> Figure:
    """Draw the losses and the validation error against the training step."""
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots()
    for key in ("train/loss", "val/loss", "val/relative_error"):
        rows = [row for row in history if key in row and row["step"] > 0]
        axes.semilogy([row["step"] for row in rows], [row[key] for row in rows], ".-", label=key)
    axes.set(xlabel="step", title="Loss curves")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def failures_figure(header: Header, succeeded: np.ndarray, metadata: Metadata) -> Figure:
    """Draw histograms of the failed and successful runs' inputs, and a scatter plot of the two that differ most."""
    failed = np.array(header.failed)
    every = np.vstack([succeeded, failed])
    ranks = every.argsort(axis=0).argsort(axis=0) / len(every)
    of_failed = ranks[len(succeeded) :]
    gaps = np.abs(of_failed.mean(axis=0) - 0.5) + np.abs(of_failed.std(axis=0) - UNIFORM_DEVIATION)
    order = [index for index in np.argsort(-gaps) if np.ptp(every[:, index]) > 0][:MAX_INPUTS]
    count = len(order) + (len(order) > 1)
    figure = Figure(figsize=(11, 2.7 * divide_up(count, 4)), layout="constrained")
    panels = (figure.add_subplot(divide_up(count, 4), min(count, 4), place + 1) for place in range(count))
    is_log = [scale.log and scale.high > 9 * scale.low for scale in metadata.scaling.inputs]

    def label(axes: Axes, index: int, side: str) -> None:
        name, set_ticks = header.input_names[index], getattr(axes, f"set_{side}ticks")
        axes.set(**{f"{side}label": plain(name), f"{side}scale": "log" if is_log[index] else "linear"})
        if options := header.choices.get(name):
            set_ticks(range(len(options)), [plain(str(option)) for option in options])

    if len(order) > 1:
        axes = next(panels)
        axes.plot(*succeeded[:MAX_DOTS, order[:2]].T, ".", color="tab:gray", markersize=3)
        axes.plot(*failed[:MAX_DOTS, order[:2]].T, "x", color="tab:red", markersize=5)
        label(axes, order[0], "x")
        label(axes, order[1], "y")
    for axes, index in zip(panels, order, strict=True):
        spaced: Callable[..., np.ndarray] = np.geomspace if is_log[index] else np.linspace
        options = header.choices.get(header.input_names[index])
        low, high = every[:, index].min(), every[:, index].max()
        edges = np.arange(len(options) + 1) - 0.5 if options else spaced(low, high, 13)
        columns = [failed[:, index], succeeded[:, index]]
        axes.hist(columns, list(edges), stacked=True, color=["tab:red", "lightgray"], label=["failed", "succeeded"])
        label(axes, index, "x")
    axes.legend(fontsize="small")
    return figure

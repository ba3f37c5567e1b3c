"""The figures of a simulator's report: its named outputs and fields, and where its runs fail."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import Header
from lilan.evaluation.metrics import Case
from lilan.figures import plain, time_axis, with_unit
from lilan.saved.file import Metadata
from lilan.scaling.layout import Layout, Part
from lilan.tables import percent

MOST_NUMBERS, MOST_FIELDS, MOST_INPUTS = 4, 4, 12  # that are drawn
MOST_PIXELS = 400  # along one side of a field


def outputs_figure(case: Case, title: str, metadata: Metadata, layout: Layout) -> Figure:
    """A row of curves for the single numbers, and a row for each field."""
    numbers = [part for part in layout.parts() if not part.shape][:MOST_NUMBERS]
    fields = [part for part in layout.parts() if part.shape][:MOST_FIELDS]
    count = bool(numbers) + len(fields)
    figure = Figure(figsize=(11, 0.4 + 2.7 * count), layout="constrained")
    figure.suptitle(f"{title}: {percent(case.error)} off")
    rows = list(figure.subfigures(count, 1, squeeze=False).ravel())
    if numbers:
        for axes, part in zip(rows.pop(0).subplots(1, len(numbers), squeeze=False)[0], numbers, strict=True):
            marks = slice(None, None, divide_up(len(case.times), 50))
            axes.plot(case.times, case.truth[:, part.states], label="truth")
            axes.plot(case.times[marks], case.predicted[marks, part.states], "o", markersize=3, label="prediction")
            axes.set_title(_label(part, metadata))
            time_axis(axes, metadata.scaling.time, metadata.units, (metadata.scaling.time.start, case.times[-1]))
        axes.legend(fontsize="small")
    for row, part in zip(rows, fields, strict=True):
        _draw_field(row, case, part, metadata)
    return figure


def _label(part: Part, metadata: Metadata) -> str:
    return plain(with_unit(part.name, metadata.units.get(part.name)))


def _draw_field(row: SubFigure, case: Case, part: Part, metadata: Metadata) -> None:
    """Over time if it has one axis, and else when its error is largest, cut through the middle of any further ones."""
    truth, predicted = (values[:, part.states].reshape(-1, *part.shape) for values in (case.truth, case.predicted))
    label = _label(part, metadata)
    thinned = tuple(slice(None, None, divide_up(length, MOST_PIXELS)) for length in part.shape[:2])
    if len(part.shape) == 1:
        truth, predicted = truth[:, thinned[0]], predicted[:, thinned[0]]
        x, y = case.times, np.arange(part.shape[0])[thinned[0]]
    else:
        worst = int(np.abs(predicted - truth).reshape(len(truth), -1).max(axis=1).argmax())
        cut: Any = (worst, *thinned, *(length // 2 for length in part.shape[2:]))
        truth, predicted, label = truth[cut], predicted[cut], f"{label} at t = {case.times[worst]:.4g}"
        x, y = (np.arange(length)[own] for length, own in zip(part.shape, thinned, strict=False))
    reach = np.abs(predicted - truth).max()
    pictures = {
        label: (truth, "viridis", truth.min(), truth.max()),
        "Prediction": (predicted, "viridis", truth.min(), truth.max()),
        "Error": (predicted - truth, "RdBu_r", -reach, reach),
    }
    for axes, (title, (values, colours, low, high)) in zip(row.subplots(1, 3), pictures.items(), strict=True):
        row.colorbar(axes.pcolormesh(x, y, values.T, cmap=colours, vmin=low, vmax=high), ax=axes)
        axes.set_title(title)
        if len(part.shape) == 1:
            time_axis(axes, metadata.scaling.time, metadata.units, (metadata.scaling.time.start, case.times[-1]))


def failures_figure(header: Header, succeeded: np.ndarray, metadata: Metadata) -> Figure:
    """The inputs along which failed and good runs differ most come first, and the first two are drawn together."""
    failed = np.array(header.failed)
    every = np.vstack([succeeded, failed])
    ranks = every.argsort(axis=0).argsort(axis=0) / len(every)
    gaps = np.abs(ranks[len(succeeded) :].mean(axis=0) - 0.5) + np.abs(ranks[len(succeeded) :].std(axis=0) - 0.29)
    order = [index for index in np.argsort(-gaps) if np.ptp(every[:, index]) > 0][:MOST_INPUTS]
    count = len(order) + (len(order) > 1)
    figure = Figure(figsize=(11, 2.7 * divide_up(count, 4)), layout="constrained")
    panels = (figure.add_subplot(divide_up(count, 4), min(count, 4), place + 1) for place in range(count))

    def label(axes: Axes, index: int, side: str) -> None:
        name, set_ticks = header.input_names[index], getattr(axes, f"set_{side}ticks")
        axes.set(**{f"{side}label": plain(name), f"{side}scale": "log" if is_log(index) else "linear"})
        if options := header.choices.get(name):
            set_ticks(range(len(options)), [plain(str(option)) for option in options])

    def is_log(index: int) -> bool:
        scale = metadata.scaling.inputs[index]
        return scale.log and scale.high > 9 * scale.low

    if len(order) > 1:
        axes = next(panels)
        axes.plot(*succeeded[:4000, order[:2]].T, ".", color="tab:gray", markersize=3)
        axes.plot(*failed[:4000, order[:2]].T, "x", color="tab:red", markersize=5)
        label(axes, order[0], "x")
        label(axes, order[1], "y")
    for axes, index in zip(panels, order, strict=True):
        spaced: Callable[..., np.ndarray] = np.geomspace if is_log(index) else np.linspace
        options = header.choices.get(header.input_names[index])
        edges = (
            np.arange(len(options) + 1) - 0.5 if options else spaced(every[:, index].min(), every[:, index].max(), 13)
        )
        columns = [failed[:, index], succeeded[:, index]]
        axes.hist(columns, list(edges), stacked=True, color=["tab:red", "lightgray"], label=["failed", "succeeded"])
        label(axes, index, "x")
    axes.legend(fontsize="small")
    return figure

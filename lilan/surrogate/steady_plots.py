"""The figures of outputs that have no time axis."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError
from lilan.figures import ShownFigure, plain, with_unit
from lilan.saved.file import Metadata
from lilan.scaling.fields import example_inputs
from lilan.scaling.intervals import runs_needed
from lilan.surrogate.intervals import SIDES
from lilan.surrogate.plots import COLUMNS, chosen_outputs, drawn_level
from lilan.surrogate.surrogate import Surrogate, metadata_of

SWEEP_POINTS = 41  # An input is swept through this many values, which draws a smooth curve.
MAX_SWEPT = 8  # Only this many inputs are swept, since more columns of panels would not fit a page.
LOG_RATIO = 9  # A logarithmic input gets a logarithmic axis if it spans this factor, so that the axis has two labels.
Outputs = Mapping[str, np.ndarray]  # This is what `Surrogate.scalars` returns.


def steady_figure(
    surrogate: Surrogate,
    rows: np.ndarray | None,
    wanted: str | Sequence[str] | None,
    level: float | None,
    options: Mapping[str, Any],
) -> Figure:
    """Draw a steady surrogate: sweeps of each input through one row, or else several rows as they are."""
    metadata = metadata_of(surrogate)
    names, rows = chosen_outputs(metadata, wanted), example_inputs(metadata.scaling) if rows is None else rows
    if len(rows) == 0:
        raise InputError("plot got no rows. Give one or more, or none for the middle of the ranges.")
    numbers, level = [name for name in names if not metadata.outputs[name]], drawn_level(metadata, level)
    fields, notes = [name for name in names if name not in numbers], []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* only a rough guide")  # The title says so.
        outputs = surrogate.scalars(rows, level=level, **options)

    swept = [place for place, scale in enumerate(metadata.scaling.inputs) if scale.gain or scale.one_hot][:MAX_SWEPT]
    width = len(swept) if len(rows) == 1 and numbers else min(COLUMNS, max(len(numbers), len(fields)))
    n_rows = len(numbers) if len(rows) == 1 else divide_up(len(numbers), width)
    heights = [2.0 * n_rows] * bool(numbers) + [2.8 * divide_up(len(fields), COLUMNS)] * bool(fields)
    size = max(6, (2.0 if width > COLUMNS else 3.4) * width), 0.8 + sum(heights)
    figure = ShownFigure(figsize=size, layout="constrained")
    parts = list(figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights).ravel())
    if numbers and len(rows) == 1:
        panels = parts[0].subplots(len(numbers), width, sharex="col", sharey="row", squeeze=False)
        predict = partial(surrogate.scalars, level=level, backend=options.get("backend", "auto"))
        for column, own in zip(swept, panels.T, strict=True):
            _draw_sweep(dict(zip(numbers, own, strict=True)), predict, rows[0], column, metadata)
            for axes, name in zip(own, numbers, strict=True):
                axes.plot(rows[:, column], outputs[name], "o", color="black", markersize=4)
        for axes, name in zip(panels[:, 0], numbers, strict=True):
            axes.set_ylabel(_label(name, metadata))
        notes.append("each input in turn through the dot")
    else:
        for place, name in enumerate(numbers, start=1):
            _draw_rows(parts[0].add_subplot(n_rows, width, place), rows, outputs, name, metadata)
    for place, name in enumerate(fields, start=1):
        axes = parts[-1].add_subplot(divide_up(len(fields), COLUMNS), min(COLUMNS, len(fields)), place)
        _draw_field(axes, {key: values[0] for key, values in outputs.items()}, name)
        axes.set_title(_label(name, metadata), fontsize="medium")
    if level and metadata.intervals:
        caveat = f", roughly, from {metadata.intervals.runs} runs" * (metadata.intervals.runs < runs_needed(level))
        notes.append(f"with the {100 * level:.10g} % interval{caveat}")
    figure.suptitle(", ".join(notes).capitalize(), fontsize="medium")
    return figure


def with_scalar_panels(figure: Figure, numbers: Outputs, metadata: Metadata) -> Figure:
    """Redraw the panels of the per-run numbers in a figure over time, with a dot for each row in its curve's colour."""
    names = {_label(name, metadata): name for name in metadata.scalars}
    for axes in figure.axes:
        if (title := axes.get_title()) in names:
            colours, values = [line.get_color() for line in axes.lines], numbers[names[title]]
            axes.clear()
            axes.scatter(range(len(values)), values, color=colours)
            if limits := _limits(numbers, names[title]):
                axes.vlines(range(len(values)), limits[0], limits[1], colors=colours, alpha=0.4, linewidth=3)
            axes.set_title(title, fontsize="medium")
            _row_axis(axes)
    return figure


def _draw_sweep(
    panels: Mapping[str, Axes], predict: Callable[..., Outputs], centre: np.ndarray, column: int, metadata: Metadata
) -> None:
    """Fill a panel for each output, in which one input runs over its trained range."""
    scale = metadata.scaling.inputs[column]
    spaced: Any = np.geomspace if scale.log else np.linspace
    x = np.arange(scale.options) if scale.options else spaced(scale.low, scale.high, SWEEP_POINTS)
    rows = np.tile(centre.astype(float), (len(x), 1))
    rows[:, column] = x
    with warnings.catch_warnings(action="ignore"):  # A sweep may cross a region of failures, and has no band there.
        outputs = predict(rows)
    for name, axes in panels.items():
        _draw_values(axes, x, outputs, name, is_curve=not scale.options)
    _input_axis(axes, column, metadata)


def _draw_rows(axes: Axes, rows: np.ndarray, outputs: Outputs, name: str, metadata: Metadata) -> None:
    """Draw an output against the one input in which the rows differ, or else against the row's number."""
    varying = np.flatnonzero(np.ptp(rows, axis=0))
    if len(varying) == 1:
        column = int(varying[0])
        _draw_values(axes, rows[:, column], outputs, name, is_curve=not metadata.scaling.inputs[column].options)
        _input_axis(axes, column, metadata)
    else:
        _draw_values(axes, np.arange(len(rows)), outputs, name, is_curve=False)
        _row_axis(axes)
    axes.set_title(_label(name, metadata), fontsize="medium")


def _draw_values(axes: Axes, x: np.ndarray, outputs: Outputs, name: str, is_curve: bool) -> None:
    order = np.argsort(x)
    axes.plot(x[order], outputs[name][order], "-" if is_curve else "o", color="C0", linewidth=1.2, markersize=4)
    if (limits := [limit[order] for limit in _limits(outputs, name)]) and is_curve:
        axes.fill_between(x[order], limits[0], limits[1], color="C0", alpha=0.2, linewidth=0)
    elif limits:
        axes.vlines(x[order], limits[0], limits[1], color="C0", alpha=0.4, linewidth=3)
    axes.grid(alpha=0.3)


def _limits(outputs: Outputs, name: str) -> list[np.ndarray]:
    """Return an output's lower and upper limits with NaN where they are infinite, or none if it has no interval."""
    keys = [[key for key in outputs if key.rstrip("_") == f"{name}_{side}"] for side in SIDES]
    return [np.where(np.isfinite(outputs[own[-1]]), outputs[own[-1]], np.nan) for own in keys] if all(keys) else []


def _draw_field(axes: Axes, outputs: Outputs, name: str) -> None:
    """Draw a field of one axis as a curve with its interval, and any other as the plane through its middle."""
    field = outputs[name]
    if field.ndim == 1:
        _draw_values(axes, np.arange(len(field)), outputs, name, is_curve=True)
        axes.set_xlabel("index")
        return
    while field.ndim > 2:
        field = field[..., field.shape[-1] // 2]
    axes.figure.colorbar(axes.pcolormesh(field.T), ax=axes)


def _input_axis(axes: Axes, column: int, metadata: Metadata) -> None:
    name, scale = metadata.input_names[column], metadata.scaling.inputs[column]
    axes.set_xlabel(_label(name, metadata))
    if options := metadata.choices.get(name):
        axes.set_xticks(range(len(options)), [plain(str(option), 12) for option in options])
    elif scale.log and scale.high > LOG_RATIO * scale.low:
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter(NullFormatter())


def _row_axis(axes: Axes) -> None:
    axes.set_xlabel("row")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)


def _label(name: str, metadata: Metadata) -> str:
    return plain(with_unit(name, metadata.units.get(name)))

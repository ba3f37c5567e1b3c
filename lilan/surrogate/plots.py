"""A figure of predictions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError, listing
from data_gen.base.names import matching
from data_gen.base.shapes import Shapes, places_of
from data_gen.problems.inputs import named_values
from lilan.figures import ShownFigure, plain, time_axis, with_unit
from lilan.saved.file import Metadata
from lilan.scaling.fields import example_inputs
from lilan.scaling.intervals import runs_needed
from lilan.surrogate.calls import Arrays
from lilan.surrogate.intervals import Limits, check_level
from lilan.surrogate.predictor import Predictor

MAX_PANELS, COLUMNS = 12, 3  # A figure of this many panels, in this many columns, still fits a page.
MAX_RUNS = 200  # More curves than this in one panel would hide each other, and be slow to draw.
MAX_LABELS = 8  # A legend of more curves than this would crowd the figure, and is left out.
MAX_SHADED = 20  # The intervals of more curves than this would merge into one area, and are left out.
MAX_DECADES = 8  # A logarithmic axis spans at most this many decades, so that traces do not flatten the other curves.


def chosen_outputs(metadata: Metadata, wanted: str | Sequence[str] | None) -> list[str]:
    """Return the names of the outputs to draw: the `wanted` ones, or else an evenly spread selection."""
    names = list(_shapes(metadata))
    if wanted is None:
        return [names[index] for index in np.unique(np.linspace(0, len(names) - 1, MAX_PANELS).round().astype(int))]
    found = [matching(name, names) for name in ([wanted] if isinstance(wanted, str) else wanted)]
    if None in found or not 0 < len(found) <= MAX_PANELS:
        raise InputError(f"states={wanted!r} cannot be drawn. Give 1 to {MAX_PANELS} of {listing(names, 16)}.")
    return [name for name in found if name]


def drawn_level(metadata: Metadata, level: float | None) -> float | None:
    """Check the level of a figure's intervals, and return it, or None if the surrogate has none."""
    if level is not None:
        check_level(level)
    return level if metadata.intervals else None


def drawn_arrays(
    predictor: Predictor, inputs: Any, times: Any, options: dict[str, Any]
) -> tuple[Arrays, dict[str, Any]]:
    """Return a figure's checked arguments and its options for `predict`. What is not given takes its middle value."""
    metadata, scaling = predictor.metadata, predictor.metadata.scaling
    if metadata.signal_names:
        middles = [(scale.low + scale.high) / 2 for scale in scaling.signals]
        options = {"signals": dict(zip(metadata.signal_names, middles, strict=True))} | options
    inputs, times = example_inputs(scaling) if inputs is None else inputs, metadata.times if times is None else times
    arrays = predictor.arrays(inputs, times, options.get("signals"))
    if not (0 < len(arrays[0]) <= MAX_RUNS and arrays[1].size):
        raise InputError(f"plot got {len(arrays[0])} rows and {arrays[1].shape[-1]} times. Give 1 to {MAX_RUNS} rows.")
    return arrays, options


def prediction_figure(
    metadata: Metadata, names: list[str], arrays: Arrays, states: np.ndarray, limits: Limits | None, level: float | None
) -> Figure:
    """Draw a panel for each named output, with a curve and its interval for each row.

    A field is drawn for the first row only, and its title gives the median half-width of its interval.
    """
    shapes, places = _shapes(metadata), places_of(_shapes(metadata))
    inputs, times = arrays[0], np.broadcast_to(arrays[1], states.shape[:2])
    order = np.arange(len(times))[:, None], np.argsort(times, axis=1)
    times, states = times[order], states[order]
    bands = np.array([limit[order] for limit in limits]) if limits and len(times) <= MAX_SHADED else None
    columns = 2 if len(names) == 4 else min(COLUMNS, len(names))
    rows = divide_up(len(names), columns)
    figure = ShownFigure(figsize=(max(6, 3.4 * columns), 0.8 + 2.4 * rows), layout="constrained")
    labels, curves = _labels(metadata, inputs), []
    for index, name in enumerate(names, start=1):
        axes, values = figure.add_subplot(rows, columns, index), states[:, :, places[name]]
        axes.set_title(plain(with_unit(name, metadata.units.get(name))), fontsize="medium")
        if shapes[name]:
            if bands is not None:
                _title_with_width(axes, bands[1, 0, :, places[name]] - values[0])
            _draw_field(axes, times[0], values[0].reshape(-1, *shapes[name]), metadata)
            continue
        curves = axes.plot(times.T, values[:, :, 0].T, marker="o" if times.shape[1] < 5 else None, linewidth=1.2)
        if bands is not None:
            for curve, own_times, *edges in zip(curves, times, *bands[..., places[name].start], strict=True):
                axes.fill_between(own_times, *edges, color=curve.get_color(), alpha=0.2, linewidth=0)
        _time_axis(axes, times, metadata)
        positive = values[values > 0]
        if len(positive) and not np.any(values < 0) and np.quantile(positive, 0.25) < 1e-3 * positive.max():
            axes.set(yscale="log", ylim=(max(positive.min() / 2, positive.max() / 10**MAX_DECADES), 2 * positive.max()))
        axes.grid(alpha=0.3)
    if curves and any(labels) and len(labels) <= MAX_LABELS:
        figure.legend(curves, labels, loc="outside lower center", ncols=min(3, len(labels)), fontsize="small")
    notes = [f"{len(names)} of {len(shapes)} states"] if names != list(shapes) else []
    if bands is not None and level and metadata.intervals:
        caveat = f", roughly, from {metadata.intervals.runs} runs" * (metadata.intervals.runs < runs_needed(level))
        notes.append(f"with the {100 * level:.10g} % interval{caveat}")
    if notes:
        figure.suptitle(", ".join(notes).capitalize(), fontsize="medium")
    return figure


def _title_with_width(axes: Axes, half_widths: np.ndarray) -> None:
    if len(finite := half_widths[np.isfinite(half_widths)]):
        axes.set_title(f"{axes.get_title()}, typically ± {np.median(finite):.2g}", fontsize="medium")


def _shapes(metadata: Metadata) -> Shapes:
    return metadata.outputs if metadata.domain is None else {"u": (len(metadata.state_names),)}


def _labels(metadata: Metadata, inputs: np.ndarray) -> list[str]:
    """Return a label for each row, which gives the inputs in which the rows differ."""
    names = metadata.input_names[: metadata.scaling.n_parameters]
    shown = [name for name, column in zip(names, inputs.T, strict=False) if len(inputs) == 1 or np.ptp(column) > 0]

    def label(row: Mapping[str, object]) -> str:
        return listing((f"{name} = {row[name]:{'' if name in metadata.choices else '.3g'}}" for name in shown), 4)

    return [plain(label(named_values(names, row, metadata.choices)), 80) for row in inputs]


def _time_axis(axes: Axes, times: np.ndarray, metadata: Metadata) -> None:
    if metadata.signal_names or np.ptp(times) == 0:  # A history may start and end at any time.
        axes.set_xlabel(plain(with_unit("time", metadata.units.get("time"))))
    else:
        time_axis(axes, metadata.scaling.time, metadata.units, (times.min(), times.max()))


def _draw_field(axes: Axes, times: np.ndarray, field: np.ndarray, metadata: Metadata) -> None:
    """Draw a one-dimensional field over time, and any other at its last time, cut through the middle to a plane."""
    if field.ndim == 2:
        places = np.linspace(*metadata.domain, field.shape[1]) if metadata.domain else np.arange(field.shape[1])
        mesh = axes.pcolormesh(times, places, field.T)
        _time_axis(axes, times, metadata)
    else:
        last = int(np.isfinite(field.reshape(len(field), -1)[:, 0]).cumsum().argmax())
        plane = field[last]
        while plane.ndim > 2:
            plane = plane[..., plane.shape[-1] // 2]
        mesh = axes.pcolormesh(plane.T)
        axes.set_xlabel(f"at time {times[last]:.4g}")
    axes.figure.colorbar(mesh, ax=axes)

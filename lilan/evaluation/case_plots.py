"""The figure that compares one trajectory with its prediction: as curves, under its signals, or as fields."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from data_gen.base.arrays import divide_up
from data_gen.base.coordinates import Coordinates
from lilan.evaluation.mesh_plots import draw_on_nodes
from lilan.evaluation.metrics import Case
from lilan.figures import plain, time_axis, with_unit
from lilan.saved.file import Metadata
from lilan.scaling.error_measure import FLOOR, RATE
from lilan.scaling.layout import Layout, Part
from lilan.scaling.state_measures import absolute_spreads
from lilan.tables import percent

# A figure draws at most this many of each kind, since more would not be legible on a page.
MAX_CURVES, MAX_DRIVEN_CURVES, MAX_SIGNALS, MAX_SCALARS, MAX_FIELDS = 10, 8, 4, 4, 4
DOTS, DRIVEN_DOTS = 50, 130  # About this many dots mark a prediction. A history has the full width, so it takes more.
MAX_PIXELS = 400  # A field is thinned to this many values along each side, which is about the width of its panel.
LONG_STEP = 0.25  # If one step exceeds this fraction of a history, it would hide the others, so all are drawn alike.


def case_figure(case: Case, title: str, metadata: Metadata, nodes: Coordinates | None = None) -> Figure:
    """Draw the truth, the prediction and the error of one case, in the form that suits the surrogate's outputs."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    figure.suptitle(f"{title}: {percent(case.error)} off")
    if case.signals is not None:
        _draw_history(figure, case, case.signals, metadata)
    elif metadata.layout and any(metadata.layout.shapes.values()):
        _draw_outputs(figure, case, metadata, metadata.layout, nodes or {})
    elif metadata.domain:
        x, limit = np.linspace(*metadata.domain, case.truth.shape[1]), np.abs(case.truth).max()
        panels = _draw_field(figure, case.times, x, case.truth, case.predicted, "Truth", ("RdBu_r", -limit, limit))
        panels[0].set_ylabel("x")
        for axes in panels:
            axes.set_xlabel("time")
    else:
        states, errors = figure.subplots(1, 2)
        _draw_curves(states, errors, case.times, case, metadata, DOTS)
        errors.set_title(_error_label(case, metadata).capitalize())
        for axes in (states, errors):
            time_axis(axes, metadata.scaling.time, metadata.units)
    return figure


def curve_errors(case: Case, metadata: Metadata) -> np.ndarray:
    """Return the errors (time, state) as drawn.

    A state with an absolute measure has its error over its spread. Any other has its relative error on a logarithmic
    axis, and else its error over its largest value.
    """
    differences, spreads = np.abs(case.predicted - case.truth), absolute_spreads(metadata.scaling, metadata.layout)
    if _shown_states(case, metadata)[1]:
        is_positive = (case.truth > 0) & (case.predicted > 0)
        errors = np.divide(differences, case.truth, out=np.zeros(is_positive.shape), where=is_positive)
    else:
        errors = differences / _sizes(case, metadata)
    return np.divide(differences, spreads, out=errors, where=spreads > 0).clip(max=1e6)


def _sizes(case: Case, metadata: Metadata) -> np.ndarray:
    """Return each state's largest magnitude in the case, or that in training if it all but vanishes in the case."""
    own, trained = np.abs(case.truth).max(axis=0), np.abs(case.predicted).max(axis=0)
    if estimate := metadata.error_estimate:
        trained = metadata.layout.sizes(np.array(estimate.sizes)) if metadata.layout else np.array(estimate.sizes)
    is_absolute = absolute_spreads(metadata.scaling, metadata.layout) > 0
    return np.where((own > FLOOR * trained) | (is_absolute & (own > 0)), own, trained).clip(1e-300)


def _error_label(case: Case, metadata: Metadata) -> str:
    """Say what `curve_errors` gives for the states that are drawn."""
    shown, logarithmic = _shown_states(case, metadata)
    is_absolute = absolute_spreads(metadata.scaling, metadata.layout)[shown] > 0
    usual = "relative error" if logarithmic else "error over the largest value"
    if is_absolute.all():
        return "error over the spread"
    return f"{usual}, or over the spread" if is_absolute.any() else usual


def _shown_states(case: Case, metadata: Metadata) -> tuple[np.ndarray, bool]:
    """Choose the states that are drawn as curves, and say whether their axis is logarithmic."""
    is_log = np.array([scale.kind == "log" for scale in metadata.scaling.states])
    if case.signals is None:
        shown = _evenly_spaced(case.truth.shape[1] - len(metadata.scalars), MAX_CURVES)
        return shown, bool(case.truth.min() >= 0 and is_log[shown].any())
    if len({metadata.units.get(name) for name in metadata.state_names}) == 1 and not metadata.layout:
        shown = np.sort(np.argsort(-np.abs(case.truth).max(axis=0))[:MAX_DRIVEN_CURVES])
    elif metadata.layout and len(metadata.layout.shapes) > 1:
        shown = np.array([part.states.start for part in metadata.layout.parts()][:MAX_DRIVEN_CURVES])
    else:
        shown = _evenly_spaced(case.truth.shape[1], MAX_DRIVEN_CURVES)
    # Under PCA, the scales are those of the coefficients, so a state may have none of its own.
    return shown, bool(case.truth[:, shown].min() > 0 and shown.max() < len(is_log) and is_log[shown].all())


def _limits(case: Case, metadata: Metadata) -> tuple[np.ndarray, ...]:
    """Return the limits (time, state) of the 95 % interval around a case's prediction, or nothing if there is none."""
    if metadata.intervals is None:
        return ()
    times = case.times - case.times[0] if metadata.signal_names else case.times
    return tuple(limit[0] for limit in metadata.intervals.limits(case.inputs[None], times, case.predicted[None], RATE))


def _shade(axes: Axes, x: np.ndarray, limits: Any, colour: Any) -> None:
    if len(limits):
        axes.fill_between(x, *limits, color=colour, alpha=0.2, linewidth=0)


def _draw_curves(states: Axes, errors: Axes, x: np.ndarray, case: Case, metadata: Metadata, dots: int) -> None:
    """Draw the truth as lines and the prediction as dots in one panel, and their errors in another."""
    (shown, logarithmic), drawn_errors = _shown_states(case, metadata), curve_errors(case, metadata)
    sizes, marks = _sizes(case, metadata), slice(None, None, divide_up(len(x), dots))
    is_physical = logarithmic or len(shown) == 1  # On a linear axis, states in different units need a scale each.
    limits = _limits(case, metadata)
    for index in shown:
        values = np.array([one[:, index] for one in (case.truth, case.predicted, *limits)]) / (
            1 if is_physical else sizes[index]
        )
        truth, predicted = np.where(logarithmic & (values[:2] <= 0), np.nan, values[:2])
        (line,) = states.plot(x, truth, label=plain(metadata.predicted_names[index]))
        states.plot(x[marks], predicted[marks], "o", markersize=3, color=line.get_color())
        data_limits = states.dataLim.frozen()  # One state's wide interval must not flatten the curves of all.
        _shade(states, x, values[2:], line.get_color())
        states.dataLim = data_limits
        error = drawn_errors[:, index]
        errors.semilogy(x, np.where(error > 0, error, np.nan), color=line.get_color(), linewidth=1)
    n_series = len(sizes) - len(metadata.scalars)
    some = "" if len(shown) == n_series else f", {len(shown)} of {n_series} states"
    states.set(yscale="log" if logarithmic else "linear", title=f"Truth (lines) and prediction (dots){some}")
    if len(shown) == 1:
        states.set_ylabel(_label(metadata.predicted_names[shown[0]], metadata))
    else:
        states.set_ylabel("state" if is_physical else "state over its largest value")
        states.figure.legend(loc="outside right center", fontsize="small")


def _draw_history(figure: Figure, case: Case, signals: np.ndarray, metadata: Metadata) -> None:
    """Draw the signals above the states, and the errors below them, on one time axis."""
    names = metadata.signal_names[:MAX_SIGNALS]
    figure.set_figheight(4.6 + 1.1 * len(names))
    *upper, states, errors = figure.subplots(len(names) + 2, sharex=True, height_ratios=[1] * len(names) + [2.8, 1.3])
    x, label = case.times, _label("time", metadata)
    if np.diff(x).max() > LONG_STEP * np.ptp(x):
        ticks = _evenly_spaced(len(x), 9)
        errors.set_xticks(ticks, [f"{time:.4g}" for time in x[ticks]])
        x, label = np.arange(len(x)), f"{label}, with every step drawn equally wide"
    for axes, name, values in zip(upper, names, signals.T, strict=False):
        axes.stairs(values[:-1], x, baseline=None, color="black")
        axes.set_ylabel(_label(name, metadata))
    _draw_curves(states, errors, x, case, metadata, DRIVEN_DOTS)
    errors.set(xlabel=label, ylabel=textwrap.fill(_error_label(case, metadata), 16))


def _draw_outputs(figure: Figure, case: Case, metadata: Metadata, layout: Layout, nodes: Coordinates) -> None:
    """Draw a simulator's outputs: one row of curves for its scalars, and one row for each field."""
    scalars = [part for part in layout.parts() if not part.shape and part.name not in metadata.scalars][:MAX_SCALARS]
    fields = [part for part in layout.parts() if part.shape][:MAX_FIELDS]
    count = bool(scalars) + len(fields)
    figure.set_figheight(0.4 + 2.7 * count)
    rows = list(figure.subfigures(count, 1, squeeze=False).ravel())
    over_time: list[Axes] = []
    if scalars:
        over_time += list(rows.pop(0).subplots(1, len(scalars), squeeze=False)[0])
        marks = slice(None, None, divide_up(len(case.times), DOTS))
        limits = _limits(case, metadata)
        for axes, part in zip(over_time, scalars, strict=True):
            axes.plot(case.times, case.truth[:, part.states], label="truth")
            axes.plot(case.times[marks], case.predicted[marks, part.states], "o", markersize=3, label="prediction")
            _shade(axes, case.times, [limit[:, part.states.start] for limit in limits], "C1")
            axes.set_title(_label(part.name, metadata))
        axes.legend(fontsize="small")
    for row, part in zip(rows, fields, strict=True):
        if part.name in nodes:
            fields_of_case = (case.truth[:, part.states], case.predicted[:, part.states])
            draw_on_nodes(row, nodes[part.name], case.times, *fields_of_case, _label(part.name, metadata))
            continue
        panels = _draw_output_field(row, case, part, _label(part.name, metadata))
        over_time += panels if len(part.shape) == 1 else []
    for axes in over_time:
        time_axis(axes, metadata.scaling.time, metadata.units, (metadata.scaling.time.start, case.times[-1]))


def _draw_output_field(row: FigureBase, case: Case, part: Part, label: str) -> list[Axes]:
    """Draw a field of one axis over time. Of any other, draw the middle plane at the time of its largest error."""
    truth, predicted = (values[:, part.states].reshape(-1, *part.shape) for values in (case.truth, case.predicted))
    thinned = [slice(None, None, divide_up(length, MAX_PIXELS)) for length in part.shape[:2]]
    coordinates = [np.arange(length)[kept] for length, kept in zip(part.shape, thinned, strict=False)]
    if len(part.shape) == 1:
        cut: Any = (slice(None), *thinned)
        x, y = case.times, coordinates[0]
    else:
        worst = int(np.abs(predicted - truth).reshape(len(truth), -1).max(axis=1).argmax())
        cut = (worst, *thinned, *(length // 2 for length in part.shape[2:]))
        (x, y), label = coordinates, f"{label} at t = {case.times[worst]:.4g}"
    return _draw_field(row, x, y, truth[cut], predicted[cut], label, ("viridis", truth[cut].min(), truth[cut].max()))


def _draw_field(
    row: FigureBase, x: np.ndarray, y: np.ndarray, truth: np.ndarray, predicted: np.ndarray, title: str, colours: tuple
) -> list[Axes]:
    """Draw the truth, the prediction and the error in a row. `colours` holds the first two's colour map and limits."""
    limit, panels = np.abs(predicted - truth).max(), list(row.subplots(1, 3, sharey=True))
    pictures: list[tuple[Any, ...]] = [(title, truth, *colours), ("Prediction", predicted, *colours)]
    pictures.append(("Error", predicted - truth, "RdBu_r", -limit, limit))
    for axes, (heading, values, colour_map, low, high) in zip(panels, pictures, strict=True):
        row.colorbar(axes.pcolormesh(x, y, np.transpose(values), cmap=colour_map, vmin=low, vmax=high), ax=axes)
        axes.set_title(heading)
    return panels


def _evenly_spaced(total: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, total - 1, most).round().astype(int))


def _label(name: str, metadata: Metadata) -> str:
    return plain(with_unit(name, metadata.units.get(name)))

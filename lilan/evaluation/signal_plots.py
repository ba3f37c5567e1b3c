"""The figure of one history: its signals above its states, and their errors below."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_gen.base.arrays import divide_up
from lilan.evaluation.metrics import Case
from lilan.figures import plain, with_unit
from lilan.saved.file import Metadata
from lilan.tables import percent

MOST_SIGNALS, MOST_CURVES, MOST_DOTS = 4, 8, 130  # that are drawn
LOPSIDED = 0.25  # of a run's duration: with a longer step than that, its steps are drawn equally wide


def history_figure(case: Case, title: str, metadata: Metadata) -> Figure:
    assert case.signals is not None
    names = metadata.signal_names[:MOST_SIGNALS]
    figure = Figure(figsize=(11, 4.6 + 1.1 * len(names)), layout="constrained")
    figure.suptitle(f"{title}: {percent(case.error)} off")
    *upper, states, errors = figure.subplots(len(names) + 2, sharex=True, height_ratios=[1] * len(names) + [2.8, 1.3])
    places = _time_axis(errors, case.times, metadata)
    for axes, name, values in zip(upper, names, case.signals.T, strict=False):
        axes.stairs(values[:-1], places, baseline=None, color="black")
        axes.set_ylabel(_with_unit(name, metadata))

    shown, marks = _shown_states(case, metadata), slice(None, None, divide_up(len(places), MOST_DOTS))
    is_logarithmic = case.truth[:, shown].min() > 0 and all(metadata.scaling.states[i].kind == "log" for i in shown)
    sizes = np.abs(case.truth).max(axis=0).clip(1e-300)
    is_physical = is_logarithmic or len(shown) == 1  # on a linear axis, states in different units need a scale each
    for index in shown:
        truth, predicted, unit = case.truth[:, index], case.predicted[:, index], 1 if is_physical else sizes[index]
        (line,) = states.plot(places, truth / unit, label=plain(metadata.state_names[index]))
        states.plot(places[marks], predicted[marks] / unit, "o", markersize=2.5, color=line.get_color())
        error = np.abs(predicted - truth) / (truth if is_logarithmic else sizes[index])
        errors.semilogy(places, np.where(error > 0, error.clip(max=1e6), np.nan), color=line.get_color(), linewidth=0.8)
    some = "" if len(shown) == len(sizes) else f", {len(shown)} of {len(sizes)} states"
    states.set(yscale="log" if is_logarithmic else "linear", title=f"Truth (lines) and prediction (dots){some}")
    if len(shown) == 1:
        states.set_ylabel(_with_unit(metadata.state_names[shown[0]], metadata))
    else:
        states.set_ylabel("state" if is_physical else "state over its largest value")
        figure.legend(loc="outside right center", fontsize="small")
    errors.set_ylabel("relative error" if is_logarithmic else "error over the\nlargest value")
    return figure


def _shown_states(case: Case, metadata: Metadata) -> np.ndarray:
    """The largest where all have one unit, and else the first of each output."""
    if len({metadata.units.get(name) for name in metadata.state_names}) == 1 and not metadata.layout:
        return np.sort(np.argsort(-np.abs(case.truth).max(axis=0))[:MOST_CURVES])
    if metadata.layout and len(metadata.layout.shapes) > 1:
        return np.array([part.states.start for part in metadata.layout.parts()][:MOST_CURVES])
    return np.unique(np.linspace(0, case.truth.shape[1] - 1, MOST_CURVES).round().astype(int))


def _time_axis(axes: Axes, times: np.ndarray, metadata: Metadata) -> np.ndarray:
    """Returns where on it the times lie."""
    label = _with_unit("time", metadata)
    if np.diff(times).max() <= LOPSIDED * np.ptp(times):
        axes.set_xlabel(label)
        return times
    ticks = np.unique(np.linspace(0, len(times) - 1, 9).round().astype(int))
    axes.set_xticks(ticks, [f"{time:.4g}" for time in times[ticks]])
    axes.set_xlabel(f"{label}, with every step drawn equally wide")
    return np.arange(len(times))


def _with_unit(name: str, metadata: Metadata) -> str:
    return plain(with_unit(name, metadata.units.get(name)))

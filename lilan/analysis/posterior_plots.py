"""The figures of a posterior."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from data_gen.base.arrays import divide_up
from lilan.analysis.bands import MAX_CURVES, Panel, spans_decades
from lilan.figures import ShownFigure, plain

MAX_CORNER_SIZE = 9  # A corner plot shows at most this many unknowns, since more would not be legible on a page.
COLOUR = "#1f4e79"


def corner_figure(samples: np.ndarray, labels: Sequence[str], logarithmic: Sequence[bool]) -> Figure:
    """Draw a corner plot: each unknown's histogram, and the 68 and 95 % contours of each pair."""
    import corner  # It imports pyplot, which no other figure needs.

    count = samples.shape[1]
    limits = [_limits(column) for column in samples.T]
    scales = [_scale(ends, log) for ends, log in zip(limits, logarithmic, strict=True)]
    figure = ShownFigure(figsize=(2.4 + 1.3 * count,) * 2)
    silenced = logging.root.manager.disable
    logging.disable(logging.WARNING)  # corner logs to the root logger when a contour has too few points.
    try:
        with warnings.catch_warnings(action="ignore"):
            corner.corner(
                samples,
                bins=30,
                range=limits,
                axes_scale=scales,
                labels=[plain(label) for label in labels],
                quantiles=[0.025, 0.5, 0.975],
                levels=[0.68, 0.95],
                smooth=1,
                plot_datapoints=False,
                fill_contours=True,
                color=COLOUR,
                labelpad=0.12,
                quiet=True,
                fig=figure,
            )
    finally:
        logging.disable(silenced)
    for index, axes in enumerate(figure.axes):
        row, column = divmod(index, count)
        if column <= row:
            _plain_ticks(axes.xaxis, limits[column], scales[column], is_labelled=row == count - 1)
        if column < row:
            _plain_ticks(axes.yaxis, limits[row], scales[row], is_labelled=column == 0)
    margin = 1.15 / figure.get_figwidth()
    figure.subplots_adjust(left=margin, bottom=margin, right=0.98, top=0.98)
    return figure


def marginals_figure(samples: np.ndarray, labels: Sequence[str], logarithmic: Sequence[bool]) -> Figure:
    """Draw a histogram of each unknown's marginal posterior."""
    figure, all_axes = _grid(samples.shape[1], columns=5, height=1.7)
    for axes, column, label, log in zip(all_axes, samples.T, labels, logarithmic, strict=True):
        ends = _limits(column)
        scale = _scale(ends, log)
        edges = np.geomspace(*ends, 31) if scale == "log" else np.linspace(*ends, 31)
        axes.hist(column, edges.tolist(), color=COLOUR, alpha=0.7)
        axes.set(xscale=scale, xlabel=plain(label), yticks=[])
        _plain_ticks(axes.xaxis, ends, scale, is_labelled=True)
    return figure


def data_figure(panels: Sequence[Panel]) -> Figure:
    """Draw each quantity's measurements with their error bars, over the credible band of the fit."""
    figure, all_axes = _grid(len(panels), columns=3, height=3.4 if len(panels) > 1 else 5)
    for axes, panel in zip(all_axes, panels, strict=True):
        is_crowded = len(panel.series) > MAX_CURVES
        for index, series in enumerate(panel.series):
            colour, (low, median, high) = "C0" if is_crowded else f"C{index}", series.band
            if np.ptp(series.band_x) > 0 and not (is_crowded and panel.is_arrhenius):
                axes.fill_between(series.band_x, low, high, color=colour, alpha=0.3, linewidth=0)
                axes.plot(series.band_x, median, color=colour, linewidth=1)
            else:
                axes.vlines(series.band_x, low, high, color=colour, alpha=0.4, linewidth=7)
                axes.plot(series.band_x, median, "_", color=colour, markersize=9)
            dots, label = colour if 1 < len(panel.series) <= MAX_CURVES else "k", plain(series.label, 60)
            axes.errorbar(series.x, series.values, series.bars, fmt="o", label=label, color=dots, markersize=3, lw=1)
        x, values = (np.concatenate([getattr(one, part) for one in panel.series]) for part in ("x", "values"))
        is_log = spans_decades(values) or (panel.is_arrhenius and values.min() > 0)
        axes.set(xscale="log" if spans_decades(x) else "linear", yscale="log" if is_log else "linear")
        axes.set(xlabel=plain(panel.x_label))
        axes.set_title(plain(panel.y_label, 44), fontsize="medium")
        axes.grid(alpha=0.3)
        if 1 < len(panel.series) <= MAX_CURVES:
            axes.legend(fontsize="small")
    figure.suptitle("Measurements with one sigma, and the fit's median and central 95 %", fontsize="medium")
    return figure


def residuals_figure(quantities: Sequence[str], residuals: np.ndarray) -> Figure:
    """Draw the standardised residuals in the table's order, over a band of two sigmas."""
    figure = ShownFigure(figsize=(11, 3), layout="constrained")
    axes, names = figure.subplots(), list(dict.fromkeys(quantities))
    axes.axhspan(-2, 2, color="0.92")
    axes.axhline(0, color="0.6", linewidth=1)
    for name in names:
        rows = np.flatnonzero(np.array(quantities) == name)
        axes.plot(rows + 1, residuals[rows], "o", markersize=4, label=plain(name, 30))
    axes.set(xlabel="measurement", ylabel="(value - fit) / sigma")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if 1 < len(names) <= 10:
        figure.legend(loc="outside right center", fontsize="small")
    return figure


def _grid(count: int, columns: int, height: float) -> tuple[Figure, list[Axes]]:
    columns, rows = min(columns, count), divide_up(count, columns)
    figure = ShownFigure(figsize=(11 if count > 1 else 8, 0.3 + height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _limits(values: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(values, [0.0005, 0.9995]).tolist()
    return (low, high) if low < high else (low, high + 1e-6 * (abs(high) or 1))


def _scale(ends: tuple[float, float], is_logarithmic: bool) -> str:
    return "log" if is_logarithmic and ends[0] > 0 and ends[1] > 3 * ends[0] else "linear"


def _plain_ticks(axis: Axis, ends: tuple[float, float], scale: str, is_labelled: bool) -> None:
    """Put a few ticks at round numbers in the unknown's own unit, with no common offset or factor."""
    if scale == "log":
        decades = np.log10(ends[1] / ends[0])
        multiples = (1, 2, 5) if decades < 1.3 else (1, 3) if decades < 2 else (1,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=5))
    else:
        axis.set_major_locator(MaxNLocator(4))
    axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.7g}") if is_labelled else NullFormatter())

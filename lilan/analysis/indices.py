"""The result of a sensitivity analysis, as tables, a figure and a page."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data_gen.base.display import Displayed, View
from data_gen.base.files import make_folder
from lilan.analysis.page import write_page
from lilan.analysis.sobol import Indices
from lilan.figures import ShownFigure, plain
from lilan.tables import write_csv

MOST_CURVES = 8
KINDS = ("first", "total")
FILES = ("sensitivity.csv", "sensitivity.html")


@dataclass(frozen=True)
class Sensitivity(Displayed):
    """What `lilan.sensitivity` returns.

    Attributes
    ----------
    quantity : str
        What the indices are of.
    names : list of str
        The inputs that vary.
    times : array (T,) or None
        None for a quantity of the front alone.
    first, total : array (n, T), or (n,) for a quantity without times
        The share of the variance that each input causes alone, and together with all others.
    first_interval, total_interval : array (2, n, T) or (2, n)
        The ends of their 95 % intervals. They cover the error of sampling, not that of a surrogate.
    remarks : list of str
        What there is to say of the result, in sentences.
    cautions : list of str
        Those of the remarks that are reasons not to trust the result.
    meanings : dict
        The equation of each uncertain rate.
    """

    quantity: str
    names: list[str]
    times: np.ndarray | None
    first: np.ndarray
    total: np.ndarray
    first_interval: np.ndarray
    total_interval: np.ndarray
    remarks: list[str]
    meanings: dict[str, str]
    cautions: list[str]
    _found: Indices = field(repr=False)

    def ranking(self) -> list[dict[str, Any]]:
        """The inputs with their indices over all times, each of which counts by the quantity's variance there.

        Returns
        -------
        list of dict
            The most important input first. Its `time` is when it causes most variance.
        """
        found, rows = self._found, []
        for index in np.argsort(-found.overall.values[1], kind="stable"):
            largest = int(np.argmax(found.at_times.values[1, index] * found.variances))
            rows.append(self._row(index, largest, found.overall.values[:, index], found.overall.reach[:, index]))
        return rows

    def to_frame(self) -> Any:
        """The indices and their intervals as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each input and time.
        """
        import pandas

        return pandas.DataFrame(self._rows())

    def plot(self) -> Figure:
        """The ranking, and for a state the indices over time.

        Returns
        -------
        matplotlib.figure.Figure
        """
        order = [self.names.index(row["input"]) for row in self.ranking()]
        labels = [plain(f"{name} {self.meanings.get(name, '')}".strip()) for name in self.names]
        height = 1.0 + 0.3 * len(order)
        if self.times is None or len(self.times) == 1:
            figure = ShownFigure(figsize=(9, height), layout="constrained")
            self._draw_ranking(figure.subplots(), order, labels)
            return figure
        figure = ShownFigure(figsize=(11, height + 3.4), layout="constrained")
        axes = figure.subplot_mosaic([["all", "all"], ["total", "first"]], height_ratios=[height, 3.4])
        self._draw_ranking(axes["all"], order, labels)
        axes["all"].set_title("Over all times")
        later, by_time = self.times[self.times > 0], np.argsort(self.times)
        scale = "log" if len(later) and later.max() > 1e3 * later.min() else "linear"
        for kind, title in (("total", "Total"), ("first", "First order")):
            values, ends = getattr(self, kind)[:, by_time], getattr(self, f"{kind}_interval")[:, :, by_time]
            for index in order[:MOST_CURVES]:
                axes[kind].plot(self.times[by_time], values[index], label=labels[index])
                axes[kind].fill_between(self.times[by_time], *ends[:, index], alpha=0.25)
            axes[kind].set(title=title, xlabel="time", xscale=scale, ylim=(-0.03, 1.05))
        axes["first"].legend(fontsize="small")
        return figure

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Writes sensitivity.csv and sensitivity.html.

        Parameters
        ----------
        folder : path
            It is made if need be.
        """
        table, page = (make_folder(Path(folder), "another folder") / name for name in FILES)
        write_csv(table, self._rows())
        write_page(page, self._view(), {"Sobol indices": self.plot()}, {})

    def _view(self) -> View:
        remarks = [remark for remark in self.remarks if remark not in self.cautions]
        return View(f"What {self.quantity} depends on", {"Sobol indices": self.ranking()}, remarks, self.cautions)

    def _rows(self) -> list[dict[str, Any]]:
        values, reach = self._found.at_times.values, self._found.at_times.reach
        return [self._row(i, t, values[:, i, t], reach[:, i, t]) for i, t in np.ndindex(values.shape[1:])]

    def _row(self, index: int, moment: int, values: np.ndarray, reach: np.ndarray) -> dict[str, Any]:
        row: dict[str, Any] = {"input": self.names[index]}
        if self.times is not None:
            row["time"] = float(self.times[moment])
        for kind, value, half in zip(KINDS, values.tolist(), reach.tolist(), strict=True):
            row |= {kind: value, f"{kind}_low": value - half, f"{kind}_high": value + half}
        if self.meanings:
            row["meaning"] = self.meanings.get(self.names[index], "")
        return row

    def _draw_ranking(self, axes: Axes, order: list[int], labels: list[str]) -> None:
        overall, places = self._found.overall, np.arange(len(order))
        for kind, shift, label in ((1, -0.2, "total"), (0, 0.2, "first order")):
            axes.barh(places + shift, overall.values[kind, order], 0.4, xerr=overall.reach[kind, order], label=label)
        axes.set_yticks(places, [labels[index] for index in order])
        axes.set(xlabel="share of the variance", ylim=(len(order) - 0.4, -0.6))
        axes.legend(loc="lower right")


def sensitivity_of(
    quantity: str,
    names: list[str],
    times: np.ndarray | None,
    found: Indices,
    remarks: list[str],
    cautions: list[str],
    meanings: dict[str, str],
) -> Sensitivity:
    values, reach = found.at_times.values, found.at_times.reach
    if times is None:
        values, reach = values[..., 0], reach[..., 0]
    first_interval, total_interval = np.stack([values - reach, values + reach], axis=1)
    first, total = values
    return Sensitivity(
        quantity, names, times, first, total, first_interval, total_interval, remarks, meanings, cautions, found
    )

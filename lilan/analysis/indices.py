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
from lilan.tables import markdown, write_csv

MAX_CURVES = 8  # Only this many of the most important inputs are drawn over time, so that their colours stay distinct.
KINDS = ("first", "total")
FILES = ("sensitivity.csv", "sensitivity.html")


@dataclass(frozen=True)
class Sensitivity(Displayed):
    """The Sobol indices that `lilan.sensitivity` returns. They print as a table of the ranking.

    Attributes
    ----------
    quantity : str
        The state or formula whose variance is decomposed.
    names : list of str
        The inputs that vary.
    times : array (T,) or None
        The times of the indices, or None for a quantity that depends on no state.
    first, total : array (n, T), or (n,) for a quantity without times
        The fraction of the variance that each input causes alone (the first-order index), and together with all others
        (the total index).
    first_interval, total_interval : array (2, n, T) or (2, n)
        The ends of their 95 % intervals. They cover the error of sampling, not that of a surrogate.
    remarks : list of str
        Sentences that describe the result.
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

    def __repr__(self) -> str:
        view = self._view()
        rows = [
            {name: f"{cell:.3f}" if name.startswith(KINDS) else cell for name, cell in row.items()}
            for row in self.ranking()
        ]
        return "\n".join([view.title, markdown(rows), *view.remarks, *(f"Caution: {one}" for one in view.cautions)])

    def ranking(self) -> list[dict[str, Any]]:
        """Rank the inputs by their indices over all times, which are weighted by the quantity's variance at each.

        Returns
        -------
        list of dict
            A row for each input, the most important first. Its `time` is when the input causes most variance.
        """
        overall, peaks = self._found.overall, np.argmax(self._found.at_times.values[1] * self._found.variances, axis=1)
        order = np.argsort(-overall.values[1], kind="stable")
        return [self._row(i, peaks[i], overall.values[:, i], overall.half_width[:, i]) for i in order]

    def to_frame(self) -> Any:
        """Return the indices and their intervals as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each input and time.
        """
        import pandas

        return pandas.DataFrame(self._rows())

    def plot(self) -> Figure:
        """Plot the ranking and, for a state, the indices over time.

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
            for index in order[:MAX_CURVES]:
                axes[kind].plot(self.times[by_time], values[index], label=labels[index])
                axes[kind].fill_between(self.times[by_time], *ends[:, index], alpha=0.25)
            axes[kind].set(title=title, xlabel="time", xscale=scale, ylim=(-0.03, 1.05))
        axes["first"].legend(fontsize="small")
        return figure

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write sensitivity.csv and sensitivity.html.

        Parameters
        ----------
        folder : path
            The folder to write to, which is created if it does not exist.
        """
        table, page = (make_folder(Path(folder), "another folder") / name for name in FILES)
        write_csv(table, self._rows())
        write_page(page, self._view(), {"Sobol indices": self.plot()}, {})

    def _view(self) -> View:
        remarks = [remark for remark in self.remarks if remark not in self.cautions]
        return View(f"What {self.quantity} depends on", {"Sobol indices": self.ranking()}, remarks, self.cautions)

    def _rows(self) -> list[dict[str, Any]]:
        values, half_width = self._found.at_times.values, self._found.at_times.half_width
        return [self._row(i, t, values[:, i, t], half_width[:, i, t]) for i, t in np.ndindex(values.shape[1:])]

    def _row(self, index: int, moment: int, values: np.ndarray, half_width: np.ndarray) -> dict[str, Any]:
        row: dict[str, Any] = {"input": self.names[index]}
        if self.times is not None:
            row["time"] = float(self.times[moment])
        for kind, value, half in zip(KINDS, values.tolist(), half_width.tolist(), strict=True):
            row |= {kind: value, f"{kind}_low": value - half, f"{kind}_high": value + half}
        if self.meanings:
            row["meaning"] = self.meanings.get(self.names[index], "")
        return row

    def _draw_ranking(self, axes: Axes, order: list[int], labels: list[str]) -> None:
        overall, places = self._found.overall, np.arange(len(order))
        for kind, shift, label in ((1, -0.2, "total"), (0, 0.2, "first order")):
            bars = overall.half_width[kind, order]
            axes.barh(places + shift, overall.values[kind, order], 0.4, xerr=bars, label=label)
        axes.set_yticks(places, [labels[index] for index in order])
        axes.set(xlabel="share of the variance", ylim=(len(order) - 0.4, -0.6))
        axes.legend(loc="lower right")

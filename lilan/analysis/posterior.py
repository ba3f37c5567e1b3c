"""The result of an inference, as tables and as a page."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from data_gen.base.files import make_folder
from lilan.analysis.box import Box
from lilan.analysis.measurements import Measurements
from lilan.analysis.page import write_page
from lilan.evaluation.plots import plain
from lilan.tables import write_csv

FILES = ("posterior.csv", "samples.csv", "fit.csv", "posterior.html")


@dataclass(frozen=True)
class Posterior:
    """`samples` (S, n) are equally weighted, in the inputs' own units. `cautions` say why not to trust them."""

    names: list[str]
    samples: np.ndarray = field(repr=False)
    effective_samples: int
    converged: bool
    fits: bool  # whether some inputs explain the measurements within their errors
    pressing: list[str]  # the inputs whose posterior the trained range cuts off
    checked: bool  # whether the solver agrees
    surrogate_shifts: np.ndarray | None  # of each mean by the uncorrected surrogate, in standard deviations
    remarks: list[str]
    cautions: list[str]
    _box: Box = field(repr=False)
    _shares: np.ndarray = field(repr=False)  # the samples, from 0 to 1 over each range
    _measured: Measurements = field(repr=False)
    _fitted: np.ndarray = field(repr=False)  # the ends and the median of each measurement's 95 % interval
    _meanings: dict[str, str] = field(repr=False)

    @property
    def intervals(self) -> np.ndarray:
        """The central 95 % of each input, as (2, n)."""
        return np.quantile(self.samples, [0.025, 0.975], axis=0)

    @property
    def correlations(self) -> np.ndarray:
        """(n, n), in the scale in which each input was sampled."""
        return np.atleast_2d(np.corrcoef(self._shares.T))

    def summary(self) -> list[dict[str, Any]]:
        """A row for each input."""
        low, high = self.intervals
        columns = {"median": np.median(self.samples, axis=0), "low": low, "high": high}
        columns |= {"prior_low": self._box.low, "prior_high": self._box.high}
        rows = [{"input": name} | {key: float(columns[key][i]) for key in columns} for i, name in enumerate(self.names)]
        if self._meanings:
            for row, name in zip(rows, self.names, strict=True):
                row["meaning"] = self._meanings.get(name, "")
        return rows

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Writes posterior.csv, samples.csv, fit.csv and posterior.html."""
        summary, samples, fit, page = (make_folder(Path(folder), "another folder") / name for name in FILES)
        write_csv(summary, self.summary())
        write_csv(samples, [dict(zip(self.names, row, strict=True)) for row in self.samples.tolist()])
        write_csv(fit, self._fit())
        figures = {"Intervals and correlations": self._inputs_figure(), "The fit": self._fit_figure()}
        tables = {"Each input's central 95 %": self.summary(), "Each measurement beside its fit": self._fit()}
        write_page(page, "What the measurements say", [*self.cautions, *self.remarks], figures, tables)

    def _fit(self) -> list[dict[str, Any]]:
        measured, (low, median, high) = self._measured, self._fitted
        columns = {} if np.isnan(measured.times).all() else {"time": measured.times}
        columns |= {**measured.known, "value": measured.values, "sigma": measured.sigmas}
        columns |= {
            "fit": median,
            "fit_low": low,
            "fit_high": high,
            "sigmas_off": (measured.values - median) / measured.sigmas,
        }
        return [
            {"quantity": name}
            | {key: None if np.isnan(values[row]) else float(values[row]) for key, values in columns.items()}
            for row, name in enumerate(measured.quantities)
        ]

    def _inputs_figure(self) -> Figure:
        count, labels = len(self.names), [plain(name) for name in self.names]
        figure = Figure(figsize=(11, max(3.0, 1.2 + 0.22 * count)), layout="constrained")
        intervals, matrix = figure.subplots(1, 2)
        low, lower, median, upper, high = np.quantile(self._shares, [0.025, 0.25, 0.5, 0.75, 0.975], axis=0)
        intervals.hlines(range(count), low, high, linewidth=1.5)
        intervals.hlines(range(count), lower, upper, linewidth=5)
        intervals.plot(median, range(count), "k|")
        intervals.set_yticks(range(count), labels)
        intervals.set(xlim=(0, 1), ylim=(count - 0.5, -0.5), xlabel="share of the trained range: central 50 % and 95 %")
        figure.colorbar(matrix.imshow(self.correlations, cmap="RdBu_r", vmin=-1, vmax=1), label="correlation")
        matrix.set_yticks(range(count), labels)
        matrix.set_xticks(range(count), labels, rotation=90)
        return figure

    def _fit_figure(self) -> Figure:
        low, median, high = self._measured.residuals(self._fitted)
        figure = Figure(figsize=(11, 3), layout="constrained")
        axes = figure.subplots()
        axes.axhspan(-2, 2, color="0.92", label="two sigma of the measurement")
        axes.errorbar(
            range(len(median)), median, [median - low, high - median], fmt="o", markersize=3, label="the fit, 95 %"
        )
        axes.set(xlabel="measurement", ylabel="(fit - value) / sigma")
        figure.legend(loc="outside upper center", ncols=2)
        return figure

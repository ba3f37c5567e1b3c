"""The result of an inference, as tables, figures and a page."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

from data_gen.base.display import Displayed, View
from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from lilan.analysis import posterior_plots as plots
from lilan.analysis.bands import Panel
from lilan.analysis.page import write_page
from lilan.analysis.priors import Prior
from lilan.figures import with_unit
from lilan.tables import write_csv

FILES = ("posterior.csv", "samples.csv", "fit.csv", "posterior.html")
TITLE = "What the measurements say"


@dataclass(frozen=True)
class Posterior(Displayed):
    """The posterior distribution that `lilan.infer` returns.

    Attributes
    ----------
    names : list of str
        The unknown inputs, and then the further unknowns.
    samples : array (S, n)
        Equally weighted samples, in the unknowns' own units.
    best_fit : array (n,)
        The maximum-likelihood estimate, within the priors' ranges.
    log_likelihood : float
        The log-likelihood at `best_fit`, with all its constants.
    effective_samples : int
        The smallest effective sample size of any unknown.
    converged : bool
        Whether the chains are long enough, and agree.
    fits : bool
        Whether some inputs explain the measurements within their given sigmas.
    pressing : list of str
        The unknowns whose posterior an end of the prior cuts off.
    checked : bool
        Whether the solver made the result or agrees with it, or the posterior has settled under new runs.
    surrogate_shifts : array (n,) or None
        How far the uncorrected surrogate had moved each mean, in standard deviations.
    runs : int
        The number of new runs of the problem that were made. Those that were found in the store do not count.
    remarks, cautions : list of str
        Sentences that describe the result, and each reason not to trust it.
    """

    names: list[str]
    samples: np.ndarray = field(repr=False)
    best_fit: np.ndarray = field(repr=False)
    log_likelihood: float
    effective_samples: int
    converged: bool
    fits: bool
    pressing: list[str]
    checked: bool
    surrogate_shifts: np.ndarray | None
    runs: int
    remarks: list[str]
    cautions: list[str]
    _priors: list[Prior] = field(repr=False)
    _fractions: np.ndarray = field(repr=False)  # each sample's cumulative probability under the priors
    _rows: list[dict[str, Any]] = field(repr=False)  # each measurement beside its fit
    _panels: list[Panel] = field(repr=False)
    _units: dict[str, str] = field(repr=False)
    _meanings: dict[str, str] = field(repr=False)

    @property
    def intervals(self) -> np.ndarray:
        """The central 95 % credible interval of each unknown, as (2, n)."""
        return np.quantile(self.samples, [0.025, 0.975], axis=0)

    @property
    def correlations(self) -> np.ndarray:
        """The correlation matrix (n, n) of the unknowns, in the scale in which each prior is uniform."""
        return np.atleast_2d(np.corrcoef(self._fractions.T))

    def summary(self) -> list[dict[str, Any]]:
        """List each unknown's median, central 95 % interval, prior and best fit.

        Returns
        -------
        list of dict
            A row for each unknown.
        """
        rows, columns = [], (np.median(self.samples, axis=0), *self.intervals, self.best_fit)
        for name, prior, *numbers in zip(self.names, self._priors, *columns, strict=True):
            median, low, high, best = map(float, numbers)
            row = {"input": name, "median": median, "low": low, "high": high}
            row |= {"prior_low": prior.low, "prior_high": prior.high, "prior": prior.describe(), "best_fit": best}
            rows.append(row | ({"meaning": self._meanings.get(name, "")} if self._meanings else {}))
        return rows

    def to_frame(self) -> Any:
        """Return the samples as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each sample, and a column for each unknown.
        """
        import pandas

        return pandas.DataFrame(self.samples, columns=self.names)

    def plot(self, kind: Literal["corner", "marginals", "fit", "residuals"] = "corner") -> Figure:
        """Draw one of the figures of the posterior's page.

        Parameters
        ----------
        kind : "corner", "marginals", "fit" or "residuals"
            A corner plot, of at most the nine unknowns that were narrowed most; a histogram of each unknown; the
            measurements under the posterior's band; or each measurement less its fit, in sigmas.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind == "fit":
            return plots.data_figure(self._panels)
        if kind == "residuals":
            residuals = np.array([row["sigmas_off"] for row in self._rows], float)
            return plots.residuals_figure([row["quantity"] for row in self._rows], residuals)
        if kind not in ("corner", "marginals"):
            raise InputError(f"kind={kind!r} is unknown. Use 'corner', 'marginals', 'fit' or 'residuals'.")
        most = plots.MAX_CORNER_SIZE if kind == "corner" else len(self.names)
        shown = np.sort(np.argsort(self._fractions.std(axis=0))[:most])
        labels = [with_unit(self.names[index], self._units.get(self.names[index])) for index in shown]
        draw = plots.corner_figure if kind == "corner" else plots.marginals_figure
        return draw(self.samples[:, shown], labels, [self._priors[index].log for index in shown])

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write posterior.csv, samples.csv, fit.csv and posterior.html.

        Parameters
        ----------
        folder : path
            The folder to write to, which is created if it does not exist.
        """
        summary, samples, fit, page = (make_folder(Path(folder), "another folder") / name for name in FILES)
        write_csv(summary, self.summary())
        write_csv(samples, [dict(zip(self.names, row, strict=True)) for row in self.samples.tolist()])
        write_csv(fit, self._rows)
        figures = {"The data and the fit": self.plot("fit"), "The posterior": self.plot("corner")}
        if len(self.names) > plots.MAX_CORNER_SIZE:
            figures["Every unknown"] = self.plot("marginals")
        figures["Residuals"] = self.plot("residuals")
        tables = {"Each measurement beside its fit; sigmas_off is value less fit": self._rows}
        write_page(page, self._view(), figures, tables)

    def _view(self) -> View:
        rows = [{key: cell for key, cell in row.items() if not key.startswith("prior_")} for row in self.summary()]
        return View(TITLE, {"Each unknown's median and central 95 %": rows}, self.remarks, self.cautions)

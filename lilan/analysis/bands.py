"""The measurements of each quantity, arranged for a figure, with the credible band of the fit through them."""

from dataclasses import dataclass

import numpy as np

from data_gen.base.errors import listing
from lilan.analysis.formulas import Formula
from lilan.analysis.forward import ForwardModel
from lilan.analysis.histories import TRAJECTORY, Drive
from lilan.analysis.likelihood import Fit, Likelihood
from lilan.analysis.units import unit_of
from lilan.figures import with_unit

MAX_PANELS, MAX_CURVES = 12, 8  # A figure with more quantities, or a panel with more colours, is hard to read.
BAND_POINTS, BAND_TIMES = 200, 80  # A band is solved for this many samples and times: more are smoother, but slower.
HISTORY_TIMES = 2000  # A band takes at most this many of a history's times, which is finer than a figure shows.
QUANTILES = [0.025, 0.5, 0.975]  # These bound the central 95 % of a band, and give its median.
SERIES_RTOL = 0.15  # Untimed experiments form one series if their other conditions agree to this relative tolerance.


@dataclass(frozen=True)
class Series:
    label: str
    x: np.ndarray
    values: np.ndarray
    bars: np.ndarray  # (2, n): the lengths of one sigma below and above each value
    band_x: np.ndarray
    band: np.ndarray  # (3, n): the QUANTILES of the fit


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    series: list[Series]
    is_arrhenius: bool = False


def panels_of(likelihood: Likelihood, points: np.ndarray, fit: Fit, model: ForwardModel) -> list[Panel]:
    """Return a panel for each measured quantity. `model` gives the band between the measured times."""
    groups = list(likelihood.measured.observables.groups.items())[:MAX_PANELS]
    return [_panel(likelihood, formula, rows, points[:BAND_POINTS], fit, model) for formula, rows in groups]


def _panel(
    likelihood: Likelihood, formula: Formula, rows: np.ndarray, points: np.ndarray, fit: Fit, model: ForwardModel
) -> Panel:
    measured, observables, units = likelihood.measured, likelihood.measured.observables, likelihood.model.units
    conditions = {
        name: values
        for name, values in (measured.known | dict(observables.constants)).items()
        if np.ptp(values[rows]) > 0
    }
    is_timed, is_arrhenius = not np.isnan(observables.times[rows[0]]), False
    if is_timed:
        x, x_label = observables.times, with_unit("time", units.get("time"))
    elif "T" in conditions and units.get("T") == "K":
        x, x_label, is_arrhenius = 1000 / conditions.pop("T"), "1000 / T (1/K)", True
    elif conditions:
        name = max(conditions, key=lambda name: len(np.unique(conditions[name][rows])))
        x, x_label = conditions.pop(name), with_unit(name, units.get(name))
    else:
        x, x_label = np.arange(len(measured.values), dtype=float), "measurement"

    sigmas = np.median(fit.sigmas, axis=0)
    with np.errstate(over="ignore"):
        factors = np.array([-np.expm1(-sigmas), np.expm1(sigmas)])
    bars = np.where(measured.is_lognormal, measured.values * factors, sigmas)
    series, histories = [], model.histories
    for index, own in enumerate(_series(rows, list(conditions.values()), 0.0 if is_timed else SERIES_RTOL)):
        own = own[np.argsort(x[own], kind="stable")]
        band_x, fitted = x[own], fit.values[:, own]
        if is_timed and index < MAX_CURVES:
            drive = histories and histories.drives[int(measured.known[TRAJECTORY][own[0]])]
            band_x = _times_along(x[own], drive) if drive else _times_between(x[own], likelihood.model.times[0])
            dense, unknowns = observables.at_times(np.full(len(band_x), own[0]), band_x), likelihood.unknowns.at(points)
            fitted = dense.values(dense.read(model, unknowns), unknowns)
            if model is likelihood.model and (likelihood.correction or likelihood.error):
                fitted = _through(fit.values[: len(points), own], x[own], fitted, band_x)
        parts = {name: f"{name} = {np.median(values[own]):.3g}" for name, values in conditions.items()}
        if histories and TRAJECTORY in parts:
            parts[TRAJECTORY] = histories.labels[int(conditions[TRAJECTORY][own[0]])]
        label = listing(parts.values(), 3)
        with np.errstate(invalid="ignore"):
            band = np.quantile(fitted, QUANTILES, axis=0)
        series.append(Series(label, x[own], measured.values[own], bars[:, own], band_x, band))
    return Panel(x_label, with_unit(formula.text, unit_of(formula, likelihood.model)), series, is_arrhenius)


def _through(values: np.ndarray, times: np.ndarray, curves: np.ndarray, curve_times: np.ndarray) -> np.ndarray:
    """Move a surrogate's curves through the corrected `values`, by an offset that is linear between their times."""
    offsets = values - curves[:, np.searchsorted(curve_times, times)]
    return curves + np.array([np.interp(curve_times, times, own) for own in offsets])


def _series(rows: np.ndarray, conditions: list[np.ndarray], tolerance: float) -> list[np.ndarray]:
    """Split the rows into series, each of which has the conditions of its first row to a relative `tolerance`."""
    found = []
    while len(rows):
        is_alike = np.ones(len(rows), bool)
        for values in conditions:
            is_alike &= np.isclose(values[rows], values[rows[0]], rtol=tolerance, atol=0)
        found.append(rows[is_alike])
        rows = rows[~is_alike]
    return found


def spans_decades(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() > 300 * values.min())


def _times_between(times: np.ndarray, start: float) -> np.ndarray:
    if spans_decades(times):
        return np.union1d(times, np.geomspace(times[0], times[-1], BAND_TIMES))
    first = min(start, times[0]) if times[0] - start < 0.5 * (times[-1] - start) or len(times) == 1 else times[0]
    return np.union1d(times, np.linspace(first, times[-1], BAND_TIMES))


def _times_along(times: np.ndarray, drive: Drive) -> np.ndarray:
    """Return the measured times with their history's own, which show its jumps, and with even ones if it has few."""
    own = drive.times[drive.times <= times[-1]]
    filling = _times_between(times, drive.times[0]) if len(own) < BAND_TIMES else times
    return np.union1d(filling, own[:: 1 + len(own) // HISTORY_TIMES])

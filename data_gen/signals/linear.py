"""A linear model of one output under signals, which sizes a record's windows and serves as the report's baseline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

ORDERS = (1, 2, 3, 4, 6, 8, 12, 16)  # These orders are tried. A higher one could not be started from 50 samples.
MAX_ROWS = 30_000  # A fit reads at most this many samples, which is plenty for so few coefficients and takes a second.
REFINEMENTS = 6  # The Steiglitz-McBride iteration takes this many steps, and the best of them is kept.
MAX_POLE = 1 - 1e-6  # Poles are moved inside this radius, so that a free run cannot grow.
TAIL = 2e-3  # An impulse response has died out once the root of its remaining energy is below this fraction.
# An effect is neglected below this fraction of the error, to which it then adds 12 %. A network errs by less, but a
# shorter memory keeps it from overfitting: on the cascaded tanks, a quarter did worse in cross-validation.
FORGOTTEN = 0.5
SIMPLER = 1.02  # A higher order must lower the error by this factor, so that spurious slow poles are not chosen.

Series = tuple[np.ndarray, np.ndarray]  # These are the drives (T, n) and the output (T,) of one unbroken stretch.


@dataclass(frozen=True)
class LinearModel:
    """The transfer function A(q) x = B(q) u + c from sample to sample, with a direct feed-through."""

    poles: np.ndarray  # These are the coefficients of A, of which the first is 1.
    gains: np.ndarray  # (drive, lag)
    constant: float

    def free_run(self, drives: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Simulate the output, from the initial state that best fits its first, `given` values."""
        forcing = np.full(len(drives), self.constant)
        for drive, gains in zip(drives.T, self.gains, strict=True):
            forcing += np.convolve(drive, gains)[: len(drives)]
        order = min(len(self.poles) - 1, len(given))
        missing = given - _filtered(self.poles, forcing[: len(given)])
        forcing[:order] += np.linalg.lstsq(_filtered(self.poles, np.eye(len(given), order)), missing)[0]
        return _filtered(self.poles, forcing)

    def settling(self, limit: int) -> int:
        """Return the number of samples within which every impulse response dies out, or `limit` if that is less."""
        impulses = np.pad(self.gains.T, ((0, 4 * limit), (0, 0)))
        energy = np.square(_filtered(self.poles, impulses)).sum(axis=1)[::-1].cumsum()[::-1]
        return min(int(np.count_nonzero(energy > TAIL**2 * energy[0])), limit)

    def memory(self, series: Sequence[Series], given: int) -> int | None:
        """Return how many samples back the drives matter to these series, or None if half the longest is too few.

        Older ones do not matter if their effect is small beside this model's own error.
        """
        from scipy.signal import fftconvolve

        series = _first_rows(series)
        drives, output = max(series, key=lambda one: len(one[1]))
        count, centred = len(output), drives - drives.mean(axis=0)
        responses = _filtered(self.poles, np.pad(self.gains.T, ((0, count), (0, 0))))
        tolerance = max(FORGOTTEN * _error(self, series, given), TAIL * float(output.std()))
        for lag in np.unique(np.geomspace(1, count // 2, 48).astype(int)).tolist():
            effect = fftconvolve(centred, responses[lag:], axes=0)[: count - lag].sum(axis=1)
            if effect.std() <= tolerance:
                return lag
        return None


def fit_linear_model(series: Sequence[Series], given: int) -> LinearModel:
    """Fit models of several orders, and return the one whose free run from `given` samples follows the series best.

    Least squares on the equation error is biased by noise, so the Steiglitz-McBride iteration refines each fit.
    """
    series, best, least = _first_rows(series), None, np.inf
    for order in ORDERS:
        fits = [_fitted(series, order, np.ones(1))]
        for _ in range(REFINEMENTS):
            fits.append(_fitted(series, order, fits[-1].poles))
        errors = [_error(one, series, given) for one in fits]
        if best is None or SIMPLER * min(errors) < least:
            best, least = fits[int(np.argmin(errors))], min(errors)
    assert best is not None
    return best


def feed_through_gain(series: Sequence[Series], order: int = 4) -> float:
    """Return the fraction of a one-step prediction's squared error that the drives of the same row remove."""
    rows = [_regressors(drives, output, order) for drives, output in _first_rows(series) if len(output) > order]
    if not rows or sum(map(len, rows)) < 10 * rows[0].shape[1]:  # So few rows would be fitted by chance.
        return 0.0
    table = np.vstack(rows)
    target, terms = table[:, 0], table[:, 1:]
    same_row = order + (order + 1) * np.arange(series[0][0].shape[1])
    with_them, without = (
        np.square(target - own @ np.linalg.lstsq(own, target)[0]).sum() + 1e-12 * np.square(target).sum() + 1e-300
        for own in (terms, np.delete(terms, same_row, axis=1))
    )
    return float(1 - with_them / without)


def _first_rows(series: Sequence[Series]) -> list[Series]:
    starts = np.cumsum([0, *(len(output) for _, output in series)])
    return [
        (drives[: MAX_ROWS - start], output[: MAX_ROWS - start])
        for (drives, output), start in zip(series, starts, strict=False)
        if start == 0 or start < MAX_ROWS - 2 * ORDERS[-1]
    ]


def _filtered(poles: np.ndarray, values: np.ndarray) -> np.ndarray:
    from scipy.signal import lfilter  # It is slow to import, and only records need it.

    return lfilter([1.0], poles, values, axis=0)


def _regressors(drives: np.ndarray, output: np.ndarray, order: int) -> np.ndarray:
    """Return a row for each time with the output, its lags, each drive with its lags, and a one."""
    lags = sliding_window_view(np.column_stack([output, drives]), order + 1, axis=0)[:, :, ::-1]
    return np.column_stack([lags.reshape(len(lags), -1), np.ones(len(lags))])


def _fitted(series: Sequence[Series], order: int, prefilter: np.ndarray) -> LinearModel:
    """Fit the coefficients by least squares, after filtering the equations by 1 / `prefilter`."""
    tables = [_regressors(drives, output, order) for drives, output in series if len(output) > order]
    table = np.vstack([_filtered(prefilter, one) for one in tables])
    solution = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    poles = np.append(1, -solution[:order])
    roots = np.roots(poles)
    if np.any(np.abs(roots) > MAX_POLE):
        poles = np.poly(roots / np.maximum(np.abs(roots) / MAX_POLE, 1) ** 2).real
    return LinearModel(poles, solution[order:-1].reshape(-1, order + 1), float(solution[-1]))


def _error(model: LinearModel, series: Sequence[Series], given: int) -> float:
    errors = [model.free_run(drives, output[: min(given, len(output) // 2)]) - output for drives, output in series]
    return float(np.nan_to_num(np.sqrt(np.mean(np.square(np.concatenate(errors).clip(-1e100, 1e100)))), nan=np.inf))

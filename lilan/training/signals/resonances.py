"""Find the resonances of runs under signals, by fitting a linear model with a growing set of modes.

The model is a ridge regression of the states on the exact responses of modes y' = b - rate y, on the runs' own steps.
It starts with real rates on a fixed grid. A complex rate joins them only if it also predicts held-out points better.
The real rates explain a response that merely follows a periodic signal, so that is not taken for a resonance.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MAX_POINTS = 8192  # The fit reads at most so many points, which bounds its time and memory.
MIN_POINTS = 48  # With fewer points than this to fit or to hold out, chance decides, and nothing is sought.
MIN_RUNS = 8  # Fewer runs than this are cut into so many stretches in all. Every other run or stretch is held out.
# A fit to runs with similar inputs has so many points, in at least so many runs.
LOCAL_POINTS, MIN_LOCAL_RUNS = 1024, 16
MAX_COLUMNS = 6  # More inputs or signals than this are replaced by so many of their principal components.
MAX_STATES = 128  # Of more states than this, so many are read, evenly spread.
RATES_PER_DECADE = 3  # Real rates this dense can together stand for any real rate between them.
RIDGE = 1e-3  # This fraction of each regressor's power stops real rates from imitating a resonance by cancellation.
# The search tries at most so many frequencies, this ratio apart, at a damping that makes their peaks overlap.
MAX_FREQUENCIES, FREQUENCY_RATIO, FIRST_DAMPING = 128, 1.15, 0.1
# A frequency is tried only if this fraction of the runs resolves it. A mode of any period can fit a few pauses.
RESOLVING_RUNS = 1 / 8
DAMPINGS = 1e-3, 0.6  # A mode's decay rate over its frequency stays within these. Real rates cover a larger one.
REFINEMENTS = 5  # The best frequency and damping are refined so many times, on a grid that halves each time.
MAX_MODES = 8  # The search ends at so many modes, which is one for each layer of the default network.
# A mode is kept if it removes the first fraction of a state's squared error, and the second of its variance.
LEAST_GAIN, LEAST_VARIANCE = 0.1, 0.005
# The modes together must then remove the first fraction of a state's error, or else the second of its variance. Less
# can come from a nonlinearity alone. Among runs with similar inputs, which are few, only the second is enough.
CLEAR_GAIN, CLEAR_VARIANCE = 0.5, 0.08
RATES_AT_ONCE = 16  # The responses of so many modes are held in memory together.


class LinearFit(NamedTuple):
    """The findings of a linear model. Each fraction is of a state's variance, and is the largest over the states."""

    rates: list[complex]  # Each is a decay rate plus i times an angular frequency. The most important comes first.
    oscillating: float  # The complex rates explain this fraction, beyond what the real ones do.
    unexplained: float


@dataclass(frozen=True)
class _Runs:
    """Runs whose points are flattened to rows. A point is the end of a step, at which the states are known."""

    constants: np.ndarray  # (run, column), of which the first column is 1
    signals: np.ndarray  # (run, time, column)
    steps: np.ndarray  # (run, time - 1)
    is_known: np.ndarray

    def rows(self, values: np.ndarray) -> np.ndarray:
        return values[self.is_known]

    def responses(self, rates: np.ndarray) -> np.ndarray:
        """Return each mode's responses (rate, point, column) to each signal, and from a start at each constant."""
        gains = -np.expm1(-self.steps.T[:, :, None, None] * rates[:, None])
        forced = gains * self.signals.swapaxes(0, 1)[:-1, :, None]
        for step, left in enumerate(1 - gains[1:], 1):
            forced[step] += left * forced[step - 1]
        free = np.exp(-self.steps.cumsum(axis=1)[:, :, None, None] * rates[:, None]) * self.constants[:, None, None]
        both = np.concatenate([self.rows(forced.swapaxes(0, 1)), self.rows(free)], axis=2).swapaxes(0, 1)
        return np.concatenate([both.real, both.imag], axis=2) if np.iscomplexobj(rates) else both

    def resolve(self, frequency: float) -> bool:
        """Return whether enough runs cover half a period of an angular frequency, in steps no longer than that."""
        half = math.pi / frequency
        covered = np.where(self.steps <= half * (1 + 1e-9), self.steps, 0).sum(axis=1)
        return bool(np.mean(covered >= half * (1 - 1e-9)) >= RESOLVING_RUNS)

    def real_regressors(self, rates: np.ndarray) -> np.ndarray:
        constants = np.broadcast_to(self.constants[:, None], (*self.steps.shape, self.constants.shape[1]))
        direct = map(self.rows, (constants, self.signals[:, :-1], self.signals[:, 1:]))
        return np.hstack([*direct, *self.responses(rates)])


class _Regression:
    """A ridge regression of the states on fixed regressors, which scores further ones.

    Errors are mean squares (2, state), on the fitted and on the held-out points. A gain must show in both: in the first
    alone it is overfitting, and in the second alone it only tames the real rates' extrapolation.
    """

    def __init__(self, regressors: np.ndarray, states: np.ndarray, is_held_out: np.ndarray) -> None:
        self.regressors, self.states, self.is_held_out = regressors, states, is_held_out
        self.parts = [regressors[~is_held_out], regressors[is_held_out]]
        self.inverse = np.linalg.inv(_gram(self.parts[0]))
        coefficients = self.inverse @ (self.parts[0].T @ states[~is_held_out])
        residuals = states - regressors @ coefficients
        self.residuals = [residuals[~is_held_out], residuals[is_held_out]]
        self.errors = np.array([np.square(own).mean(axis=0) for own in self.residuals])

    def gains_with(self, columns: np.ndarray) -> np.ndarray:
        """Return by how much each state's errors would fall if `columns` were regressors too, by block elimination."""
        parts = columns[~self.is_held_out], columns[self.is_held_out]
        cross = self.parts[0].T @ parts[0]
        known = self.inverse @ cross
        added = np.linalg.solve(_gram(parts[0]) - cross.T @ known, parts[0].T @ self.residuals[0])
        gains = []
        for own, regressors, residuals in zip(parts, self.parts, self.residuals, strict=True):
            new = own - regressors @ known
            gains.append((added * (2 * new.T @ residuals - new.T @ new @ added)).sum(axis=0) / len(own))
        return np.min(gains, axis=0)

    def joined_by(self, columns: np.ndarray) -> "_Regression":
        return _Regression(np.hstack([self.regressors, columns]), self.states, self.is_held_out)


def _gram(columns: np.ndarray) -> np.ndarray:
    gram = columns.T @ columns
    return gram + np.diag(RIDGE * gram.diagonal() + 1e-9)


def fit_linear_model(constants: np.ndarray, signals: np.ndarray, steps: np.ndarray, states: np.ndarray) -> LinearFit:
    """Fit scaled `states` (run, time, state) to `constants` (run, input) and `signals` (run, time, signal).

    `steps` (run, time - 1) are zero where a short run is padded, and a state is NaN where it is unknown. A resonance
    that moves with the inputs is blurred over all runs, so it is also sought among runs with similar inputs.
    """
    n_steps, constants = min(steps.shape[1], MAX_POINTS), _few_columns(constants)
    known = np.isfinite(states).sum(axis=(0, 1))
    columns = np.flatnonzero(known >= known.max() / 2)  # A point counts only if all these states are known there.
    columns = columns[_spread(len(columns), MAX_STATES)]

    def fit(rows: np.ndarray) -> LinearFit:
        own = states[rows, 1 : n_steps + 1][:, :, columns]
        is_known = (steps[rows, :n_steps] > 0) & np.isfinite(own).all(axis=2)
        with_one = np.hstack([np.ones((len(rows), 1)), constants[rows]])
        runs = _Runs(with_one, _few_columns(signals[rows, : n_steps + 1]), steps[rows, :n_steps], is_known)
        return _fitted(runs, own[is_known])

    whole, count = fit(_spread(len(steps), MAX_POINTS // n_steps)), max(LOCAL_POINTS // n_steps, MIN_LOCAL_RUNS)
    offsets = np.abs(constants - np.median(constants, axis=0))[:, np.ptp(constants, axis=0) > 0]
    if whole.rates or len(steps) < 2 * count or count * n_steps > MAX_POINTS or not offsets.size:
        return whole
    # The runs are the nearest to the centre in all inputs, or else in one input, which may set the frequency alone.
    for distances in [np.linalg.norm(offsets, axis=1), *(offsets.T if offsets.shape[1] > 1 else ())]:
        local = fit(np.argsort(distances, kind="stable")[:count])
        if local.oscillating > CLEAR_VARIANCE:
            return local._replace(unexplained=whole.unexplained)
    return whole


def _fitted(runs: _Runs, states: np.ndarray) -> LinearFit:
    """Add complex rates to the real ones, one at a time, for as long as each helps."""
    stretches = np.linspace(0, MIN_RUNS, len(states), endpoint=False).astype(int)
    is_held_out = (np.nonzero(runs.is_known)[0] if len(runs.steps) >= MIN_RUNS else stretches) % 2 == 1
    if min(is_held_out.sum(), (~is_held_out).sum()) < MIN_POINTS:
        return LinearFit([], 0.0, 1.0)
    states = states[:, states.std(axis=0) > 1e-9 * np.abs(states).max(axis=0)]
    if not states.size:
        return LinearFit([], 0.0, 1.0)

    span, short = runs.steps.sum(axis=1).max(), np.quantile(runs.rows(runs.steps), 0.25)
    real_rates = np.geomspace(0.1 / span, 3 / short, math.ceil(RATES_PER_DECADE * math.log10(30 * span / short)))
    standardised = (states - states.mean(axis=0)) / states.std(axis=0)
    fit = _Regression(runs.real_regressors(real_rates), standardised, is_held_out)
    without, rates = fit.errors.clip(max=1), list[complex]()  # A fit that is worse than the mean explains nothing.
    # A run shows at least half a period of each frequency, and its short steps sample each at least twice a period.
    count = min(math.ceil(math.log(span / short, FREQUENCY_RATIO)) + 1, MAX_FREQUENCIES)
    grid = np.geomspace(math.pi / span, math.pi / short, count) * (FIRST_DAMPING + 1j)
    grid = grid[[runs.resolve(rate.imag) for rate in grid]]
    while grid.size and len(rates) < MAX_MODES:
        rate = _refined(fit, runs, _best(fit, runs, grid), math.pi / short)
        better = fit.joined_by(runs.responses(np.array([rate]))[0])
        if not (fit.errors - better.errors > np.maximum(LEAST_GAIN * fit.errors, LEAST_VARIANCE)).all(axis=0).any():
            break
        fit, rates = better, [*rates, rate]
    gains = without - fit.errors
    gains = gains.min(axis=0)[(gains > np.clip(CLEAR_GAIN * without, LEAST_VARIANCE, CLEAR_VARIANCE)).all(axis=0)]
    if not gains.size:
        return LinearFit([], 0.0, float(without.max()))
    return LinearFit(rates, float(gains.max()), float(fit.errors.max()))


def _spread(total: int, most: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def _few_columns(values: np.ndarray) -> np.ndarray:
    if values.shape[-1] <= MAX_COLUMNS:
        return values
    rows = values.reshape(-1, values.shape[-1])
    return values @ np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)[2][:MAX_COLUMNS].T


def _best(fit: _Regression, runs: _Runs, rates: np.ndarray) -> complex:
    """Return the rate whose mode most lowers any one state's error."""
    groups = np.split(rates, range(RATES_AT_ONCE, len(rates), RATES_AT_ONCE))
    gains = [fit.gains_with(columns).max() for some in groups for columns in runs.responses(some)]
    return complex(rates[np.argmax(gains)])


def _refined(fit: _Regression, runs: _Runs, rate: complex, highest: float) -> complex:
    """Return the best complex rate near `rate`, with a frequency of at most `highest`."""
    for width in 0.5 ** np.arange(REFINEMENTS):
        frequencies = np.minimum(rate.imag * FREQUENCY_RATIO ** (width * np.linspace(-1, 1, 5)), highest)
        dampings = np.clip(rate.real / rate.imag * 4 ** (width**0.5 * np.linspace(-1, 1, 3)), *DAMPINGS)
        rate = _best(fit, runs, np.outer(frequencies, dampings + 1j).ravel())
    return rate

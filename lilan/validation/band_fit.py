"""Fit one output's band to its held-out errors: a log-additive model of their size, and quantiles of what it leaves.

docs/errors.md describes the method. The constants were chosen on the problems of the suite that are not held out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cho_factor, cho_solve

from lilan.scaling.error_measure import RATE
from lilan.scaling.intervals import LEVELS, MIN_STATE_TERM, STATE_KNOTS, Band, gaps_of, warped_states
from lilan.transforms.training_data import fold_numbers

FOLDS = 4  # The errors of each of this many groups of runs are scaled by a model that was fitted to the others.
MAX_RESIDUAL = 8.0  # An error pulls on the fit as if it were at most this many times its expected size.
STEPS = 12  # The fit takes this many steps of Fisher scoring from a least-squares start, after which it hardly moves.
# The penalties count in runs. These hold down the coefficients of each input, and the one that all squares share.
INPUT_PENALTY, RADIAL_PENALTY = 12.0, 0.5
TIME_PENALTY = 10.0  # This penalty is on the differences between neighbouring times, and is shared out among them.
STATE_PENALTY = 0.1  # This penalty is on the differences between neighbouring knots of the state term.
EVEN_KNOTS = 0.2  # The state's knots move this fraction from its quantiles towards even spacing, so none coincide.
SMALL_STATES = 0.02  # A state's warp is linear up to this quantile of its size, and logarithmic above.
NEGLIGIBLE = 0.05  # In the fit, no error counts as less than this fraction of a typical one.
ROUNDING = 2e-7  # C and PyTorch differ by this fraction in float32, so a band is no narrower unless most errors are.
MEAN_EXCESS = 1.04  # On average, a band's `power_of_two` is this factor above the exponential that is fitted here.
MAX_DECADES = 25  # The warp and the fitted errors each span at most this many decades, which float32 can hold.


@dataclass(frozen=True)
class BandErrors:
    """Held-out errors of one output. The first four arrays have an entry for each sampled value."""

    runs: np.ndarray  # These are rows of the features.
    times: np.ndarray  # These are measured as the knots of the time factor are.
    predicted: np.ndarray
    errors: np.ndarray  # These are absolute.
    size: int
    nonnegative: bool


@dataclass(frozen=True)
class CalibrationRuns:
    """The held-out runs that all bands share. Each array has a row for each run."""

    features: np.ndarray
    groups: np.ndarray  # Runs that nearly repeat each other share a number, and count as one.
    weights: np.ndarray  # The quantiles count each run's errors with this weight.


def fit_band(observed: BandErrors, runs: CalibrationRuns, times: np.ndarray) -> Band:
    """Fit and calibrate a band on the same runs, by cross-fitting. `times` are the knots of its time factor."""
    centre, unit = _warp_of(observed.predicted)
    warped = warped_states(observed.predicted, centre, unit)
    knots, sizes = _state_knots(warped), np.abs(observed.predicted - centre)
    errors = np.maximum(observed.errors, np.spacing(np.abs(observed.predicted)))
    relative = np.median(errors / (sizes + unit))
    errors = np.maximum(errors, min(ROUNDING, NEGLIGIBLE * relative) * sizes)
    of_time, of_state = gaps_of(times, observed.times), gaps_of(knots, warped)
    model = _ScaleModel(observed.runs, runs.features, of_time, len(times), of_state)

    own_groups = np.unique(runs.groups[observed.runs], return_inverse=True)[1]
    count = int(own_groups.max()) + 1
    log_errors = np.log(_without_zeros(errors, sizes + unit))
    coefficients = model.fit(log_errors, np.ones(len(errors), bool), count)
    folds, scores = fold_numbers(own_groups, FOLDS), errors / np.exp(model(coefficients))
    for fold in np.unique(folds) if count > 1 else ():
        own = folds == fold
        others = model.fit(log_errors, ~own, len(np.unique(own_groups[~own])))
        scores[own] = errors[own] / np.exp(model(others)[own])

    linear, quadratic, time_terms, state_terms = model.terms(coefficients)
    weights = runs.weights[observed.runs]
    quantiles = _quantiles(scores, weights, count)
    unit_of_scores = np.exp(time_terms.max() + state_terms.max()) / MEAN_EXCESS
    return Band(
        size=observed.size,
        quantiles=_rounded(quantiles * unit_of_scores),
        time_factors=_rounded(np.exp(time_terms - time_terms.max())),
        linear=_rounded(linear / np.log(2)),
        quadratic=_rounded(quadratic / np.log(2)),
        centre=centre,
        unit=unit,
        state_knots=knots.tolist(),
        state_terms=_rounded(np.maximum((state_terms - state_terms.max()) / np.log(2), MIN_STATE_TERM)),
        nonnegative=observed.nonnegative,
        half_width=float(np.interp(RATE, LEVELS, quantiles) * np.exp(np.median(model(coefficients)))),
        coverage=_cross_validated_coverage(scores, weights, folds, count),
    )


class _ScaleModel:
    """A penalised regression of the errors' size, whose logarithm is a sum of terms of the inputs, time and state.

    Its coefficients are those of the features, of their squares and of the mean square, then the values at the time's
    knots, and last those at the state's.
    """

    def __init__(
        self,
        runs: np.ndarray,
        features: np.ndarray,
        of_time: tuple[np.ndarray, np.ndarray],
        n_times: int,
        of_state: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.runs, self.n_features, self.n_times = runs, features.shape[1], n_times
        squares = features**2
        self.by_run = np.column_stack([features, squares, squares.sum(axis=1) / max(self.n_features, 1)])
        self.means = self.by_run.mean(axis=0)
        self.by_run = self.by_run - self.means
        members = sparse.csr_array((np.ones(len(runs)), (np.arange(len(runs)), runs)), (len(runs), len(features)))
        self.design = sparse.hstack([members, _hats(*of_time, n_times), _hats(*of_state, STATE_KNOTS)], format="csr")
        # The design has a column for each run, and this matrix gives those columns' values from the coefficients.
        self.expansion = block_diag(self.by_run, np.eye(n_times + STATE_KNOTS))
        self.penalty = block_diag(
            np.diag([INPUT_PENALTY] * 2 * self.n_features + [RADIAL_PENALTY]),
            TIME_PENALTY / n_times * _differences(n_times),
            STATE_PENALTY * _differences(STATE_KNOTS) + 1e-6,  # The small term leaves the intercept to the times.
        )

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        return self.design @ (self.expansion @ coefficients)

    def fit(self, log_errors: np.ndarray, is_used: np.ndarray, n_runs: int) -> np.ndarray:
        """Return the coefficients for the values that are used, which together weigh as much as `n_runs`.

        This is gamma regression with a log link. Its Fisher matrix is the same in every step.
        """
        design, targets, weight = self.design[is_used], log_errors[is_used], n_runs / is_used.sum()
        transposed = weight * design.T.tocsr()
        fisher = cho_factor(self.expansion.T @ ((transposed @ design) @ self.expansion) + self.penalty)
        coefficients = cho_solve(fisher, self.expansion.T @ (transposed @ targets))
        for _ in range(STEPS):
            excess = targets - design @ (self.expansion @ coefficients)
            residuals = np.expm1(np.minimum(excess, np.log(MAX_RESIDUAL)))
            gradient = self.expansion.T @ (transposed @ residuals) - self.penalty @ coefficients
            coefficients = coefficients + cho_solve(fisher, gradient)
        return coefficients

    def terms(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the coefficients of the features and of their squares, and the terms of the time and of the state."""
        count = self.n_features
        linear, quadratic, radial, times, states = np.split(coefficients, np.cumsum([count, count, 1, self.n_times]))
        constant = -self.means @ coefficients[: len(self.means)]
        return linear, quadratic + radial / max(count, 1), times + constant, states


def _hats(gaps: np.ndarray, fractions: np.ndarray, n_knots: int) -> sparse.csr_array:
    """Return the matrix that interpolates linearly from the knots to the values."""
    columns = np.column_stack([gaps, np.minimum(gaps + 1, n_knots - 1)]).ravel()
    weights = np.column_stack([1 - fractions, fractions]).ravel()
    return sparse.csr_array((weights, columns, np.arange(0, len(columns) + 1, 2)), (len(gaps), n_knots))


def _differences(count: int) -> np.ndarray:
    """Return the quadratic form of the sum of the squared differences between neighbours."""
    steps = np.diff(np.eye(count), axis=0)
    return steps.T @ steps


def _warp_of(predicted: np.ndarray) -> tuple[float, float]:
    """Return the centre and the unit of a state's warp. Only a state that stays far from zero is centred."""
    low, high = predicted.min(), predicted.max()
    if high - low < min(abs(low), abs(high)) and high > low:
        return float(low + high) / 2, float(high - low)
    sizes = np.abs(predicted[predicted != 0])
    if len(sizes) == 0:
        return 0.0, 1.0
    return 0.0, float(max(np.quantile(sizes, SMALL_STATES), sizes.max() / 10.0**MAX_DECADES, 1e-290))


def _without_zeros(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Raise the errors that are far below both the typical absolute error and the typical relative one.

    Exact values, such as an initial state or a count of zero, would otherwise drag their neighbours' terms down.
    """
    floor = max(errors.max() / 10.0**MAX_DECADES, 1e-290)
    if (is_counted := errors > floor).any():
        relative = np.median(errors[is_counted] / sizes[is_counted])
        errors = np.maximum(errors, NEGLIGIBLE * np.minimum(np.median(errors[is_counted]), relative * sizes))
    return errors.clip(floor)


def _state_knots(warped: np.ndarray) -> np.ndarray:
    fractions = np.linspace(0, 1, STATE_KNOTS)
    quantiles = np.quantile(warped, fractions)
    even = quantiles[0] + fractions * max(np.ptp(quantiles), 0.1)  # The knots of a constant state must differ too.
    return (1 - EVEN_KNOTS) * quantiles + EVEN_KNOTS * even


def _quantiles(scores: np.ndarray, weights: np.ndarray, n_runs: int, levels: np.ndarray = LEVELS) -> np.ndarray:
    """Return the scores' weighted quantiles, at levels that are raised for the sampling error of few runs.

    Split conformal prediction lowers the rate of misses by about 1 / n_runs. This does the same where runs are many,
    and never lowers it by more than half.
    """
    misses = 1 - levels
    lowered = misses - levels / (n_runs + 2 / misses)
    order = np.argsort(scores)
    below = (weights[order].cumsum() - weights[order] / 2) / weights.sum()
    return np.where(levels > 0, np.interp(1 - lowered, below, scores[order]), 0)


def _cross_validated_coverage(scores: np.ndarray, weights: np.ndarray, folds: np.ndarray, n_runs: int) -> float:
    """Return the weighted fraction of the scores within the 95 % quantile of the other folds."""
    limits = np.empty(len(scores))
    for fold in np.unique(folds):
        others = folds != fold if n_runs > 1 else folds == fold
        limits[folds == fold] = _quantiles(scores[others], weights[others], n_runs, np.array([RATE]))
    return min(1.0, float(np.average(scores <= limits, weights=weights)))


def _rounded(values: np.ndarray) -> list[float]:
    """Keep five digits, which is more than the fit determines, so that the stored text is short."""
    return [float(f"{value:.5g}") for value in values]

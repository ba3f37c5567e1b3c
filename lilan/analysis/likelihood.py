"""The likelihood of the measurements, under independent normal or log-normal noise and the model's own error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lilan.analysis.forward import ForwardModel
from lilan.analysis.measurements import Measurements
from lilan.analysis.model_error import Covariance, ModelError
from lilan.analysis.observables import Values
from lilan.analysis.priors import Unknowns

# A measurement after its run's end is off by this many sigmas for each span of the times that it is late. The steep
# slope leads the sampler back to runs that last.
LATENESS_PENALTY = 1000
DIFFERENCE_STEP = 1e-6  # A reading moves by this fraction of its size, to give the slope of a formula.
LINEAR_POINTS = 40  # Formulas are linearised at no more samples than this, which is enough for a median.
Correction = Callable[[np.ndarray], np.ndarray]  # points -> what is added to the model's readings (point, reading)


@dataclass(frozen=True)
class Fit:
    """The model's fit, as arrays (point, measurement). A residual is the measurement less the fit, in sigmas.

    If the likelihood counts the model's error, the residuals are whitened, so that they are independent again.
    """

    values: np.ndarray
    sigmas: np.ndarray  # of the noise alone
    residuals: np.ndarray
    scales: np.ndarray  # These normalise the likelihood. They are the sigmas, widened by the model's error.
    deviance: np.ndarray  # (point,): minus twice the log-likelihood, which is infinite at an impossible point


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of the measurements at the sampler's points, under a forward model.

    The `correction` is the known part of the model's error, and `error` is the distribution of the rest.
    """

    model: ForwardModel
    measured: Measurements
    unknowns: Unknowns
    correction: Correction | None = None
    error: ModelError | None = None

    def readings(self, points: np.ndarray) -> np.ndarray:
        observables = self.measured.observables
        readings = observables.capped(observables.read(self.model, self.unknowns.at(points)))
        return readings if self.correction is None else readings + self.correction(points)

    def fit(self, points: np.ndarray, readings: np.ndarray | None = None) -> Fit:
        """Compare the measurements with the model at these points, or with `readings` that are already known there."""
        measured, unknowns = self.measured, self.unknowns.at(points)
        values = measured.observables.values(self.readings(points) if readings is None else readings, unknowns)
        sigmas = self._sigmas(unknowns, values.shape)
        with np.errstate(all="ignore"):
            differences = self._differences(values)
            residuals, scales = (
                self.error.whitened(differences, sigmas) if self.error else (differences / sigmas, sigmas)
            )
            # A run that has ended by a measurement misses it, and by more the earlier it ends.
            if self.model.ends_early:
                residuals += np.copysign(LATENESS_PENALTY * self._lateness(unknowns), residuals)
            widths = np.sqrt(2 * np.pi) * scales * np.where(measured.is_lognormal, measured.values, 1)
            deviance = np.sum(residuals**2 + 2 * np.log(widths), axis=1)
        return Fit(values, sigmas, residuals, scales, np.where(np.isfinite(deviance), deviance, np.inf))

    def residuals(self, points: np.ndarray) -> np.ndarray:
        return self.fit(points).residuals

    def deviance(self, points: np.ndarray) -> np.ndarray:
        return self.fit(points).deviance

    def counting(self, covariance: Covariance, points: np.ndarray) -> "Likelihood":
        """Return a copy that counts errors of the readings with this covariance, linearised around the points."""
        rows, count = self.measured.observables.rows, len(self.measured.values)
        slopes, sigmas = self.linearised(points)
        factor = np.zeros((count, covariance.factor.shape[1]))
        np.add.at(factor, rows, slopes[:, None] * covariance.factor)
        independent = np.bincount(rows, slopes**2 * covariance.independent, count)
        return replace(self, error=ModelError.of(Covariance(factor, independent), sigmas))

    def importances(self, points: np.ndarray) -> np.ndarray:
        """Return the number of sigmas by which a unit change of each reading moves its measurement's fit."""
        slopes, sigmas = self.linearised(points)
        return np.abs(slopes) / sigmas[self.measured.observables.rows]

    def linearised(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope of each reading's formula, and each measurement's sigma, as medians over the points.

        Under log-normal noise, the slope is that of the formula's logarithm.
        """
        points = points[:LINEAR_POINTS]
        observables, unknowns, readings = self.measured.observables, self.unknowns.at(points), self.readings(points)
        slopes, sizes = np.empty(readings.shape), np.abs(readings)
        with np.errstate(all="ignore"):
            before = self._differences(observables.values(readings, unknowns))
            for slot in observables.slots.values():
                # The step is downwards, since a front at the last time cannot be later.
                steps = DIFFERENCE_STEP * np.where(sizes[:, slot] > 0, sizes[:, slot], 1)
                moved = readings.copy()
                moved[:, slot] -= steps
                changes = self._differences(observables.values(moved, unknowns)) - before
                slopes[:, slot] = changes[:, observables.rows[slot]] / steps
        sigmas = np.median(self._sigmas(unknowns, before.shape), axis=0)
        return np.ma.median(np.ma.masked_invalid(slopes), axis=0).filled(0), sigmas

    def with_error_drawn(self, fit: Fit, rng: np.random.Generator) -> Fit:
        """Return the fit of the true system: the model's, plus a draw of its error in the light of the measurements."""
        if self.error is None:
            return fit
        with np.errstate(all="ignore"):
            errors = self.error.drawn(self._differences(fit.values), fit.sigmas, rng)
            values = np.where(self.measured.is_lognormal, fit.values * np.exp(errors), fit.values + errors)
            return replace(fit, values=values, residuals=self._differences(values) / fit.sigmas)

    def _differences(self, values: np.ndarray) -> np.ndarray:
        measured = self.measured
        differences = measured.values - values
        differences[:, measured.is_lognormal] = np.log(measured.values / values)[:, measured.is_lognormal]
        return differences

    def _sigmas(self, unknowns: Values, shape: tuple[int, ...]) -> np.ndarray:
        measured = self.measured
        sigmas = np.tile(measured.sigmas, (shape[0], 1))
        for formula, rows in measured.sigma_formulas.items():
            named = {
                name: measured.observables.given(name, rows, unknowns) for name in formula.names if name != "value"
            }
            sigmas[:, rows] = formula(named | {"value": measured.values[rows]})
        return sigmas

    def _lateness(self, unknowns: Values) -> np.ndarray:
        observables = self.measured.observables
        ends = self.model.end_times(observables.filled(observables.inputs, unknowns))
        return np.fmax(observables.times - ends.reshape(-1, len(observables.times)), 0) / np.ptp(self.model.times)

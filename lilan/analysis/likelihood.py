"""The likelihood of the measurements, under independent normal or log-normal noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from lilan.analysis.forward import ForwardModel
from lilan.analysis.measurements import Measurements
from lilan.analysis.observables import Values
from lilan.analysis.priors import Unknowns

# A measurement after its run's end is off by this many sigmas for each span of the times that it is late. The steep
# slope leads the sampler back to runs that last.
LATENESS_PENALTY = 1000


@dataclass(frozen=True)
class Fit:
    """The model's fit, as arrays (point, measurement). A residual is the measurement less the fit, in sigmas."""

    values: np.ndarray
    sigmas: np.ndarray
    residuals: np.ndarray
    deviance: np.ndarray  # (point,): minus twice the log-likelihood, which is infinite at an impossible point


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of the measurements at the sampler's points, under a forward model.

    The `correction` (1 + input, reading) is added to the model's readings. It is a constant, plus a slope along the
    prior's cumulative probability of each unknown input.
    """

    model: ForwardModel
    measured: Measurements
    unknowns: Unknowns
    correction: np.ndarray | None = None

    def readings(self, points: np.ndarray) -> np.ndarray:
        observables = self.measured.observables
        readings = observables.capped(observables.read(self.model, self.unknowns.at(points)))
        return readings if self.correction is None else readings + self._terms(points) @ self.correction

    def fit(self, points: np.ndarray, readings: np.ndarray | None = None) -> Fit:
        """Compare the measurements with the model at these points, or with `readings` that are already known there."""
        measured, unknowns = self.measured, self.unknowns.at(points)
        values = measured.observables.values(self.readings(points) if readings is None else readings, unknowns)
        sigmas = self._sigmas(unknowns, values.shape)
        with np.errstate(all="ignore"):
            differences = measured.values - values
            differences[:, measured.is_lognormal] = np.log(measured.values / values)[:, measured.is_lognormal]
            residuals = differences / sigmas
            # A run that has ended by a measurement misses it, and by more the earlier it ends.
            if self.model.ends_early:
                residuals += np.copysign(LATENESS_PENALTY * self._lateness(unknowns), residuals)
            widths = np.sqrt(2 * np.pi) * sigmas * np.where(measured.is_lognormal, measured.values, 1)
            deviance = np.sum(residuals**2 + 2 * np.log(widths), axis=1)
        return Fit(values, sigmas, residuals, np.where(np.isfinite(deviance), deviance, np.inf))

    def residuals(self, points: np.ndarray) -> np.ndarray:
        return self.fit(points).residuals

    def deviance(self, points: np.ndarray) -> np.ndarray:
        return self.fit(points).deviance

    def corrected(self, points: np.ndarray, true_readings: np.ndarray) -> "Likelihood":
        """Return a copy whose correction is the least-squares fit to the model's error at these points."""
        errors = true_readings - replace(self, correction=None).readings(points)
        return replace(self, correction=np.linalg.lstsq(self._terms(points), errors, rcond=None)[0])

    def _terms(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(points)), ndtr(points[:, : self.unknowns.n_inputs])])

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

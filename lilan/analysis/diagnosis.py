"""The diagnostics of a posterior: its goodness of fit, and each reason not to trust it."""

import itertools

import numpy as np
from scipy import ndimage, signal, stats
from scipy.special import ndtr

from data_gen.base.errors import listing, sentence
from lilan.analysis.chains import Chains
from lilan.analysis.forward import ForwardModel, SurrogateModel
from lilan.analysis.history_doubts import history_doubts
from lilan.analysis.likelihood import Fit, Likelihood
from lilan.analysis.priors import default_prior
from lilan.analysis.residuals import correlation_caution
from lilan.analysis.trust import Trust
from lilan.scaling.state_measures import absolute_spreads
from lilan.tables import percent

# A posterior presses on its prior if over PRESSING of it, five times the prior's own, is in its first or last EDGE.
EDGE, PRESSING = 0.05, 0.25
SIGNIFICANCE = 1e-3  # This level of the chi-squared tests is low, so that a correct model rarely draws a caution.
MAX_WIDTH_RATIO = 0.9  # A posterior that keeps more of its prior's standard deviation has learnt next to nothing.
# Modes are peaks of a histogram of BINS bins. So that sampling noise makes none, each must hold MIN_MODE_MASS of the
# samples, and the density between two must fall to GAP times the lower peak.
BINS, MIN_MODE_MASS, GAP = 60, 0.03, 0.25
REGION_POINTS = 64  # So many samples show roughly how much of a posterior is out of distribution.


class Diagnosis:
    """The remarks and cautions about a posterior, from its chains, the `fit` at some samples, and the `best_point`."""

    def __init__(
        self,
        likelihood: Likelihood,
        chains: Chains,
        fit: Fit,
        best_point: np.ndarray,
        trust: Trust,
        solver: ForwardModel | None,
    ) -> None:
        self.likelihood, self.model, self.measured = likelihood, likelihood.model, likelihood.measured
        self.priors, self.fractions = likelihood.unknowns.priors, ndtr(chains.points)
        self.best_point, self.best, self.trust = best_point, likelihood.fit(best_point[None]), trust
        self.remarks = [f"{chains.effective:,} effective samples."]
        self.cautions: list[str] = []
        if not chains.is_converged:
            self.cautions.append(
                "The chains have not converged, so the intervals may be wrong. Fix some inputs, or check sigma."
            )
        self.fits = self._judge_misfit(fit)
        if caution := correlation_caution(self.measured, self.best.residuals[0]):
            self.cautions.append(caution)
        self.pressing = self._judge_edges()
        self._judge_narrowing()
        self._judge_modes()
        self.remarks += trust.remarks
        self.cautions += trust.cautions
        if not trust.is_checked:
            self._judge_region(chains)
        self._judge_histories(chains)
        if self.measured.observables.has_fronts:
            self._judge_fronts(solver)
        self.remarks += self.measured.remarks
        self.cautions += [*self.measured.cautions, *likelihood.unknowns.cautions]

    def _judge_misfit(self, fit: Fit) -> bool:
        """Return whether the best fit passes a chi-squared test, which uses only the measurements of known sigma."""
        is_given = np.all(fit.sigmas == self.best.sigmas, axis=0)
        count, least = int(is_given.sum()), float(np.sum(self.best.residuals[0, is_given] ** 2))
        self.remarks[0] += (
            f" The best fit has chi squared {np.sum(self.best.residuals**2):.3g} for {len(is_given)} measurements, "
            f"and a log-likelihood of {-self.best.deviance[0] / 2:.2f}."
        )
        if not is_given.all():
            self.remarks.append(
                "Where sigma is inferred, it takes up any misfit, and chi squared says nothing. Compare it with the "
                "errors that you expect."
            )
        if count == 0:
            return True
        if stats.chi2.sf(least, count) <= SIGNIFICANCE:
            self.cautions.append(
                f"No inputs in the {self.model.scope}s fit the measurements. "
                f"{self._own_error() or 'Check their units and sigma, and the equation.'}"
            )
            return False
        if self.likelihood.error:  # A small chi squared may only mean that the surrogate is better than estimated.
            return True
        # At a draw from the posterior, as at the truth, chi squared has a degree of freedom for each measurement.
        typical = np.median(np.sum(fit.residuals[:, is_given] ** 2, axis=1))
        freedom = count - len(self.priors)
        chance_of_best = stats.chi2.cdf(least, freedom) if freedom > 0 else 1.0
        if stats.chi2.cdf(typical, count) < SIGNIFICANCE or chance_of_best < SIGNIFICANCE:
            self.cautions.append(
                f"Chi squared is far too small, {least:.2g} for {count} measurements, so sigma is too large and the "
                "intervals are too wide. Sigma is in the value's own unit: write a share of it as 5%."
            )
        return True

    def _own_error(self) -> str | None:
        """Return a warning that the misfit may be the surrogate's error, or None if the solver has ruled that out."""
        if self.trust.is_checked or not isinstance(self.model, SurrogateModel):
            return None
        observables, errors = self.measured.observables, self.model.metadata.test_error
        keys = ["test/direct_front_error_max", "test/front_time_error_max"] if observables.has_fronts else []
        if not absolute_spreads(self.model.metadata.scaling).any():  # Otherwise a relative error would mislead.
            keys.append("test/component_error_p99")
        found = [errors[key] for key in keys if key in errors]
        scales = np.where(self.measured.is_lognormal, 1, np.abs(self.measured.values)).clip(1e-300)
        sigma = np.median(self.best.sigmas[0] / scales)
        sizes = f": its errors in its test reach {percent(found[0])}, and sigma is {percent(sigma)}" if found else ""
        return (
            f"The misfit may be the surrogate's own{sizes}. Infer with lilan.Solver, or with a better surrogate and "
            "its problem, before you doubt the units, sigma or the equation."
        )

    def _judge_edges(self) -> list[str]:
        """Return the unknowns whose posterior piles up at an end of its prior, and add a caution about them."""
        at_ends = np.maximum((self.fractions < EDGE).mean(axis=0), (self.fractions > 1 - EDGE).mean(axis=0))
        pressing = [name for name, fraction in zip(self.priors, at_ends, strict=True) if fraction > PRESSING]
        on_range = [name for name in pressing if self._is_the_range(name)]
        if on_range:
            self.cautions.append(
                f"The posterior presses on the {self.model.scope} of {listing(on_range)}, which cuts it off. "
                f"{self.model.widen}"
            )
        if on_prior := [name for name in pressing if name not in on_range]:
            self.cautions.append(
                f"The posterior presses on an end of the prior of {listing(on_prior)}, so that the measurements and "
                "the prior disagree. Check both, or widen the prior."
            )
        return pressing

    def _is_the_range(self, name: str) -> bool:
        prior, box = self.priors[name], self.model.box
        if name not in box.names:
            return False
        covers_it = prior.width is None and (prior.low, prior.high) == box.range_of(name)
        return covers_it or prior == default_prior(box, name)

    def _judge_narrowing(self) -> None:
        names = np.array(list(self.priors))
        is_wide = self.fractions.std(axis=0) * np.sqrt(12) > MAX_WIDTH_RATIO
        # Two modes at the ends of a range are as wide as the prior, but are not the prior.
        distances = np.array([stats.kstest(fractions, "uniform").statistic for fractions in self.fractions.T])
        is_prior = is_wide & (distances < 0.2)
        if is_prior.any():
            self.cautions.append(
                f"The measurements do not narrow {listing(names[is_prior], len(names))}: "
                f"{'its interval is' if is_prior.sum() == 1 else 'their intervals are'} little more than the prior's."
            )
        low, high = np.quantile(self.fractions, [0.025, 0.975], axis=0)
        is_open = ((low < EDGE) | (high > 1 - EDGE)) & ~is_prior & ~np.isin(names, self.pressing)
        if is_open.any():
            self.remarks.append(
                f"The prior, and not the measurements, ends the interval of {listing(names[is_open], len(names))}."
            )

    def _judge_modes(self) -> None:
        places = []
        for (name, prior), fractions in zip(self.priors.items(), self.fractions.T, strict=True):
            if len(modes := _modes(fractions)) > 1:
                where = (f"{prior.values(np.array(peak)):.3g} ({held:.0%})" for peak, held in modes)
                places.append(f"{name} near {' and '.join(where)}")
        if not places:  # Two modes may lie along a diagonal, and overlap in each unknown.
            centred = (self.fractions - self.fractions.mean(axis=0)) / self.fractions.std(axis=0).clip(1e-12)
            axes = np.linalg.eigh(np.atleast_2d(np.cov(centred.T)))[1]
            if any(len(_modes(along)) > 1 for along in (centred @ axes).T):
                places.append("in a combination of the unknowns")
        if places:
            self.cautions.append(
                f"The posterior has separate modes: {'; '.join(places)}. A median and one interval do not describe "
                "it, so look at the corner plot."
            )

    def _judge_region(self, chains: Chains) -> None:
        """Caution where the posterior lies in a part of the box about which the surrogate's test says nothing."""
        observables, unknowns = self.measured.observables, self.likelihood.unknowns.at(chains.points[:REGION_POINTS])
        self.cautions += self.model.doubts_at(observables.filled(np.unique(observables.inputs, axis=0), unknowns))

    def _judge_histories(self, chains: Chains) -> None:
        """Caution against histories that are out of distribution, even if runs have corrected the result."""
        unknowns = self.likelihood.unknowns.at(chains.points[:REGION_POINTS])
        effect = (
            "Runs have corrected the surrogate near this posterior, but its error may hide another."
            if self.trust.is_checked
            else "The surrogate's error may exceed its estimate, so the intervals may be too narrow."
        )
        self.cautions += history_doubts(self.measured.observables, unknowns, effect)

    def _judge_fronts(self, solver: ForwardModel | None) -> None:
        observables, unknowns = self.measured.observables, self.likelihood.unknowns.at(self.best_point[None])
        self.remarks.append(self.model.front_remark)
        inputs = observables.filled(observables.inputs[observables.front_rows], unknowns)
        if doubt := (solver or self.model).delay_doubt(inputs):
            self.cautions.append(sentence(doubt))
        elif late := int(np.isinf(self.model.front_times(inputs)).sum()):
            self.cautions.append(
                f"At the best fit, {late} of the measurements have no front by the last time, and count as "
                "having it then."
            )


def _modes(values: np.ndarray) -> list[tuple[float, float]]:
    """Return the peak of each separate mode in a histogram of the values, and the fraction of the values in it."""
    low, high = np.quantile(values, [0.002, 0.998])
    if not high - low > 1e-12:
        return []
    counts, edges = np.histogram(values, BINS, (low, high))
    density = np.pad(ndimage.gaussian_filter1d(counts / len(values), 1.5), 1)
    peaks, found = signal.find_peaks(density, prominence=0)
    peaks = peaks[found["prominences"] > (1 - GAP) * density[peaks]]
    gaps = [left + density[left:right].argmin() for left, right in itertools.pairwise(peaks)]
    held = np.add.reduceat(density, [0, *gaps])
    centres = (edges[peaks - 1] + edges[peaks]) / 2
    return [(float(centre), float(mass)) for centre, mass in zip(centres, held, strict=True) if mass > MIN_MODE_MASS]

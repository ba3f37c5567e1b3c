"""What there is to say of a posterior: how well it fits, and each reason not to trust it."""

import itertools

import numpy as np
from scipy import ndimage, signal, stats
from scipy.special import ndtr

from data_gen.base.errors import listing, sentence
from lilan.analysis.chains import Chains
from lilan.analysis.correction import Check
from lilan.analysis.forward import ForwardModel, SurrogateModel
from lilan.analysis.likelihood import Fit, Likelihood
from lilan.analysis.priors import default_prior
from lilan.analysis.residuals import correlation_caution
from lilan.tables import percent

# A posterior presses on its prior if more than PRESSING of it lies in the first or the last EDGE of that.
EDGE, PRESSING = 0.05, 0.25
UNLIKELY = 1e-3  # the chance of so large or so small a chi squared, below which it is no chance
NARROWED = 0.9  # of the prior's standard deviation
BINS, LEAST_MODE, GAP = 60, 0.03, 0.25  # a mode holds LEAST_MODE, and the density beside it falls to GAP of its peak
REGION_POINTS = 64  # So many samples show roughly how much of a posterior is out of distribution.


class Diagnosis:
    """Of the chains, the `fit` at a sample of their points, and the `best` fit, at the one point `best_point`."""

    def __init__(
        self,
        likelihood: Likelihood,
        chains: Chains,
        fit: Fit,
        best_point: np.ndarray,
        check: Check | None,
        solver: ForwardModel | None,
    ) -> None:
        self.likelihood, self.model, self.measured = likelihood, likelihood.model, likelihood.measured
        self.priors, self.shares = likelihood.unknowns.priors, ndtr(chains.points)
        self.best_point, self.best = best_point, likelihood.fit(best_point[None])
        self.is_exact = not isinstance(self.model, SurrogateModel)
        self.is_checked = self.is_exact or bool(check and check.holds)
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
        self._judge_check(check)
        if not self.is_checked:
            self._judge_region(chains)
        if self.measured.observables.has_fronts:
            self._judge_fronts(solver)
        self.remarks += self.measured.remarks
        self.cautions += [*self.measured.cautions, *likelihood.unknowns.cautions]

    def _judge_misfit(self, fit: Fit) -> bool:
        """Chi squared tests only the measurements whose sigma is given."""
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
        if stats.chi2.sf(least, count) <= UNLIKELY:
            self.cautions.append(
                f"No inputs in the {self.model.scope}s fit the measurements. "
                f"{self._own_error() or 'Check their units and sigma, and the equation.'}"
            )
            return False
        # At a draw from the posterior, as at the truth, chi squared has a degree of freedom for each measurement.
        typical = np.median(np.sum(fit.residuals[:, is_given] ** 2, axis=1))
        freedom = count - len(self.priors)
        if stats.chi2.cdf(typical, count) < UNLIKELY or (freedom > 0 and stats.chi2.cdf(least, freedom) < UNLIKELY):
            self.cautions.append(
                f"Chi squared is far too small, {least:.2g} for {count} measurements, so sigma is too large and the "
                "intervals are too wide. Sigma is in the value's own unit: write a share of it as 5%."
            )
        return True

    def _own_error(self) -> str | None:
        """In words, if the misfit may come from the surrogate."""
        if self.is_checked or not isinstance(self.model, SurrogateModel):
            return None
        observables, errors = self.measured.observables, self.model.metadata.test_error
        keys = ["test/direct_front_error_max", "test/front_time_error_max"] if observables.has_fronts else []
        found = [errors[key] for key in (*keys, "test/component_error_p99") if key in errors]
        shares = self.best.sigmas[0] / np.where(self.measured.is_lognormal, 1, np.abs(self.measured.values)).clip(
            1e-300
        )
        sizes = (
            f": its errors in its test reach {percent(found[0])}, and sigma is {percent(np.median(shares))}"
            if found
            else ""
        )
        return (
            f"The misfit may be the surrogate's own{sizes}. Infer with lilan.Solver, or with a better surrogate and "
            "its problem, before you doubt the units, sigma or the equation."
        )

    def _judge_edges(self) -> list[str]:
        at_ends = np.maximum((self.shares < EDGE).mean(axis=0), (self.shares > 1 - EDGE).mean(axis=0))
        pressing = [name for name, share in zip(self.priors, at_ends, strict=True) if share > PRESSING]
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
        is_wide = self.shares.std(axis=0) * np.sqrt(12) > NARROWED
        # Two modes at the ends of a range are as wide as the prior, but are not the prior.
        distances = np.array([stats.kstest(shares, "uniform").statistic for shares in self.shares.T])
        is_prior = is_wide & (distances < 0.2)
        if is_prior.any():
            self.cautions.append(
                f"The measurements do not narrow {listing(names[is_prior], len(names))}: "
                f"{'its interval is' if is_prior.sum() == 1 else 'their intervals are'} little more than the prior's."
            )
        low, high = np.quantile(self.shares, [0.025, 0.975], axis=0)
        is_open = ((low < EDGE) | (high > 1 - EDGE)) & ~is_prior & ~np.isin(names, self.pressing)
        if is_open.any():
            self.remarks.append(
                f"The prior, and not the measurements, ends the interval of {listing(names[is_open], len(names))}."
            )

    def _judge_modes(self) -> None:
        places = []
        for (name, prior), shares in zip(self.priors.items(), self.shares.T, strict=True):
            if len(modes := _modes(shares)) > 1:
                where = (f"{prior.values(np.array(peak)):.3g} ({held:.0%})" for peak, held in modes)
                places.append(f"{name} near {' and '.join(where)}")
        if not places:  # two modes may lie along a diagonal, and overlap in each unknown
            centred = (self.shares - self.shares.mean(axis=0)) / self.shares.std(axis=0).clip(1e-12)
            axes = np.linalg.eigh(np.atleast_2d(np.cov(centred.T)))[1]
            if any(len(_modes(along)) > 1 for along in (centred @ axes).T):
                places.append("in a combination of the unknowns")
        if places:
            self.cautions.append(
                f"The posterior has separate modes: {'; '.join(places)}. A median and one interval do not describe "
                "it, so look at the corner plot."
            )

    def _judge_check(self, check: Check | None) -> None:
        if check is None:
            if not self.is_exact:
                self.cautions.append(
                    "The result is unchecked: the surrogate's own error is not in it. "
                    "Give the problem, and its solver checks it."
                )
            return
        worst = int(np.abs(check.shifts).argmax())
        shift = f"{abs(check.shifts[worst]):.2f} standard deviations ({list(self.priors)[worst]})"
        moved = f"The surrogate's error moved a mean by up to {shift}"
        agreement = f"on {check.solved} samples, the solver's posterior overlaps this one by {check.overlap:.0%}"
        if check.holds:
            self.remarks.append(f"{moved}. That is corrected: {agreement}.")
        else:
            self.cautions.append(f"{moved}, and that cannot be corrected: {agreement}. Train a better surrogate.")

    def _judge_region(self, chains: Chains) -> None:
        """Caution where the posterior lies in a part of the box about which the surrogate's test says nothing."""
        observables, unknowns = self.measured.observables, self.likelihood.unknowns.at(chains.points[:REGION_POINTS])
        self.cautions += self.model.doubts_at(observables.filled(np.unique(observables.inputs, axis=0), unknowns))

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
    """The peak of each part of a histogram that a gap sets apart, and the share of the values in it."""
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
    return [(float(centre), float(share)) for centre, share in zip(centres, held, strict=True) if share > LEAST_MODE]

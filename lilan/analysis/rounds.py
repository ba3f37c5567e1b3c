"""Spend a budget of runs where the posterior is, in rounds, until the posterior has settled.

Each round samples the present posterior, makes runs at a few of the samples, and interpolates the surrogate's errors
there. The likelihood counts the error that is left, so the posterior narrows only as fast as the runs justify. Nothing
but the seed and the earlier results decides a round's inputs, so a repeated inference finds its runs in the store.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from lilan.analysis.budget import Budget
from lilan.analysis.correction import MIN_OVERLAP
from lilan.analysis.kriging import Kernel, Kriging
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.model_error import Covariance
from lilan.analysis.optima import Optima
from lilan.analysis.sampling import Sampler, overlap
from lilan.analysis.surrogate_error import with_surrogate_error

MIN_ROUND = 3  # A round has a point more than there are unknown inputs, which fixes a slope, and at least this many.
SMALL_ROUNDS, GROWTH = 4, 1.5  # After this many rounds, each is larger by this factor, since each takes some sampling.
MAX_POINTS = 256  # No budget buys more points, since errors that so many do not resolve are noise.
MAX_FAILED_ROUNDS = 2  # After this many rounds in a row without a usable run, the rest of the budget is saved.
SETTLED = 0.9  # A round that leaves this overlap has moved the posterior by under a third of a standard deviation.
PRIOR_LENGTH = 0.5  # Until runs tell, errors are taken to vary over this fraction of the unknown inputs' ranges.
# Few runs show few of the ways in which the surrogate errs, so its held-out errors add this fraction of their variance.
UNSEEN_SHARE = 0.5
MAX_RIVALS = 4  # So many further modes are examined in each round, since each takes a few predictions.
RIVAL_MARGIN = 12.0  # A mode is ruled out if its chi squared is worse by this much, which is odds of about 400 to 1.
RIVAL_VARIANCE = 4.0  # A mode needs runs of its own if the kriging variance there is this many times as large.


class Rounds:
    """The rounds of one inference. After `spend`, the final chains sample `likelihood`, starting from `walkers`."""

    def __init__(self, budget: Budget, plain: Likelihood, walkers: np.ndarray, sampler: Sampler) -> None:
        """Start from the surrogate alone. The `walkers` belong to its `plain` likelihood, which ignores its error."""
        self.budget, self.plain, self.sampler = budget, plain, sampler
        self.likelihood, self.walkers, self._prior = with_surrogate_error(plain, walkers, sampler)
        self.count = self.failed_rounds = 0  # The failed rounds are the latest ones without any usable run.
        self.overlap, self.is_settled = 0.0, False  # The overlap is of the posteriors before and after the last round.
        self._assumed_kernel = self._kernel = Kernel(np.eye(plain.unknowns.n_inputs) / PRIOR_LENGTH)
        self._points, self._errors = walkers[:0], np.empty((0, len(plain.measured.observables.rows)))
        self._usual_size = max(MIN_ROUND, plain.unknowns.n_inputs + 1)
        self._first_likelihood = self.likelihood
        self._first_draws = self._draws = sampler.draws(self.likelihood, self.walkers)

    def spend(self) -> None:
        """Make rounds until the posterior has settled, the budget is spent, or the runs keep failing."""
        while not self.is_settled and self.failed_rounds < MAX_FAILED_ROUNDS and (size := self._next_size()):
            self.count += 1
            self.sampler.bar.set_postfix_str(f"round {self.count}, {self.budget.spent} runs done")
            points = self._kernel.spread_out(self._draws, self._points, size)
            truth = self.budget.readings(points)
            self._points = np.vstack([self._points, points])
            self._errors = np.vstack([self._errors, truth - self.plain.readings(points)])
            is_usable = np.isfinite(self._errors[-size:]).all(axis=1)
            self.failed_rounds = 0 if is_usable.any() else self.failed_rounds + 1
            if is_usable.any():
                self._update(points[is_usable], truth[is_usable])

    def _next_size(self) -> int:
        """Return the number of points in the next round. The budget only cuts it short, and so changes no point."""
        size = round(self._usual_size * GROWTH ** max(0, self.count + 1 - SMALL_ROUNDS))
        if self.plain.unknowns.n_inputs == 0:  # A second point would repeat the first one's runs.
            size = 1 - self.count
        return min(size, self.budget.points_left, MAX_POINTS - len(self._points))

    def _update(self, points: np.ndarray, truth: np.ndarray) -> None:
        """Correct the surrogate by all runs so far, sample again, and judge how far the latest ones have moved that."""
        sampler, plain, is_usable = self.sampler, self.plain, np.isfinite(self._errors).all(axis=1)
        importances, fractions = (
            self.likelihood.importances(self._draws),
            ndtr(self._draws[:, : plain.unknowns.n_inputs]),
        )
        kriging = Kriging.fitted(self._points[is_usable], self._errors[is_usable], importances, fractions)
        before, corrected = replace(self.likelihood, error=None), replace(plain, correction=kriging)

        # The search starts anew, also from the first posterior, so that no walker stays where the error had put it.
        starts = np.stack([self._draws, self._first_draws], axis=1).reshape(-1, points.shape[1])
        modes = sampler.modes(corrected, starts)
        self.likelihood = self._counting_the_rest(corrected, kriging, modes)
        self.walkers = sampler.walkers(self.likelihood, np.vstack([modes.points[: 1 + MAX_RIVALS], starts]))
        self._draws, self._kernel = sampler.draws(self.likelihood, self.walkers), kriging.kernel

        sampled = self.likelihood.deviance(self._draws)
        unmoved, certain = (overlap(one.deviance(self._draws), sampled) for one in (before, corrected))
        # With numerical noise the interpolant need not pass through the runs, so it is compared with them too.
        follows = overlap(plain.fit(points, truth).deviance, corrected.deviance(points))
        if plain.unknowns.n_inputs == 0:  # The runs were made at the only inputs that there are.
            unmoved = 1.0
        self.overlap = min(unmoved, certain, follows)
        self.is_settled = min(unmoved, certain) >= SETTLED and follows >= MIN_OVERLAP
        if self.is_settled:
            self.likelihood = corrected

    def _counting_the_rest(self, corrected: Likelihood, kriging: Kriging, modes: Optima) -> Likelihood:
        """Count the error that the correction leaves at its modes, or at the least known mode that may yet be true.

        Without the second, a mode would be lost for good as soon as the runs had made another look better.
        """
        near = self.sampler.around(corrected, modes)
        likelihood = corrected.counting(self._remaining(kriging, near), near)
        variance, rivals = kriging.variance(near), modes.points[1 : 1 + MAX_RIVALS]
        limit = _chi_squared(likelihood, modes.points[:1])[0] + RIVAL_MARGIN
        first_limit = np.median(_chi_squared(self._first_likelihood, self._first_draws[: len(near)])) + RIVAL_MARGIN
        for rival in rivals[:, None]:
            own = kriging.variance(rival)
            if own > RIVAL_VARIANCE * variance and _chi_squared(self._first_likelihood, rival)[0] < first_limit:
                wider = corrected.counting(self._remaining(kriging, rival), near)
                if _chi_squared(wider, rival)[0] < limit:
                    likelihood, variance = wider, own
        return likelihood

    def _remaining(self, kriging: Kriging, points: np.ndarray) -> Covariance:
        """Return the covariance of the error that the correction leaves at these points."""
        left = kriging.error_covariance(points, latest=2 * self._usual_size)
        if self._prior is None:
            return left
        weights = self.likelihood.importances(points) ** 2
        gain = UNSEEN_SHARE * (left.variances @ weights) / max(self._prior.variances @ weights, 1e-300)
        if len(kriging.points) <= self.plain.unknowns.n_inputs:  # So few runs say nothing of some directions.
            gain = max(gain, replace(kriging, kernel=self._assumed_kernel).variance(points))
        return left.plus(self._prior.times(gain))


def _chi_squared(likelihood: Likelihood, points: np.ndarray) -> np.ndarray:
    return np.sum(likelihood.residuals(points) ** 2, axis=1)

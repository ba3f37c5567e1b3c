"""Fit the error estimate to a model's errors, and calibrate it on errors that its fit has not seen.

docs/errors.md describes the method.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from data_gen.sets.dataset import Trajectories
from data_gen.sets.duplicates import run_groups
from lilan.evaluation.coverage import CoverageCheck
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.driven_model import DrivenModel
from lilan.nets.error_network import ErrorFeatures, ErrorNetwork
from lilan.scaling.error_measure import ErrorEstimate
from lilan.scaling.knots import Knots
from lilan.training.error_estimate import ObservedErrors, calibrate, calibration_factor, fit_error_network
from lilan.training.signals.free_run import followed
from lilan.training.trajectories.knots import interpolated_states
from lilan.transforms.training_data import TrainingData, TransformedData
from lilan.validation.errors import design_error_estimate, observe_errors
from lilan.validation.held_out import history_predictor

MAX_CALIBRATION_RUNS = 2048  # More runs would hardly sharpen a 95 % quantile, and would take time.
MAX_CROSS_FIT_STEPS = 400  # An error network that is fitted to few runs would learn them by heart in more steps.
CROSS_FIT_PENALTY = 0.3  # For the same reason, this over the number of runs penalises the weights of the inputs.
TWIN_PENALTY = 1.0  # One stretch of a record shows little of where errors are large, so its penalty is strong.
OVERFITTED_RUNS = 128  # With far fewer runs than this, the factor that a network's own runs ask for counts for little.


class FittedEstimate(NamedTuple):
    """An error estimate. If its runs are also the test runs, `check` holds its cross-validated coverage."""

    network: ErrorNetwork
    record: ErrorEstimate
    check: CoverageCheck | None = None


@dataclass(frozen=True)
class Calibrator:
    """Fit error estimates for the model `decoded`, which has not seen the validation runs of `data`."""

    decoded: DecodedModel
    data: TrainingData
    steps: int
    seed: int
    fused: bool
    knots: Knots | None = None  # With knots, the errors of held-out runs include those of interpolating between them.

    def uncalibrated(self, uses_validation: bool = True) -> FittedEstimate:
        """Fit an estimate to the errors on the training runs and, unless they calibrate it, the validation runs."""
        data = self.data
        record = design_error_estimate(self.decoded.inner, data, data.first_validation_block())
        sets = [self._observe(record, [data.selection.sample])]
        if uses_validation:
            sets.append(self._observe(record, data.selection.blocks("val")))
        return FittedEstimate(self._fit(sets if data.has_signals else sets[::-1], record, self.steps), record)

    def on_held_out_runs(self, unseen: list[Trajectories] | None = None) -> FittedEstimate:
        """Fit an estimate and calibrate it on `unseen` runs, by default the validation runs that were held back.

        If there are none, the other validation runs calibrate it. Under signals the estimate is then not fitted to
        those. Otherwise it is, and counts as uncalibrated.
        """
        data, selection = self.data, self.data.selection
        if unseen is None:
            unseen = list(data.dataset.blocks("val", selection.held_back[:MAX_CALIBRATION_RUNS]))
        unseen = [block.without_first(selection.hparams.skip_times) for block in unseen]
        network, record, _ = self.uncalibrated(uses_validation=bool(unseen) or not data.has_signals)
        count = calibrate(network, self._observe(record, unseen or selection.blocks("val")))
        if not data.has_signals:
            count = min(count, self._count_independent(unseen)) if unseen else 0
        return FittedEstimate(network, record.model_copy(update={"trajectories": count}))

    def cross_fitted(self) -> FittedEstimate:
        """Fit and calibrate an estimate on the same few runs, by cross-fitting.

        A network is fitted to each half of the runs, and is calibrated on the other half. That factor is too large for
        the final network, which is fitted to all runs, while the factor from its own runs is too small. So it gets a
        weighted geometric mean of the two. In the check, each half has the network and the factor of the other.
        """
        data = self.data
        assert isinstance(data, TransformedData)
        record = design_error_estimate(self.decoded.inner, data, data.runs[:64])
        blocks = data.dataset.blocks("val", np.arange(min(data.dataset.count("val"), MAX_CALIBRATION_RUNS)))
        unseen = (block.without_first(data.selection.hparams.skip_times) for block in blocks)
        observed = observe_errors(self.decoded, record, unseen, history_predictor(self.decoded))
        features, errors = observed.error_features, observed.errors.numpy()
        groups = observed.trajectories if data.folds is None else data.groups[observed.trajectories]
        n_groups, every_row = int(groups.max()) + 1, np.arange(len(groups))

        def fitted(rows: np.ndarray) -> ErrorNetwork:
            own = ObservedErrors(ErrorFeatures(*(part[rows] for part in features)), observed.errors[rows], rows)
            penalty = CROSS_FIT_PENALTY / len(np.unique(groups[rows]))
            return self._fit([own], record, min(self.steps, MAX_CROSS_FIT_STEPS), penalty)

        is_early = groups < n_groups / 2  # Near-duplicates stay in one half, and count as one run.
        halves = [np.flatnonzero(is_early), np.flatnonzero(~is_early)] if n_groups > 1 else [every_row] * 2
        estimates = np.empty(errors.shape)
        for own, other in (halves, halves[::-1]):
            estimates[own] = fitted(other)(features)[own].numpy()
        ratios, checked = errors / estimates, estimates.copy()
        for own, other in (halves, halves[::-1]):
            checked[own] *= calibration_factor(ratios[other], groups[other])

        network = fitted(every_row)
        factors = [calibration_factor(one, groups) for one in (ratios, errors / network(features).numpy())]
        log_factor = np.average(np.log(factors), weights=[n_groups + OVERFITTED_RUNS, n_groups])
        network.perceptron.layers[-1].bias += float(log_factor)
        check = CoverageCheck(errors[~np.isnan(errors)], checked[~np.isnan(errors)])
        return FittedEstimate(network, record.model_copy(update={"trajectories": n_groups}), check)

    def by_a_twin(self, twin: DecodedModel) -> FittedEstimate:
        """Fit and calibrate an estimate for a model that saw the validation histories, on a `twin` that did not."""
        data = self.data
        record = design_error_estimate(twin.inner, data, data.first_validation_block())

        def predict(block: Trajectories) -> np.ndarray:
            return np.concatenate([one.states.numpy() for one in followed(cast(DrivenModel, twin.inner), [block])])

        observed = observe_errors(self.decoded, record, data.dataset.blocks("val"), predict)
        network = self._fit([observed], record, min(self.steps, MAX_CROSS_FIT_STEPS), TWIN_PENALTY)
        return FittedEstimate(network, record.model_copy(update={"trajectories": calibrate(network, observed)}))

    def overfit(self, record: ErrorEstimate) -> float:
        """Return the ratio of the typical errors on validation runs and on training runs, at the problem's times."""
        seen = self.data.selection.sample
        shared = seen.times[np.isin(seen.times, self.data.header.times[1:])]

        def geometric_mean_error(block: Trajectories) -> float:
            errors = observe_errors(self.decoded, record, [block]).errors.numpy()[np.isin(block.times, shared)]
            return np.exp(np.log(errors.clip(1e-9)).mean()) if len(errors) else 1.0

        return float(geometric_mean_error(self.data.first_validation_block()) / geometric_mean_error(seen))

    def _observe(self, record: ErrorEstimate, blocks: Iterable[Trajectories]) -> ObservedErrors:
        predict = partial(interpolated_states, self.decoded.inner, self.knots) if self.knots else None
        return observe_errors(self.decoded, record, blocks, predict)

    def _fit(
        self, sets: Sequence[ObservedErrors], record: ErrorEstimate, steps: int, penalty: float = 0
    ) -> ErrorNetwork:
        return fit_error_network(sets, record.widths, steps, self.seed, self.fused, penalty)

    def _count_independent(self, blocks: list[Trajectories]) -> int:
        """Count the trajectories of these blocks, taking imported ones that nearly repeat each other as one."""
        inputs = np.vstack([block.inputs for block in blocks])
        if self.data.header.input_bounds or self.data.header.grid:
            return len(inputs)
        # A few groups are recognised only beside the others, so the training runs take part.
        return len(np.unique(run_groups(np.vstack([inputs, self.data.sample.inputs]))[: len(inputs)]))

"""The pipeline of a surrogate: data set, transforms, model, validation, saved file."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from data_gen.base.errors import InputError, listing
from data_gen.base.processes import available_cores
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import DataSet, Histories, Trajectories
from lilan.evaluation.case_plots import case_figure
from lilan.evaluation.coverage import CoverageCheck
from lilan.evaluation.metrics import Case
from lilan.evaluation.noise import noise_metrics, with_noise
from lilan.evaluation.page import Page
from lilan.evaluation.report import Scores, evaluated, score
from lilan.evaluation.runs import with_runs
from lilan.evaluation.signals import score_histories
from lilan.evaluation.summary import summary_lines
from lilan.jobs.definition import Job
from lilan.jobs.safeguards import done_without
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Result, Task
from lilan.jobs.tasks.description import describe_data, surrogate_metadata
from lilan.models.choice import choose_estimator
from lilan.models.estimator import FitResult
from lilan.models.gaussian_process import GaussianProcessEstimator
from lilan.nets.architecture import GAUSSIAN_PROCESS
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.model import torch_threads
from lilan.saved.file import FILE_NAME, Metadata, Weights, read_surrogate
from lilan.scaling.error_measure import relative_errors
from lilan.scaling.knots import Knots
from lilan.scaling.spec import Scaling
from lilan.scaling.state_measures import absolute_spreads
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.surrogate import Surrogate
from lilan.surrogate.torch_backend import TorchSurrogate, build_module
from lilan.training.checkpoint import load_checkpoint
from lilan.training.signals.free_run import followed, visited_by
from lilan.training.signals.latent_prior import prior_of_runs
from lilan.training.signals.patterns import patterns_of
from lilan.training.trajectories.knots import MAX_SEARCHED, choose_knots
from lilan.transforms.training_data import TrainingData, TransformedData
from lilan.validation.adaptive_sampling import solve_where_uncertain
from lilan.validation.calibration import Calibrator
from lilan.validation.error_samples import error_samples
from lilan.validation.held_out import OutOfFoldModel, held_out_model, history_predictor
from lilan.validation.intervals import calibrate_intervals


class SurrogateTask(Task):
    """The task that learns whole runs, from any source, with or without signals, and with any model."""

    summary = staticmethod(summary_lines)

    def __init__(self, job: Job, dataset: DataSet, checkpoint: Path, scratch: Path, earlier: Any = None) -> None:
        super().__init__(job, dataset, checkpoint, scratch)
        self.kind, config = job.kind, self.context.config
        self.coverage: CoverageCheck | None = None  # Cross-fitting the error estimate measures it.
        # After selection, each of these candidates predicts out of fold where its mask (fold, inner state) is true.
        self.stand_ins: list[tuple[SurrogateTask, Weights, np.ndarray]] = []
        self.data: TrainingData
        if not self.kind.is_transformed:
            self.data = TrainingData(dataset, config, holds_back=self.kind.source == "data")
        elif earlier:
            self.data = earlier.data
        else:
            is_resumed = self.settings.resume and checkpoint.exists()
            begun = Scaling(**load_checkpoint(checkpoint).scaling) if is_resumed else None
            self.data = TransformedData(dataset, config, self.kind.is_cross_validated, begun)
            self.preparation_seconds = self.data.seconds
        if earlier and "source" in vars(earlier) and earlier.settings.data == self.settings.data:
            self.source = earlier.source  # Building a source traces the equation and checks its cached data.
        if self._has_its_equation and self.source.solves_quickly:
            self.context = replace(self.context, solve_quickly=self.source.solve_at)
        self.estimator = choose_estimator(self.data, self.context)

    @staticmethod
    def digest(settings: Settings, dataset: DataSet) -> str:
        return TrainingData(dataset, settings.fit_config, holds_back=False).digest

    @cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        problem = self.job.problem
        has_default_delay = isinstance(problem, Mechanism) and not problem.named_front and not self.idle_reason()
        return surrogate_metadata(self.data, self.estimator.model, self._origin(), has_default_delay)

    def describe(self) -> list[str]:
        return describe_data(self.data, self.metadata) + self.estimator.describe()

    def _first_and_last_fractions(self, mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
        block = next(iter(self.dataset.blocks("train")))
        fractions, last = block.states[:, :, 1:], block.present.sum(axis=1) - 1  # The first state is the temperature.
        return fractions[:, 0], fractions[np.arange(len(block)), last]

    @torch.no_grad()
    def picture(self, step: int) -> Figure:
        """Draw the first run that training validates on, as the present weights predict it."""
        model, selection = build_module(self.metadata, self.present_weights()), self.training.data.selection
        run = next(selection.blocks("val", selection.rows["val"][:1]))
        if isinstance(run, Histories):
            states, signals = next(followed(model, [run])).states, run.signals[run.present]
        else:
            states, signals = model(torch.tensor(run.inputs), torch.tensor(run.filled_times)), None
        truth, predicted = run.states[run.present], states.numpy()[run.present]
        error = float(np.nanmean(relative_errors(predicted, truth)))
        case = Case(run.inputs[0], run.times[run.present], truth, predicted, error, signals)
        inner = self.metadata.model_copy(update={"layout": None})
        return case_figure(case, f"Step {step}", inner)

    def explore(self, step: int) -> Trajectories:
        if self.kind.is_transformed:
            raise InputError("lilan adds no runs to these. Leave out hparams.rounds.")
        return solve_where_uncertain(self._calibrator(self.present_weights()), self.source, step)

    def completed(self, weights: Weights) -> Weights:
        """Add the principal components. Under signals, also record what the training histories covered."""
        if self.kind.has_signals:
            selection, scaling = self.training.data.selection, self.metadata.scaling
            model, part = build_module(self.metadata, weights), "the check of histories that are out of distribution"
            with torch_threads(self.estimator.threads), done_without(part):
                visited = visited_by(model, selection.blocks("train"), selection.sample)
                patterns = patterns_of(scaling, selection.blocks("train"))
                prior = prior_of_runs(model, selection.sample)
                driven = scaling.driven.model_copy(update={"visited": visited, "patterns": patterns, "prior": prior})
                scaling = scaling.model_copy(update={"of_signals": driven})
            self.metadata = self.metadata.model_copy(update={"scaling": scaling})
        return weights | self.data.bases

    def calibrated(self, weights: Weights) -> tuple[Metadata, Weights]:
        """Calibrate the error estimate and the intervals, and place the knots between which the kernel interpolates."""
        calibrator, kind = self._calibrator(weights), self.kind
        with torch_threads(self.estimator.threads):
            knots = self._knots(calibrator.decoded)
            if kind.is_cross_validated or (kind.is_transformed and not kind.has_signals):
                fitted = calibrator.cross_fitted()
            else:
                fitted = replace(calibrator, knots=knots).on_held_out_runs(self._new_calibration_runs())
            with done_without("the sample of held-out errors"):
                weights = weights | error_samples(self.held_out(weights, "val"), self.metadata, self.data.dataset)
        self.coverage = fitted.check if self.data.trains_on("test") else None
        metadata, weights = self.with_error_estimate(weights, fitted.network, fitted.record)
        return self._with_intervals(metadata.model_copy(update={"knots": knots}), weights), weights

    def _with_intervals(self, metadata: Metadata, weights: Weights) -> Metadata:
        with torch_threads(self.estimator.threads), done_without("the calibration of the intervals"):
            held_out, unseen = self.held_out(weights, "val"), self._new_calibration_runs() or []
            solve = self.context.solve_quickly
            intervals = calibrate_intervals(metadata, held_out, self.data, unseen, solve, self.job.problem)
            metadata = metadata.model_copy(update={"intervals": intervals})
        return metadata

    def tested(self, metadata: Metadata, weights: Weights) -> Result:
        """Score the test split, or every run out of fold, and a Gaussian process of the same runs for comparison."""
        data, scores = self.data, self._score(metadata, weights, "test")
        if scores.caution:
            logging.getLogger("lilan").warning(scores.caution)
        metrics = scores.metrics
        if not isinstance(data, TransformedData):
            # A model that interpolates has no error on its own runs to compare with.
            if metadata.error_estimate and self.estimator.training and not self.kind.has_signals:
                metrics["val/overfit"] = self._calibrator(weights).overfit(metadata.error_estimate)
            return Result(metadata, weights, metrics, scores.page, scores.over_time)
        if data.folds is not None and data.trains_on("test"):
            metrics |= {"runs": data.count, "folds": int(data.folds.max()) + 1}
        if metadata.input_design and metadata.input_design.untested:
            metrics["untested_inputs"] = len(metadata.input_design.untested)
        header = self.dataset.header
        if failed := len(header.failed) or sum(header.origin.get("failures", {}).values()):
            metrics["failed_runs"] = failed
        if data.gp and metadata.architecture.method != GAUSSIAN_PROCESS:
            baseline = GaussianProcessEstimator(data, self.context)
            predictor = TorchSurrogate(held_out_model(baseline.fit_model(), baseline, data, "test"))
            theirs = evaluated(metadata, predictor, data.dataset, "test", self.settings.hparams.skip_times).metrics
            metrics |= {
                f"{GAUSSIAN_PROCESS}/{name}": theirs[f"test/{name}"] for name in ("relative_error", "spread_error")
            }

        with done_without("the estimate of the noise"):
            metrics |= noise_metrics(metadata, weights, data.dataset, metrics)

        def page() -> Page:
            return with_noise(with_runs(scores.page(), metrics, data.dataset, metadata), metrics, metadata.units)

        return Result(metadata, weights, metrics, page, scores.over_time)

    def validation_error(self, fitted: FitResult, tested: Mapping[str, float] | None = None) -> float:
        """Return the error on unseen runs in the user's states. After transforms, training's own error is not that."""
        kind, data = self.kind, self.data
        is_as_trained = not kind.is_transformed or (kind.has_signals and data.folds is None and not data.bases)
        if is_as_trained and not self.metadata.members:
            return fitted.best["val/relative_error"]
        if self.data.trains_on("test") and tested and "test/relative_error" in tested:
            return tested["test/relative_error"]
        return self._validation_metrics(fitted)["val/relative_error"]

    def error_for_target(self, fitted: FitResult) -> float:
        """Return the validation error in the states' own measures, so that no offset can hide the other states."""
        if not absolute_spreads(self.metadata.scaling, self.metadata.layout).any():
            return self.validation_error(fitted)
        return self._validation_metrics(fitted)["val/measured_error"]

    def _validation_metrics(self, fitted: FitResult) -> dict[str, float]:
        metadata, weights, skip = self.metadata, fitted.weights | self.data.bases, self.settings.hparams.skip_times
        if self.kind.has_signals:
            return self._score(metadata, weights, "val").metrics
        return evaluated(
            metadata, TorchSurrogate(self.held_out(weights, "val")), self.data.dataset, "val", skip
        ).metrics

    @staticmethod
    def advice(metrics: Mapping[str, float], settings: Settings, run: Path) -> list[str]:
        saved = read_surrogate(run, Metadata)[0] if (run / FILE_NAME).exists() else None
        times = "" if saved and saved.is_steady else ", times"
        signals = ", signals={NAME: values}" if saved and saved.signal_names else ""
        signals += ", observed=first_states" if saved and saved.signal_names and saved.scaling.driven.burn_in else ""
        scalars = f", and .scalars(inputs) for {listing(saved.scalars, 4)}" if saved and saved.scalars else ""
        return [f"Predict with: lilan.load({str(run)!r}).predict(inputs{times}{signals}){scalars}"]

    def held_out(self, weights: Weights, split: str, extrapolates: bool = False) -> DecodedModel:
        """Return a model with these weights that has not seen the runs of this split."""
        model = held_out_model(build_module(self.metadata, weights), self.estimator, self.data, split, extrapolates)
        if isinstance(model, OutOfFoldModel):
            model.stand_ins = [(one.held_out(own, split, extrapolates), mask) for one, own, mask in self.stand_ins]
        return model

    def _calibrator(self, weights: Weights) -> Calibrator:
        decoded = self.held_out(weights, "val", extrapolates=True)
        return Calibrator(decoded, self.data, self.error_network_steps, self.settings.seed, self.settings.trainer.fused)

    @property
    def _has_its_equation(self) -> bool:
        """Whether the problem's own equation, without signals, made the data set."""
        if self.kind.source != "equation" or self.kind.has_signals or self.kind.is_transformed:
            return False
        return not self.settings.data.path or self.source.key == self.dataset.header.origin.get("key")

    def _new_calibration_runs(self) -> list[Trajectories] | None:
        """Solve runs for the calibration alone, if that is possible."""
        if not self._has_its_equation:
            return None
        return [self.source.calibration(self.settings.data.calibration, available_cores())]

    def _knots(self, decoded: DecodedModel) -> Knots | None:
        data, training = self.data, self.estimator.training
        if self.kind.is_steady:
            return None
        if not self.settings.hparams.interpolate or data.has_signals or (data.layout and not data.layout.is_plain):
            return None
        if isinstance(data, TransformedData):
            return choose_knots(decoded.inner, data.runs, data.runs.inputs, data.sizes)
        val, train = (data.dataset.inputs(split)[data.selection.rows[split]] for split in ("val", "train"))
        train = training.data.train.inputs if training else train  # Those of a training include the added ones.
        return choose_knots(
            decoded.inner, data.first_validation_block(), np.vstack([val, train[:MAX_SEARCHED]]), data.sizes
        )

    def _score(self, metadata: Metadata, weights: Weights, split: str) -> Scores:
        decoded, dataset, threads = self.held_out(weights, split), self.data.dataset, self.estimator.threads
        if self.kind.has_signals:
            surrogate = DrivenSurrogate(metadata, weights)
            return score_histories(surrogate, dataset, split, threads, self.coverage, history_predictor(decoded))
        skip, predictor = self.settings.hparams.skip_times, TorchSurrogate(decoded)
        return score(Surrogate(metadata, weights), dataset, split, skip, threads, self.coverage, predictor)

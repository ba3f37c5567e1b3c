"""A job that learns trajectories under signals."""

import logging
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from data_gen.base.errors import InputError
from data_gen.sets.dataset import Histories, Trajectories
from lilan.evaluation.metrics import Case
from lilan.evaluation.signal_plots import history_figure
from lilan.evaluation.signals import beyond_training, score_histories
from lilan.jobs.safeguards import done_without
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Result
from lilan.jobs.tasks.trajectory import MOST_HELD_BACK, TrajectoryTask
from lilan.nets.driven_model import DrivenModel
from lilan.nets.model import torch_threads
from lilan.saved.file import Metadata, Weights
from lilan.scaling.describe import describe
from lilan.scaling.error_measure import relative_errors
from lilan.scaling.layout import Layout
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.torch_backend import with_weights
from lilan.training.error_estimate import calibrate, fit_error_network
from lilan.training.signals.observe import followed, observe, visited_by
from lilan.training.signals.training_setup import SignalSetup
from lilan.training.trajectories.observe_errors import error_estimate_for

log = logging.getLogger("lilan")


class SignalTask(TrajectoryTask):
    lesson_kind = SignalSetup

    @cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        header, model = self.data.header, self.training.model
        return Metadata(
            architecture=model.architecture,
            scaling=model.scaling,
            input_names=header.input_names,
            state_names=header.state_names,
            times=header.times.tolist(),
            units=header.units,
            choices=header.choices,
            layout=Layout(shapes=header.shapes).named(header.state_names) if header.shapes else None,
            origin=self._origin(),
            input_design=self.survey_inputs(),
        )

    def describe(self) -> list[str]:
        self.warn_of_the_design()
        return describe(self.metadata.scaling, self.metadata.input_names, self.metadata.state_names)

    def picture(self, step: int) -> Figure:
        run = self.data.histories("val", slice(1))
        (one,) = followed(self._model(self.present_weights()), [run])
        truth, predicted = run.states[run.present], one.states.numpy()[run.present]
        error = float(np.nanmean(relative_errors(predicted, truth)))
        case = Case(run.inputs[0], run.times[run.present], truth, predicted, error, run.signals[run.present])
        return history_figure(case, f"Step {step}", self.metadata)

    def explore(self, step: int) -> Trajectories:
        raise InputError("lilan adds no histories to these. Leave out hparams.rounds.")

    def save(self, weights: Weights, path: Path, steps: int, seconds: float) -> Result:
        """Even an untested surrogate knows where its latent went."""
        sample, scaling = self.sample, self.metadata.scaling
        assert isinstance(sample, Histories)
        with torch_threads(self.training.threads), done_without("the check of histories that are out of distribution"):
            visited = visited_by(self._model(weights), self.training.data.selection.blocks("train"), sample)
            driven = scaling.driven.model_copy(update={"visited": visited})
            scaling = scaling.model_copy(update={"of_signals": driven})
        self.metadata = self.metadata.model_copy(update={"scaling": scaling})
        return super().save(weights, path, steps, seconds)

    def calibrated(self, weights: Weights) -> tuple[Metadata, Weights]:
        """Few validation runs all calibrate the bound. Of more, it learns from those that chose the weights."""
        model, selection, settings = self._model(weights), self.training.data.selection, self.settings
        with torch_threads(self.training.threads):
            val, held_back = list(selection.blocks("val")), selection.held_back[:MOST_HELD_BACK]
            pairs = ((one.runs, one.states.numpy()) for one in followed(model, val[:1]))
            error_estimate = error_estimate_for(model, selection.sizes, pairs)
            sets = [observe(model, error_estimate, [self.sample]), observe(model, error_estimate, val)]
            if len(held_back):
                sets.append(observe(model, error_estimate, self.data.blocks("val", held_back)))
            network = fit_error_network(
                sets[:-1], error_estimate.widths, self.error_network_steps, settings.seed, settings.trainer.fused
            )
            count = calibrate(network, sets[-1])
        return self.with_error_estimate(weights, network, error_estimate.model_copy(update={"trajectories": count}))

    def tested(self, metadata: Metadata, weights: Weights) -> Result:
        scores = score_histories(DrivenSurrogate(metadata, weights), self.data, "test", self.training.threads)
        if scores.caution:
            log.warning(scores.caution)
        metrics = scores.metrics
        if failures := self.data.header.origin.get("failures"):
            metrics["failed_runs"] = sum(failures.values())
        return Result(metadata, weights, metrics, scores.page, scores.over_time)

    def _model(self, weights: Weights) -> DrivenModel:
        return with_weights(DrivenModel, self.metadata, weights)

    @staticmethod
    def summary(metrics: Mapping[str, float]) -> list[str]:
        return [*TrajectoryTask.summary(metrics), beyond_training(dict(metrics))]

    @staticmethod
    def advice(metrics: Mapping[str, float], settings: Settings, run: Path) -> list[str]:
        return [f"Predict with: lilan.load({str(run)!r}).predict(inputs, times, signals={{NAME: values}})"]

"""The pipeline of a surrogate of a measured record."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.sets.dataset import RECORD, SPLITS, DataSet
from lilan.evaluation.intervals import interval_coverage
from lilan.evaluation.page import Page
from lilan.evaluation.records import linear_metrics, record_lines, score_record
from lilan.evaluation.report import Scores
from lilan.jobs.definition import Job
from lilan.jobs.safeguards import done_without
from lilan.jobs.sizing import is_short_record
from lilan.jobs.tasks.base import Result, Task
from lilan.jobs.tasks.surrogate import SurrogateTask
from lilan.models.estimator import FitResult
from lilan.models.network import NetworkEstimator
from lilan.models.short_record import ShortRecordEstimator
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.ensemble import joined_networks
from lilan.nets.model import torch_threads
from lilan.saved.file import Metadata, Weights, count_weights
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.torch_backend import build_module
from lilan.training.signals.free_run import HOLDS, box_around
from lilan.training.signals.patterns import patterns_of
from lilan.training.signals.record_run import aged_extremes, record_prior
from lilan.training.signals.windows import OLDEST
from lilan.transforms.record_data import RecordData
from lilan.validation.calibration import Calibrator
from lilan.validation.intervals import calibrate_intervals

# A latent may leave its range by this fraction. One record shows less of that range than hundreds of drawn runs do.
MARGIN = 0.2


def record_task(job: Job, dataset: DataSet, *others: Any) -> "RecordTask":
    """Build the task that suits a record's length. With data.folds=null, its end is always held out."""
    is_short = is_short_record(dataset.header.origin[RECORD]) and job.settings.data.folds is not None
    return (ShortRecordTask if is_short else RecordTask)(job, dataset, *others)


class RecordTask(SurrogateTask):
    """The task that learns from windows of a measured record, and is tested by a free run through its end."""

    data: RecordData
    tested_splits: tuple[str, ...] = ("test",)

    def __init__(self, job: Job, dataset: DataSet, checkpoint: Path, scratch: Path, earlier: Any = None) -> None:
        Task.__init__(self, job, dataset, checkpoint, scratch)
        self.kind, self.coverage, self.stand_ins = job.kind, None, []
        self._prepare()

    def _prepare(self) -> None:
        self.data = RecordData(self.dataset, self.context.config, ("train",), ("val",))
        self.estimator = NetworkEstimator(self.data.setup(self.context.config), self.context)

    def completed(self, weights: Weights) -> Weights:
        self.metadata = self._after_free_run(self.metadata, weights, self.data)
        return weights

    def _after_free_run(self, metadata: Metadata, weights: Weights, data: RecordData) -> Metadata:
        """Add to the metadata what a free run through the training samples shows of the latent and the errors."""
        scaling, model = metadata.scaling, build_module(metadata, weights)
        with torch_threads(self.estimator.threads), done_without("the free run through the record"):
            prior, extremes = record_prior(model, data.stretches, data.trained[-1])
            if data.windows.memory:
                longest = max(data.stretches, key=lambda one: one.counts[0])
                end, age = longest.rows_of(data.trained[-1]).stop, OLDEST * data.windows.memory_time
                extremes = np.vstack([extremes, aged_extremes(model, longest, end, age, data.windows.memory)])
            # The record outlasts its windows and is tested as a whole, so a history's age is never held against it.
            memory = min(data.windows.memory_time / scaling.driven.duration or np.inf, float(HOLDS[-1]))
            visited = box_around(extremes.min(axis=0), extremes.max(axis=0), memory, MARGIN)
            patterns = patterns_of(scaling, data.selection.blocks("train"))
            driven = scaling.driven.model_copy(update={"visited": visited, "patterns": patterns, "prior": prior})
            scaling = scaling.model_copy(update={"of_signals": driven})
        return metadata.model_copy(update={"scaling": scaling})

    def tested(self, metadata: Metadata, weights: Weights) -> Result:
        """Score the free run, and a linear model's on the same samples."""
        scores = self._score(metadata, weights, "test")
        metrics, names = scores.metrics, [output.name for output in scores.named_outputs]
        with done_without("the linear model"):
            metrics |= linear_metrics(metadata.state_names, names, self.data.stretches, self.tested_splits)

        def page() -> Page:
            page = scores.page()
            page.verdict.remarks[1:1] = record_lines(metrics, metadata.units)
            return page

        return Result(metadata, weights, metrics, page, scores.over_time)

    def _score(self, metadata: Metadata, weights: Weights, split: str) -> Scores:
        surrogate = DrivenSurrogate(metadata, weights)
        return score_record(surrogate, self.dataset.header, self.data.stretches, self.tested_splits, split)


class ShortRecordTask(RecordTask):
    """The task of a record that is too short to spare its end. A twin of its model that never saw the end is tested."""

    estimator: ShortRecordEstimator
    tested_splits = ("val", "test")

    def _prepare(self) -> None:
        self.data = RecordData(self.dataset, self.context.config, SPLITS, SPLITS)
        self.early = RecordData(self.dataset, self.context.config, ("train",), self.tested_splits)
        self.estimator = ShortRecordEstimator(self.data, self.early, self.context)

    def completed(self, weights: Weights) -> Weights:
        """Join the trained network with the ensemble's other members."""
        size, weights = joined_networks(self.estimator.model.architecture, [weights, *self.estimator.others])
        origin = self.metadata.origin | {"parameters": count_weights(weights), "trained_on": list(SPLITS)}
        self.metadata = self.metadata.model_copy(update={"architecture": size, "origin": origin})
        return super().completed(weights)

    @cached_property
    def twin(self) -> tuple[Metadata, Weights]:
        """The ensemble that was trained without the record's end."""
        weights = joined_networks(self.estimator.model.architecture, self.estimator.held_out)[1]
        return self._after_free_run(self.metadata, weights, self.early), weights

    def calibrated(self, weights: Weights) -> tuple[Metadata, Weights]:
        """Calibrate the error estimate and the intervals on the twin's errors at the record's end."""
        own, twin = DecodedModel(build_module(self.metadata, weights)), DecodedModel(build_module(*self.twin))
        settings = self.settings
        with torch_threads(self.estimator.threads):
            calibrator = Calibrator(own, self.early, self.error_network_steps, settings.seed, settings.trainer.fused)
            fitted = calibrator.by_a_twin(twin)
            metadata, weights = self.with_error_estimate(weights, fitted.network, fitted.record)
            with done_without("the calibration of the intervals"):
                intervals = calibrate_intervals(metadata, twin, self.early, [], None, None)
                metadata = metadata.model_copy(update={"intervals": intervals})
        return metadata, weights

    def validation_error(self, fitted: FitResult, tested: Mapping[str, float] | None = None) -> float:
        if not (tested and "test/relative_error" in tested):
            tested = self._score(self.metadata, fitted.weights, "test").metrics
        return tested["test/relative_error"]

    def _score(self, metadata: Metadata, weights: Weights, split: str) -> Scores:
        """Score the twin. The intervals were calibrated on the same samples, so their coverage is cross-validated."""
        intervals = interval_coverage(metadata, None, self.dataset, split)
        return replace(super()._score(*self.twin, split), metadata=metadata, intervals=intervals)

"""A job that learns trajectories from few or costly runs, which may fail, end early or hold fields."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import torch

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import SPLITS, Trajectories
from lilan.evaluation.coverage import CoverageCheck
from lilan.evaluation.input_survey import survey_inputs
from lilan.evaluation.report import evaluated, score
from lilan.evaluation.runs import GAUSSIAN_PROCESS, with_runs
from lilan.few_runs.estimate import cross_fitted_bound
from lilan.few_runs.held_out import HeldOut
from lilan.few_runs.lesson import Lesson
from lilan.few_runs.planning import is_coefficient
from lilan.few_runs.runs import Runs
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Result
from lilan.jobs.tasks.trajectory import TrajectoryTask
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.model import Model, torch_threads
from lilan.saved.file import Metadata, Weights
from lilan.scaling.input_design import InputDesign
from lilan.surrogate.surrogate import Surrogate, with_torch_backend
from lilan.surrogate.torch_backend import TorchSurrogate, build_module
from lilan.training.trainer import Training
from lilan.training.trajectories.knots import choose_knots

log = logging.getLogger("lilan")
MOST_UNSEEN = 2048  # validation runs, on which the error estimate is fitted


class RunsTask(TrajectoryTask):
    def __init__(
        self, settings: Settings, runs: Runs, lesson: Lesson, training: Training, problem: Problem | None
    ) -> None:
        super().__init__(settings, runs.data, training, problem)
        self.runs, self.lesson = runs, lesson
        self.check: CoverageCheck | None = None

    @cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        header, layout = self.data.header, self.runs.reduction.layout
        has_layout = header.shapes or header.ends_early
        origin = self._origin() | {"trained_on": [split for split in SPLITS if self.runs.trains_on(split)]}
        metadata = Metadata(
            architecture=self.training.model.architecture,
            scaling=self.training.model.scaling,
            input_names=header.input_names,
            state_names=self.runs.header.state_names,
            times=self.runs.reduction.times.tolist(),
            units=header.units,
            choices=header.choices,
            layout=layout.named(header.state_names) if has_layout else None,
            origin=origin,
            input_design=self.survey_inputs(),
        )
        return self.with_front(metadata)

    def survey_inputs(self) -> InputDesign | None:
        """Survey the runs with their physical states, since `sample` leaves out the fields."""
        header, test = self.data.header, None if self.runs.trains_on("test") else self.data.inputs("test")
        if header.input_bounds:
            return None
        return survey_inputs(header, self.data.inputs("train"), test, self.runs.selection.sample)

    @cached_property
    def bases(self) -> Weights:
        return self.runs.reduction.weights()

    def best_weights(self) -> Weights:
        return super().best_weights() | self.bases

    def describe(self) -> list[str]:
        lines = super().describe()
        if self.runs.is_pooled:
            lines.append(f"runs: {self.runs.count} are all trained on, so the validation error in training is no test")
        if self.runs.is_pooled and (n_groups := int(self.runs.groups.max()) + 1) < self.runs.count:
            lines.append(
                f"repeats: the runs form {n_groups} groups of near-duplicates, and each group keeps to one fold"
            )
        if teacher := self.lesson.teacher:
            share, count = float(teacher.mean_shares.mean()), len(teacher.networks)
            following = (
                f", which follows {count} networks by {share:.0%}" if count else " alone, since the runs are smooth"
            )
            lines.append(f"teacher: a Gaussian process{following}")
        return lines

    @property
    def sample(self) -> Trajectories:
        """A field's coefficients are left at zero, since their jumps and sums say nothing."""
        runs = self.runs.runs
        return replace(runs, states=runs.states * np.logical_not(is_coefficient(self.runs.reduction)))

    def explore(self, step: int) -> Trajectories:
        raise InputError("lilan adds no runs to these. Leave out hparams.rounds.")

    def validation_error(self, tested: Mapping[str, float] | None = None) -> float:
        """In physical units, on unseen runs. Training's own is in scaled units, and may be against the teacher."""
        if self.runs.trains_on("test") and tested and "test/relative_error" in tested:
            return tested["test/relative_error"]
        surrogate = self._unseeing("val", self.metadata, self.best_weights())
        return evaluated(surrogate, self.data, "val", self.skip).metrics["val/relative_error"]

    def calibrated(self, weights: Weights) -> tuple[Metadata, Weights]:
        settings, runs, weights = self.settings, self.runs, weights | self.bases
        decoded = self._whole("val", build_module(self.metadata, weights), self.lesson, as_of_all_runs=True)
        rows = np.arange(min(self.data.count("val"), MOST_UNSEEN))
        unseen = (block.without_first(self.skip) for block in self.data.blocks("val", rows))
        network, error_estimate, self.check = cross_fitted_bound(
            decoded, runs, unseen, self.error_network_steps, settings.seed, settings.trainer.fused
        )
        metadata, weights = self.with_error_estimate(weights, network, error_estimate)
        if settings.hparams.interpolate and runs.reduction.layout.is_plain:
            with torch_threads(self.training.threads):
                knots = choose_knots(decoded.inner, runs.runs, runs.runs.inputs, runs.inner_sizes)
            metadata = metadata.model_copy(update={"knots": knots})
        return metadata, weights

    def tested(self, metadata: Metadata, weights: Weights) -> Result:
        runs, weights = self.runs, weights | self.bases
        check = self.check if runs.trains_on("test") else None
        scores = score(self._unseeing("test", metadata, weights), self.data, "test", self.skip, check=check)
        if scores.caution:
            log.warning(scores.caution)
        metrics = scores.metrics
        if runs.folds is not None and runs.trains_on("test"):
            metrics |= {"runs": runs.count, "folds": int(runs.folds.max()) + 1}
        if metadata.input_design and metadata.input_design.untested:
            metrics["untested_inputs"] = len(metadata.input_design.untested)
        if failed := self.data.header.failed:
            metrics["failed_runs"] = len(failed)
        if runs.process and metadata.architecture.method != GAUSSIAN_PROCESS:
            rival = TorchSurrogate(self._whole("test", runs.process.model, None))
            theirs = evaluated(with_torch_backend(metadata, weights, rival), self.data, "test", self.skip).metrics
            metrics |= {
                f"{GAUSSIAN_PROCESS}/{name}": theirs[f"test/{name}"] for name in ("relative_error", "spread_error")
            }
        page = partial(with_runs, metrics=metrics, data=self.data, metadata=metadata)
        return Result(metadata, weights, metrics, lambda: page(scores.page()), scores.over_time)

    @property
    def skip(self) -> int:
        return self.settings.hparams.skip_times

    def _whole(self, split: str, inner: Model, lesson: Lesson | None, as_of_all_runs: bool = False) -> DecodedModel:
        """A model that has not seen that split: the folds' networks, if the surrogate itself has."""
        bases = {name: torch.from_numpy(basis) for name, basis in self.bases.items()}
        if self.runs.trains_on(split):
            return HeldOut(inner, self.runs, lesson, bases, as_of_all_runs)
        return DecodedModel(inner, self.runs.reduction.layout, bases)

    def _unseeing(self, split: str, metadata: Metadata, weights: Weights) -> Surrogate:
        backend = TorchSurrogate.saved(metadata, weights)
        backend.decoded = self._whole(split, backend.decoded.inner, self.lesson)
        return with_torch_backend(metadata, weights, backend)

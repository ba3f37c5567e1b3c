"""A data set's runs as a network will see them, and the Gaussian process of them."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from data_gen.base.fingerprint import fingerprint
from data_gen.sets.dataset import MOST_POOLED, DataSet, Header, Trajectories
from data_gen.sets.duplicates import run_groups
from lilan.few_runs import planning
from lilan.few_runs.domain import Domain
from lilan.few_runs.endings import fit_endings, stretched
from lilan.few_runs.failures import fit_failures
from lilan.few_runs.pool import InMemory, Pool, fold_numbers, is_pooled
from lilan.few_runs.reduction import Reduction, first_runs
from lilan.nets.architecture import GAUSSIAN_PROCESS, Architecture
from lilan.scaling.choose import input_scales, joint_region
from lilan.scaling.layout import end_limits
from lilan.training.plan import KEY, Plan
from lilan.training.process.fit import Process, covers_the_span
from lilan.training.settings import FitConfig
from lilan.training.trajectories.selection import Selection
from lilan.training.trajectories.training_setup import TrajectorySetup


class Runs:
    """None of this depends on the network. `runs` are the first MOST_POOLED training runs, reduced."""

    def __init__(self, data: DataSet, fit_config: FitConfig) -> None:
        started, hparams = time.monotonic(), fit_config.hparams
        self.is_pooled = is_pooled(data, fit_config)
        self.data = Pool(data, hparams.trajectories) if self.is_pooled else data
        self.selection = Selection(self.data, hparams, holds_back=not self.is_pooled)
        self.count = len(self.selection.rows["train"])
        self.reduction = Reduction.of(self.selection, fit_config.scaling)
        self.runs = first_runs(self.selection, self.reduction, MOST_POOLED)
        self.groups = run_groups(self.runs.inputs)  # Near-duplicates share a number, and so a fold.
        self.folds = fold_numbers(self.groups[:, None], fit_config.folds or 0) if self.is_pooled else None

        header, inputs = data.header, self.data.inputs("train")[self.selection.rows["train"]]
        scales = input_scales(header, inputs, fit_config.scaling, header.input_names)
        self.domain = Domain(scales, *joint_region(header, scales, inputs))
        if header.failed:
            failures = fit_failures(self.domain.features(inputs), self.domain.features(np.array(header.failed)))
            self.domain = replace(self.domain, failures=failures)
        if header.ends_early:
            self._learn_endings(min(1500, hparams.total_steps(self.count)))
        features = self.domain.features(self.runs.inputs)
        self.reduction, self.runs = self.reduction.truncated(self.runs, features, self.count)

        self.header = self.reduction.core_header(header)
        inner = Selection(InMemory(self.header, self.runs), self.core_recipe(fit_config).hparams)
        self.has_fronts = fit_config.baseline.network != GAUSSIAN_PROCESS and planning.has_fronts(
            inner, fit_config, self.reduction
        )
        scaling = planning.choose_scaling(inner, fit_config, self.reduction, self.has_fronts, self.is_pooled)
        self.scaling = scaling.model_copy(update=vars(self.domain))
        self.process = self._process(fit_config)
        self.seconds = time.monotonic() - started

    def trains_on(self, split: str) -> bool:
        return split in self.data.splits if isinstance(self.data, Pool) else split == "train"

    def architecture(self, fit_config: FitConfig) -> Architecture:
        return TrajectorySetup(InMemory(self.planned([]), self.runs), self.core_recipe(fit_config)).design()[0]

    def core_recipe(self, fit_config: FitConfig) -> FitConfig:
        """An epoch is one of the real runs, which are selected and thinned already."""
        return fit_config.for_a_lesson(fit_config.hparams.total_steps(self.count))

    @cached_property
    def held_out_process(self) -> torch.Tensor:
        """Each run on the process's grid, as that predicts it without the run's fold."""
        assert self.process and self.folds is not None
        predicted = torch.empty_like(self.process.targets)
        for fold in np.unique(self.folds):
            predicted[self.folds == fold] = self.process.from_the_others(self.process.targets, self.folds == fold)
        return predicted

    @cached_property
    def inner_sizes(self) -> np.ndarray:
        """The largest of each of the network's states."""
        blocks = [self.runs] if self.count == len(self.runs) else self.reduced("train")
        largest = np.max([np.nanmax(np.abs(block.states), axis=(0, 1)) for block in blocks], axis=0)
        return np.where(largest > 1e-280, largest, 1.0)

    def _learn_endings(self, steps: int) -> None:
        runs, times = self.runs, self.reduction.times
        others = self.domain.inputs_like(runs.inputs, 8192, np.random.default_rng(0))
        limits = end_limits(runs.filled_times[:, -1], times)
        features, other_features = map(self.domain.features, (runs.inputs, others))
        endings = fit_endings(features, limits, self.folds, other_features, steps)
        self.reduction, self.runs = replace(self.reduction, endings=endings), stretched(runs, endings.log_shares, times)

    def _process(self, fit_config: FitConfig) -> Process | None:
        """There is none where the runs cover different times, unless it is asked for."""
        times = self.selection.times
        if not (
            self.reduction.endings or covers_the_span(self.runs, times, fit_config.baseline.network == GAUSSIAN_PROCESS)
        ):
            return None
        weights = planning.output_weights(self.scaling, self.reduction)
        return Process(self.scaling, self.runs, times, weights, [part.inner for part in self.reduction.layout.parts()])

    def plan(self, penalties: list[float]) -> Plan:
        return Plan(
            scaling=self.scaling,
            has_fronts=self.has_fronts,
            weights=self.reduction.loss_weights().tolist(),
            coefficients=planning.is_coefficient(self.reduction),
            penalties=penalties,
            digest=fingerprint(self.data.header.origin.get("key"), self.runs.inputs, self.header.state_names),
        )

    def planned(self, penalties: list[float]) -> Header:
        return replace(self.header, input_bounds={}, origin={KEY: self.plan(penalties).model_dump()})

    def reduced(self, split: str) -> Iterator[Trajectories]:
        endings = self.reduction.endings
        for block in self.selection.blocks(split, np.arange(self.data.count(split)) if split == "test" else None):
            expected = endings.network(self.domain.features(block.inputs).numpy()) if endings else None
            yield self.reduction.reduced(block, expected)

"""From a data set of costly runs to the lesson that a network is trained on."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from data_gen.base.files import make_folder
from data_gen.base.fingerprint import fingerprint
from data_gen.sets.dataset import MOST_POOLED, DataSet, Header, Trajectories, write_dataset
from lilan.few_runs import planning
from lilan.few_runs.domain import Domain
from lilan.few_runs.endings import fit_endings, stretched
from lilan.few_runs.failures import fit_failures
from lilan.few_runs.folds import train_folds
from lilan.few_runs.pool import InMemory, Pool, fold_numbers, is_pooled
from lilan.few_runs.reduction import Reduction, first_runs
from lilan.few_runs.teacher import BLOCK, Teacher, errors_over_spread, in_pieces
from lilan.nets.architecture import PROCESS, Architecture
from lilan.nets.model import Model
from lilan.scaling.choose import familiar_inputs, input_scales
from lilan.scaling.layout import end_limits
from lilan.training.plan import KEY, Plan
from lilan.training.process.fit import Process, covers_the_span
from lilan.training.settings import Hardware, Recipe
from lilan.training.trajectories.lesson import TrajectoryLesson
from lilan.training.trajectories.selection import Selection

MOST_TAUGHT, TAUGHT_VALUES = 32_768, 2_500_000  # of the teacher's runs, and of those times the states
SMOOTH = 5e-4  # an error over the spread
VALIDATED = 32  # real runs that training is watched on, where there is no teacher


@dataclass(frozen=True)
class Lesson:
    """What `Training` gets, and what made it."""

    data: DataSet
    recipe: Recipe
    networks: list[Model]  # of the folds
    teacher: Teacher | None
    seconds: float  # that it took to make


class Runs:
    """A data set's runs, reduced and scaled, with the Gaussian process of them. None of this depends on the network."""

    def __init__(self, data: DataSet, recipe: Recipe) -> None:
        started, hparams = time.monotonic(), recipe.hparams
        self.is_pooled = is_pooled(data, recipe)
        self.data = Pool(data, hparams.trajectories) if self.is_pooled else data
        self.selection = Selection(self.data, hparams, holds_back=not self.is_pooled)
        self.count = len(self.selection.rows["train"])
        self.reduction = Reduction.of(self.selection, recipe.scaling)
        self.runs = first_runs(self.selection, self.reduction, MOST_POOLED)
        self.folds = fold_numbers(self.runs.inputs, recipe.folds or 0) if self.is_pooled else None

        header, inputs = data.header, self.data.inputs("train")[self.selection.rows["train"]]
        scales = input_scales(header, inputs, recipe.scaling, header.input_names)
        self.domain = Domain(scales, familiar_inputs(header, scales, inputs))
        if header.failed:
            failures = fit_failures(self.domain.features(inputs), self.domain.features(np.array(header.failed)))
            self.domain = replace(self.domain, failures=failures)
        if header.ends_early:
            self._learn_endings(min(1500, hparams.total_steps(self.count)))
        features = self.domain.features(self.runs.inputs)
        self.reduction, self.runs = self.reduction.truncated(self.runs, features, self.count)

        self.header = self.reduction.core_header(header)
        core = Selection(InMemory(self.header, self.runs), self.core_recipe(recipe).hparams)
        self.has_fronts = recipe.baseline.network != PROCESS and planning.has_fronts(core, recipe, self.reduction)
        scaling = planning.choose_scaling(core, recipe, self.reduction, self.has_fronts, self.is_pooled)
        self.scaling = scaling.model_copy(update=vars(self.domain))
        self.process = self._process(recipe)
        self.seconds = time.monotonic() - started

    def lesson(self, recipe: Recipe, hardware: Hardware, folder: Path) -> Lesson:
        """It trains the folds' networks, and writes the lesson's data into `folder`."""
        started, recipe = time.monotonic(), self.core_recipe(recipe)
        hparams, kernel = recipe.hparams, self.process and self.process.kernel
        strengths = planning.penalties(self.count, self.scaling.n_features, kernel, hparams.penalty)
        networks, teacher = [], None
        if self.folds is not None and recipe.baseline.network != PROCESS:
            # A blend of fronts that lie apart is no front, and a neural ODE needs whole runs.
            teaches = self.process and hparams.teacher and not self.has_fronts and recipe.baseline.network != "node"
            if teaches and self._is_smooth:
                recipe = recipe.for_a_lesson(round(hparams.smooth_factor * hparams.total_steps(self.count)))
            else:
                networks = train_folds(self._planned(strengths), self.runs, self.folds, recipe, hardware, folder)
            if teaches and self.process:
                with torch.no_grad():
                    teacher = Teacher(networks, self.process, self.folds, self.held_out_process, self._plan([]))

        file = lesson_file(make_folder(folder, "run_dir=DIR"))
        with torch.no_grad():
            if teacher:
                write_dataset(file, self._planned([], recipe.hparams.steps), self._taught(teacher, recipe))
            else:
                write_dataset(file, self._planned(strengths, recipe.hparams.steps), self._real())
        return Lesson(DataSet(file), recipe, networks, teacher, time.monotonic() - started)

    def architecture(self, recipe: Recipe) -> Architecture:
        return TrajectoryLesson(InMemory(self._planned([]), self.runs), self.core_recipe(recipe)).design()[0]

    def core_recipe(self, recipe: Recipe) -> Recipe:
        """An epoch is one of the real runs, which are selected and thinned already."""
        return recipe.for_a_lesson(recipe.hparams.total_steps(self.count))

    @cached_property
    def held_out_process(self) -> torch.Tensor:
        """Each run on the process's grid, as that predicts it without the run's fold."""
        assert self.process and self.folds is not None
        predicted = torch.empty_like(self.process.targets)
        for fold in np.unique(self.folds):
            predicted[self.folds == fold] = self.process.from_the_others(self.process.targets, self.folds == fold)
        return predicted

    @property
    def gain_from_all_runs(self) -> float:
        """The error with every run, over that without a fold, as the process shows by leaving out one run at a time."""
        if self.process is None or self.folds is None:
            return 1.0
        return self.process.gain_over(self.folds)

    @cached_property
    def core_sizes(self) -> np.ndarray:
        """The largest of each of the network's states."""
        blocks = [self.runs] if self.count == len(self.runs) else self._reduced("train")
        largest = np.max([np.nanmax(np.abs(block.states), axis=(0, 1)) for block in blocks], axis=0)
        return np.where(largest > 1e-280, largest, 1.0)

    @cached_property
    def _is_smooth(self) -> bool:
        """Whether the process alone is closer than a fold's network could come."""
        assert self.process
        plan = self._plan([])
        errors = errors_over_spread(self.process, self.held_out_process, plan).numpy()
        return bool(np.mean(errors * plan.weights) < SMOOTH)

    def _learn_endings(self, steps: int) -> None:
        runs, times = self.runs, self.reduction.times
        others = self.domain.inputs_like(runs.inputs, 8192, np.random.default_rng(0))
        limits = end_limits(runs.filled_times[:, -1], times)
        features, other_features = map(self.domain.features, (runs.inputs, others))
        endings = fit_endings(features, limits, self.folds, other_features, steps)
        self.reduction, self.runs = replace(self.reduction, endings=endings), stretched(runs, endings.log_shares, times)

    def _process(self, recipe: Recipe) -> Process | None:
        """There is none where the runs cover different times, unless it is asked for."""
        times = self.selection.times
        if not (self.reduction.endings or covers_the_span(self.runs, times, recipe.baseline.network == PROCESS)):
            return None
        weights = planning.output_weights(self.scaling, self.reduction)
        return Process(self.scaling, self.runs, times, weights, [part.core for part in self.reduction.layout.parts()])

    def _plan(self, penalties: list[float]) -> Plan:
        return Plan(
            scaling=self.scaling,
            has_fronts=self.has_fronts,
            weights=self.reduction.loss_weights().tolist(),
            coefficients=planning.is_coefficient(self.reduction),
            penalties=penalties,
            digest=fingerprint(self.data.header.origin.get("key"), self.runs.inputs, self.header.state_names),
        )

    def _planned(self, penalties: list[float], steps: int | None = None) -> Header:
        plan = self._plan(penalties)
        return replace(self.header, input_bounds={}, origin={KEY: plan.model_dump(), "steps": steps})

    def _taught(self, teacher: Teacher, recipe: Recipe) -> dict[str, Iterable[Trajectories]]:
        rng, hparams = np.random.default_rng([recipe.seed, 3]), recipe.hparams
        drawn = hparams.total_steps(self.count) * hparams.batch_size
        count = max(BLOCK, min(MOST_TAUGHT, TAUGHT_VALUES // len(self.scaling.states), drawn // 16))
        inputs = self.domain.inputs_like(self.runs.inputs, count + 2 * BLOCK, rng)
        held = min(2 * BLOCK, len(inputs) // 4)
        val = list(teacher.runs(inputs[:held], self.reduction.times, rng))
        train = itertools.chain([in_pieces(self.runs)], teacher.runs(inputs[held:], self.reduction.times, rng))
        return {"train": train, "val": val, "test": val[:1]}

    def _real(self) -> dict[str, Iterable[Trajectories]]:
        if self.is_pooled:
            return {"train": [self.runs], "val": [self.runs[:VALIDATED]], "test": [self.runs[:1]]}
        return {"train": self._reduced("train"), "val": self._reduced("val"), "test": self._reduced("test")}

    def _reduced(self, split: str) -> Iterator[Trajectories]:
        endings = self.reduction.endings
        for block in self.selection.blocks(split, np.arange(self.data.count(split)) if split == "test" else None):
            expected = endings.network(self.domain.features(block.inputs).numpy()) if endings else None
            yield self.reduction.reduced(block, expected)


def lesson_file(folder: Path) -> Path:
    return folder / "lesson.h5"

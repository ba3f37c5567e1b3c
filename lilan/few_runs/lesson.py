"""The lesson: the data set that a network is trained on, made from reduced runs and their teacher."""

import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from data_gen.base.files import make_folder
from data_gen.sets.dataset import SPLITS, DataSet, Trajectories, write_dataset
from lilan.few_runs.folds import train_folds
from lilan.few_runs.planning import penalties
from lilan.few_runs.runs import Runs
from lilan.few_runs.teacher import BLOCK, Teacher, errors_over_spread, in_pieces
from lilan.nets.architecture import GAUSSIAN_PROCESS
from lilan.nets.model import Model
from lilan.training.process.fit import Process
from lilan.training.settings import FitConfig, TrainerConfig

FILE_NAME = "lesson.h5"
MOST_TAUGHT, TAUGHT_VALUES = 32_768, 2_500_000  # of the teacher's runs, and of those times the states
SMOOTH = 5e-4  # an error over the spread, which no fold's network would improve on
VALIDATED = 32  # real runs that training is watched on, where there is no teacher
Splits = dict[str, Iterable[Trajectories]]


@dataclass(frozen=True)
class Lesson:
    """What `Training` gets, and what made it."""

    data: DataSet
    fit_config: FitConfig
    networks: list[Model]  # of the folds
    teacher: Teacher | None
    seconds: float  # that it took to make


@torch.no_grad()
def make_lesson(runs: Runs, fit_config: FitConfig, trainer_config: TrainerConfig, folder: Path) -> Lesson:
    """`folder` gets the folds' networks and the lesson's data."""
    started, fit_config, process = time.monotonic(), runs.core_recipe(fit_config), runs.process
    hparams, method = fit_config.hparams, fit_config.baseline.network
    strengths = penalties(runs.count, runs.scaling.n_features, process.kernel if process else None, hparams.penalty)
    networks, teacher = [], None
    if runs.folds is not None and method != GAUSSIAN_PROCESS:
        # A blend of fronts that lie apart is no front, and a neural ODE needs whole runs.
        teaches = hparams.teacher and not runs.has_fronts and method != "node"
        if process and teaches and _is_smooth(runs, process):
            fit_config = fit_config.for_a_lesson(round(hparams.smooth_factor * hparams.total_steps(runs.count)))
        else:
            networks = train_folds(runs.planned(strengths), runs.runs, runs.folds, fit_config, trainer_config, folder)
        if process and teaches:
            teacher = Teacher(networks, process, runs.folds, runs.held_out_process, runs.plan([]))

    # The teacher's runs fill the space between the real ones, so they need no penalty.
    header = runs.planned([] if teacher else strengths)
    header = replace(header, origin=header.origin | {"steps": fit_config.hparams.steps})  # for the other ranks
    file = make_folder(folder, "run_dir=DIR") / FILE_NAME
    write_dataset(file, header, _taught(runs, teacher, fit_config) if teacher else _real(runs))
    return Lesson(DataSet(file), fit_config, networks, teacher, time.monotonic() - started)


def _is_smooth(runs: Runs, process: Process) -> bool:
    plan = runs.plan([])
    errors = errors_over_spread(process, runs.held_out_process, plan).numpy()
    return bool(np.mean(errors * plan.weights) < SMOOTH)


def _taught(runs: Runs, teacher: Teacher, fit_config: FitConfig) -> Splits:
    rng, hparams, times = np.random.default_rng([fit_config.seed, 3]), fit_config.hparams, runs.reduction.times
    drawn = hparams.total_steps(runs.count) * hparams.batch_size
    count = max(BLOCK, min(MOST_TAUGHT, TAUGHT_VALUES // len(runs.scaling.states), drawn // 16))
    inputs = runs.domain.inputs_like(runs.runs.inputs, count + 2 * BLOCK, rng)
    held = min(2 * BLOCK, len(inputs) // 4)
    val = list(teacher.runs(inputs[:held], times, rng))
    train = itertools.chain([in_pieces(runs.runs)], teacher.runs(inputs[held:], times, rng))
    return {"train": train, "val": val, "test": val[:1]}


def _real(runs: Runs) -> Splits:
    if runs.is_pooled:
        return {"train": [runs.runs], "val": [runs.runs[:VALIDATED]], "test": [runs.runs[:1]]}
    return {split: runs.reduced(split) for split in SPLITS}

"""Putting a job's task together: which kind it is, and what trains it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from data_gen.base.files import make_folder
from data_gen.base.locks import locked
from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet
from lilan.few_runs.lesson import FILE_NAME, make_lesson
from lilan.few_runs.pool import needs_preparing
from lilan.few_runs.runs import Runs
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.runs import RunsTask
from lilan.jobs.tasks.signals import SignalTask
from lilan.jobs.tasks.table import TASKS, task_for
from lilan.nets.architecture import GAUSSIAN_PROCESS
from lilan.saved.file import BaseMetadata, read_surrogate
from lilan.training.checkpoint import load_checkpoint
from lilan.training.process.fitting import ProcessFitting
from lilan.training.trainer import Training
from lilan.training.trajectories.training_setup import TrajectorySetup


def task_kind(settings: Settings, surrogate: Path) -> type[Task]:
    """The task of a finished run."""
    if surrogate.exists() and read_surrogate(surrogate, BaseMetadata)[0].architecture.n_signals:
        return SignalTask
    return TASKS[settings.task.name]


class Assembly:
    """Of the tasks of one job. Its attempts at a target error share what does not depend on the network."""

    def __init__(self, problem: Problem | None, scratch: Path) -> None:
        """`scratch` holds the folds' networks and the lesson."""
        self.problem, self.scratch = problem, scratch
        self.runs: Runs | None = None

    def task(self, settings: Settings, data: DataSet, checkpoint: Path) -> Task:
        fit_config, trainer_config = settings.fit_config, settings.trainer
        is_process = settings.baseline.network == GAUSSIAN_PROCESS
        if not _is_of_few_runs(settings, data, checkpoint):
            kind = task_for(settings, data)
            if is_process:
                training: Training = ProcessFitting(data, fit_config, trainer_config, checkpoint)
            else:
                training = Training(data, fit_config, trainer_config, checkpoint, settings.resume, kind.lesson_kind)
            return kind(settings, data, training, self.problem)

        with self._alone():
            is_first = self.runs is None
            if self.runs is None:
                logging.getLogger("lilan").info("Fitting a Gaussian process to the runs")
                self.runs = Runs(data, fit_config)
            lesson = make_lesson(self.runs, fit_config, trainer_config, self.scratch)
        if is_process and self.runs.process:
            training = ProcessFitting(
                lesson.data, lesson.fit_config, trainer_config, checkpoint, self.runs.process.model
            )
        else:
            training = Training(lesson.data, lesson.fit_config, trainer_config, checkpoint, settings.resume)
            # A fold's network gives it a head start. Other ranks take their weights from this one.
            if lesson.teacher and lesson.networks and not training.progress.state_dict:
                training.model.network.load_state_dict(lesson.networks[0].network.state_dict())
        task = RunsTask(settings, self.runs, lesson, training, self.problem)
        task.preparation_seconds = lesson.seconds + (self.runs.seconds if is_first else 0)
        return task

    def data_for_a_rank(self, settings: Settings, data: DataSet) -> Path:
        """For one that was started apart. Whichever rank comes first trains the folds, and the others find them."""
        if not needs_preparing(data, settings.fit_config):
            return data.path
        with self._alone():
            return make_lesson(
                Runs(data, settings.fit_config), settings.fit_config, settings.trainer, self.scratch
            ).data.path

    def tidy(self) -> None:
        """The lesson is large, and can be made again from the folds' networks."""
        (self.scratch / FILE_NAME).unlink(missing_ok=True)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        with locked(make_folder(self.scratch, "run_dir=DIR") / ".lock"):
            yield


def _is_of_few_runs(settings: Settings, data: DataSet, checkpoint: Path) -> bool:
    if data.header.signal_names or not needs_preparing(data, settings.fit_config):
        return False
    return not _began_on_the_data_itself(settings, data, checkpoint)


def _began_on_the_data_itself(settings: Settings, data: DataSet, checkpoint: Path) -> bool:
    """Whether a resumed run trains on imported fields as they are, since an earlier lilan began it so."""
    if not (settings.resume and checkpoint.exists() and data.header.origin.get("imported") and not settings.data.folds):
        return False
    return load_checkpoint(checkpoint).data_digest == TrajectorySetup(data, settings.fit_config).digest

"""The table of tasks."""

from data_gen.sets.dataset import DataSet
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.signals import SignalTask
from lilan.jobs.tasks.trajectory import TrajectoryTask
from lilan.steppers.jobs.task import StepTask

TASKS: dict[str, type[Task]] = {"trajectory": TrajectoryTask, "step": StepTask}


def task_for(settings: Settings, data: DataSet) -> type[Task]:
    return SignalTask if data.header.signal_names else TASKS[settings.task.name]

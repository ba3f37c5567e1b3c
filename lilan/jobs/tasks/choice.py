"""Choose the class of a job's task."""

from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.surrogate import SurrogateTask


def task_class(settings: Settings) -> type[Task]:
    if not settings.step:
        return SurrogateTask
    from lilan.steppers.jobs.task import StepTask  # Only a job that trains a stepper imports the steppers.

    return StepTask

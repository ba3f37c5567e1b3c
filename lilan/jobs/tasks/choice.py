"""Choose the class of a job's task."""

from pathlib import Path

from data_gen.sets.dataset import DataSet
from lilan.jobs.definition import Job
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.record import record_task
from lilan.jobs.tasks.surrogate import SurrogateTask


def build_task(job: Job, dataset: DataSet, checkpoint: Path, scratch: Path, earlier: Task | None = None) -> Task:
    return (record_task if job.kind.is_record else task_class(job.settings))(job, dataset, checkpoint, scratch, earlier)


def task_class(settings: Settings) -> type[Task]:
    if not settings.step:
        return SurrogateTask
    from lilan.steppers.jobs.task import StepTask  # Only a job that trains a stepper imports the steppers.

    return StepTask

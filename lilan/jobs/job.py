"""Run one training job, from its settings to a finished folder."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet
from lilan.evaluation.noise import noise_advice, noise_lines
from lilan.evaluation.outputs import unit_lines
from lilan.evaluation.records import record_lines
from lilan.jobs.candidate_table import candidate_table
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import Job, define_job
from lilan.jobs.folder import RunFolder
from lilan.jobs.ranks import follow, other_ranks
from lilan.jobs.runner import Runner
from lilan.jobs.settings import Settings
from lilan.jobs.target import verdict
from lilan.jobs.tasks.choice import task_class
from lilan.saved.file import BaseMetadata, Metadata, read_surrogate
from lilan.training.checkpoint import load_checkpoint
from lilan.training.cluster import global_rank, outside_launcher
from lilan.training.devices import check_early

log = logging.getLogger("lilan")


def run_job(settings: Settings, problem: Problem | None = None) -> RunFolder | None:
    """Run a job and return its finished folder. A rank other than the first writes nothing, and returns None."""
    check_early(settings.trainer)
    if settings.run_dir is None and (settings.trainer.num_nodes > 1 or outside_launcher(settings.trainer)):
        raise InputError("processes that are started apart cannot agree on a new folder. Give run_dir=DIR.")
    folder = RunFolder.choose(settings)
    job = define_job(folder.as_begun(settings), problem)
    settings = job.settings
    if global_rank(settings.trainer) > 0:
        job, data = _data_as_begun(job, folder)
        with other_ranks(job, data, folder) as check:
            follow(job, data, folder, check)
        return None

    with folder.held(), ExitStack() as stack:
        finished = folder.admit(settings)
        job, data = _data_as_begun(job, folder)
        if not finished:
            Runner(job, data, folder, stack).run()
        elif not (settings.hparams.target_error or _was_trained_on(folder, data)):
            raise InputError(
                f"{folder.path} was trained on other data. Choose another run_dir, or pass overwrite=true."
            )
        else:
            log.info("%s is already finished.", folder.path)
    return folder


def _was_trained_on(folder: RunFolder, data: DataSet) -> bool:
    origin = read_surrogate(folder.surrogate, BaseMetadata)[0].origin
    return origin.get("data", {}).get("key") == data.header.origin.get("key")


def _data_as_begun(job: Job, folder: RunFolder) -> tuple[Job, DataSet]:
    """Return the job and its data set. A resumed job keeps the data that it began with, and its way of using them."""
    settings = job.settings

    def fits_checkpoint(data: DataSet) -> bool:
        return task_class(settings).digest(settings, data) == load_checkpoint(folder.checkpoint).data_digest

    has_checkpoint = settings.resume and folder.checkpoint.exists()
    if settings.resume and folder.surrogate.exists():
        data = prepare_data(settings, job.problem, partial(_was_trained_on, folder))
    else:
        data = prepare_data(settings, job.problem, fits_checkpoint if has_checkpoint else None)
    # An earlier lilan trained on imported fields without transforming them.
    may_be_plain = job.kind.is_transformed and not (job.kind.has_signals or settings.data.folds)
    if has_checkpoint and may_be_plain and data.header.origin.get("imported") and fits_checkpoint(data):
        job = replace(job, kind=replace(job.kind, is_transformed=False))
    return job, data


def summary(settings: Settings, folder: RunFolder) -> str:
    """Return the lines that tell the user how a finished job went, and how to use its result."""
    metrics, task = folder.read_metrics(), task_class(settings)
    files = [file.name for file in (folder.surrogate, folder.report, folder.metrics) if file.exists()]
    if "test/relative_error" in metrics:
        lines = task.summary(metrics)
    else:
        lines = [f"Validation error {metrics['val/relative_error']:.2e}; not tested."]
    lines[0] += f" Trained in {metrics['train_seconds']:.0f} s."
    if folder.surrogate.exists():
        units = read_surrogate(folder.surrogate, BaseMetadata)[0].units
        lines[1:1] = [
            *unit_lines(metrics, units),
            *record_lines(metrics, units),
            *noise_lines(metrics, units),
            *noise_advice(metrics),
        ]
    if "test/bound_coverage" in metrics:
        lines.append(
            f"The error estimate (95 %) holds for {metrics['test/bound_coverage']:.1%} of the test predictions, "
            f"and its median is {metrics['test/bound_ratio']:.1f} times theirs."
        )
    if metrics.get("nothing_reacts"):
        lines.append("Nothing reacts at these conditions, so those errors mean little. T is in K, and p in Pa.")
    if "polynomial/gain" in metrics:
        lines.append(f"baseline=polynomial is {metrics['polynomial/gain']:,.0f} times as accurate here, or more.")
    if "target_error" in metrics:
        lines.append(verdict(metrics))
    lines += [f"Files in {folder.path}: {', '.join(files)}", *task.advice(metrics, settings, folder.path)]
    is_steady = (
        folder.surrogate.exists() and not settings.step and read_surrogate(folder.surrogate, Metadata)[0].is_steady
    )
    return "\n".join([*candidate_table(metrics, is_steady), *lines])

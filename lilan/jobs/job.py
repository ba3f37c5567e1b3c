"""One training job, from its settings to a finished folder."""

import json
import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

from data_gen.base.errors import InputError, SolveError
from data_gen.base.files import write_file
from data_gen.problems.base import Problem
from data_gen.sets.audit import describe_audit
from data_gen.sets.dataset import DataSet
from data_gen.simulators.generate import UNRESOLVED
from lilan.dashboards.base import Dashboard
from lilan.few_runs.pool import needs_preparing
from lilan.jobs.assembly import Assembly, task_kind
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import define_job
from lilan.jobs.folder import RunFolder
from lilan.jobs.lightning_options import build_lightning_options, open_dashboards
from lilan.jobs.monitor import Monitor
from lilan.jobs.ranks import follow, other_ranks
from lilan.jobs.safeguards import done_without
from lilan.jobs.settings import Settings
from lilan.jobs.target import Attempt, seek, verdict
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.table import task_for
from lilan.saved.file import BaseMetadata, read_surrogate, write_surrogate
from lilan.tables import write_csv
from lilan.training.checkpoint import load_checkpoint
from lilan.training.checkpoint_callback import Diverged
from lilan.training.cluster import global_rank, outside_launcher
from lilan.training.devices import check_early
from lilan.training.lightning_options import LightningOptions

log = logging.getLogger("lilan")


def run_job(settings: Settings, problem: Problem | None = None) -> RunFolder | None:
    """Returns the finished folder, or None in a rank that writes nothing."""
    check_early(settings.trainer)
    if settings.run_dir is None and (settings.trainer.num_nodes > 1 or outside_launcher(settings.trainer)):
        raise InputError("processes that are started apart cannot agree on a new folder. Give run_dir=DIR.")
    folder = RunFolder.choose(settings)
    job = define_job(folder.as_begun(settings), problem)
    settings, problem = job.settings, job.problem
    if global_rank(settings.trainer) > 0:
        data = prepare_data(settings, problem, _begun_with(settings, folder))
        file = Assembly(problem, folder.scratch).data_for_a_rank(settings, data)
        with other_ranks(settings, file, folder.checkpoint) as check:
            follow(settings, file, folder.checkpoint, check)
        return None

    with folder.held():
        finished = folder.admit(settings)
        data = prepare_data(settings, problem, _begun_with(settings, folder))
        if not finished:
            train = _train_to_target if settings.hparams.target_error else _train
            assembly = Assembly(problem, folder.scratch)
            train(settings, data, folder, assembly)
            assembly.tidy()
        elif not (settings.hparams.target_error or _saved_key(folder) == data.header.origin.get("key")):
            raise InputError(
                f"{folder.path} was trained on other data. Choose another run_dir, or pass overwrite=true."
            )
        else:
            log.info("%s is already finished.", folder.path)
    return folder


def _saved_key(folder: RunFolder) -> str | None:
    """The cache key of the data that the folder's surrogate was trained on."""
    return read_surrogate(folder.surrogate, BaseMetadata)[0].origin.get("data", {}).get("key")


def _begun_with(settings: Settings, folder: RunFolder) -> Callable[[DataSet], bool] | None:
    if settings.resume and folder.surrogate.exists():
        key = _saved_key(folder)
        return lambda data: data.header.origin.get("key") == key
    if settings.resume and folder.checkpoint.exists():
        digest = load_checkpoint(folder.checkpoint).data_digest
        return lambda data: task_for(settings, data).lesson_kind(data, settings.fit_config).digest == digest
    return None


def summary(settings: Settings, folder: RunFolder) -> str:
    metrics = folder.read_metrics()
    files = [file.name for file in (folder.surrogate, folder.report, folder.metrics) if file.exists()]
    task = task_kind(settings, folder.surrogate)
    if "test/relative_error" in metrics:
        lines = task.summary(metrics)
    else:
        lines = [f"Validation error {metrics['val/relative_error']:.2e}; not tested."]
    lines[0] += f" Trained in {metrics['train_seconds']:.0f} s."
    if "test/bound_coverage" in metrics:
        lines.append(
            f"The error estimate (95 %) holds for {metrics['test/bound_coverage']:.1%} of the test predictions, "
            f"and its median is {metrics['test/bound_ratio']:.1f} times theirs."
        )
    if metrics.get("nothing_reacts"):
        lines.append("Nothing reacts at these conditions, so those errors mean little. T is in K, and p in Pa.")
    if "target_error" in metrics:
        lines.append(verdict(metrics))
    lines += [f"Files in {folder.path}: {', '.join(files)}", *task.advice(metrics, settings, folder.path)]
    return "\n".join(lines)


def _train(settings: Settings, data: DataSet, folder: RunFolder, assembly: Assembly) -> None:
    task = assembly.task(settings, data, folder.checkpoint)
    lightning_options = build_lightning_options(settings, folder.path)
    _begin(settings, task, folder)
    with open_dashboards(settings, folder.path, lightning_options) as boards:
        _run(task, folder, Monitor(task, folder, boards), lightning_options)
        progress = task.training.progress
        seconds = task.preparation_seconds + progress.seconds
        _conclude(task, folder, boards, {"train_seconds": seconds, "steps": progress.global_step})


def _train_to_target(settings: Settings, data: DataSet, folder: RunFolder, assembly: Assembly) -> None:
    lightning_options = build_lightning_options(settings, folder.path)
    tasks: list[Task] = []
    boards: list[Dashboard] = []

    def attempt(own: Settings, earlier_steps: int) -> Attempt:
        own_data = data if own.data == settings.data else prepare_data(own, assembly.problem)
        checkpoint = folder.attempt(own.hparams.total_steps(own.data.train), len(tasks) + 1)
        task = assembly.task(own, own_data, checkpoint)
        if not tasks:  # the run is now known to be valid
            _begin(settings, task, folder)
            boards.extend(stack.enter_context(open_dashboards(settings, folder.path, lightning_options)))
        # Callbacks keep a state, so each later attempt gets new ones.
        own_options = build_lightning_options(own, folder.path) if tasks else lightning_options
        tasks.append(task)
        _run(task, folder, Monitor(task, folder, boards, earlier_steps), own_options)
        progress = task.training.progress
        stopped, seconds = progress.global_step < task.training.total_steps, task.preparation_seconds + progress.seconds
        return Attempt(own, progress, task.validation_error(), seconds, stopped)

    with ExitStack() as stack:
        attempts = seek(
            settings,
            attempt,
            has_all_its_runs="runs" in data.header.origin or needs_preparing(data, settings.fit_config),
        )
        best = min(range(len(attempts)), key=lambda index: attempts[index].error)
        effort = {
            "train_seconds": sum(one.seconds for one in attempts),
            "steps": sum(one.progress.global_step for one in attempts),
            "target_error": settings.hparams.target_error or 0.0,
            "attempts": len(attempts),
        }
        tasks[best].training.out_of_time = tasks[-1].training.out_of_time
        _conclude(tasks[best], folder, boards, effort)


def _begin(settings: Settings, task: Task, folder: RunFolder) -> None:
    folder.begin(settings)
    log.info("Data: %s", task.data.path)
    if audit := task.data.header.origin.get("audit"):
        log.info(describe_audit(audit))
    if warning := task.data.header.origin.get(UNRESOLVED):
        log.warning(warning)
    if reason := task.idle_reason():
        log.warning(reason)
    log.info("Scaling:\n  %s", "\n  ".join(task.describe()))


def _run(task: Task, folder: RunFolder, monitor: Monitor, lightning_options: LightningOptions) -> None:
    settings, training, progress = task.settings, task.training, task.training.progress
    resumed = f", from step {progress.global_step}" if progress.global_step else ""
    parameters = task.metadata.origin["parameters"]
    log.info("Training %s (%d parameters) in %s%s", settings.label, parameters, folder.path, resumed)
    try:
        with monitor.bar, other_ranks(settings, training.dataset.path, training.checkpoint) as check:
            training.run(monitor, task.explore, lightning_options, check)
    except (Diverged, SolveError) as error:
        if not progress.best:
            raise
        write_surrogate(folder.surrogate, task.metadata, task.best_weights())
        kept = f"The best weights, of step {progress.best['step']}, are in {folder.surrogate}."
        raise type(error)(f"{error} {kept}") from None
    if progress.global_step < training.total_steps:
        cause = "trainer.max_time, and resume=true goes on" if training.out_of_time else "a callback"
        log.info("Stopped at step %d by %s.", progress.global_step, cause)


def _conclude(task: Task, folder: RunFolder, boards: list[Dashboard], effort: dict[str, float]) -> None:
    """`effort` holds the seconds and steps that the whole job took."""
    settings, progress = task.settings, task.training.progress
    result = task.save(task.best_weights(), folder.surrogate, progress.global_step, effort["train_seconds"])
    if result.error_over_time:
        write_csv(folder.error_over_time, result.error_over_time)
    pictures = {}
    if result.page and settings.logger.report:
        with done_without("the report"):
            page = result.page()
            if reason := task.idle_reason():
                page.verdict = replace(page.verdict, judgement="This run shows nothing:", reason=reason)
            pictures = page.write(folder.report, settings.label, progress.history)
    write_csv(folder.history, progress.history)
    metrics = result.metrics | {
        "val/relative_error": task.validation_error(result.metrics),
        "val/loss": progress.best["val/loss"],
        "parameters": result.metadata.origin["parameters"],
        **effort,
        "best_step": progress.best["step"],
    }
    if task.idle_reason():
        metrics["nothing_reacts"] = 1
    if task.training.out_of_time:
        metrics["out_of_time"] = 1
    write_file(folder.metrics, json.dumps(metrics, indent=2) + "\n")  # the run is finished, whatever the dashboards do
    for board in boards:
        board.log(int(effort["steps"]), {}, pictures)
        board.conclude(metrics, folder.surrogate)

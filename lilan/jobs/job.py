"""One training job, from its settings to a finished folder."""

import json
import logging
from collections.abc import Callable

from data_gen.audit import describe_audit
from data_gen.dataset import DataSet
from data_gen.errors import InputError, SolveError
from data_gen.files import write_file
from data_gen.problems.base import Problem
from lilan.dashboards.base import Dashboard
from lilan.jobs.data import prepare_data
from lilan.jobs.extras import build_extras, open_dashboards
from lilan.jobs.folder import RunFolder
from lilan.jobs.monitor import Monitor
from lilan.jobs.ranks import follow, other_ranks
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.step import StepTask
from lilan.jobs.tasks.trajectory import TrajectoryTask
from lilan.saved.file import Weights, read_surrogate, write_surrogate
from lilan.tables import write_csv
from lilan.training.checkpoint import load_checkpoint
from lilan.training.cluster import global_rank, outside_launcher
from lilan.training.devices import accelerator
from lilan.training.supervisor import Diverged
from lilan.training.trainer import Training, lesson_for

log = logging.getLogger("lilan")
TASKS: dict[str, type[Task]] = {"trajectory": TrajectoryTask, "step": StepTask}


def run_job(settings: Settings, problem: Problem | None = None) -> RunFolder | None:
    """Returns the finished folder, or None in a rank that writes nothing."""
    if note := accelerator(settings.trainer)[1]:
        log.warning(note)
    if settings.run_dir is None and (settings.trainer.num_nodes > 1 or outside_launcher(settings.trainer)):
        raise InputError("processes that are started apart cannot agree on a new folder. Give run_dir=DIR.")
    folder = RunFolder.choose(settings)
    if global_rank(settings.trainer) > 0:
        data = prepare_data(settings, problem, _begun_with(settings, folder))
        with other_ranks(settings, data.path, folder.checkpoint) as check:
            follow(settings, data.path, folder.checkpoint, check)
        return None

    with folder.held():
        finished = folder.admit(settings)
        data = prepare_data(settings, problem, _begun_with(settings, folder))
        if not finished:
            _train(settings, data, folder, problem)
        elif read_surrogate(folder.surrogate)[0].origin.get("data", {}).get("key") != data.header.origin.get("key"):
            raise InputError(
                f"{folder.path} was trained on other data. Choose another run_dir, or pass overwrite=true."
            )
        else:
            log.info("%s is already finished.", folder.path)
    return folder


def _begun_with(settings: Settings, folder: RunFolder) -> Callable[[DataSet], bool] | None:
    if settings.resume and folder.surrogate.exists():
        key = read_surrogate(folder.surrogate)[0].origin.get("data", {}).get("key")
        return lambda data: data.header.origin.get("key") == key
    if settings.resume and folder.checkpoint.exists():
        digest = load_checkpoint(folder.checkpoint).data_digest
        return lambda data: lesson_for(data, settings.recipe).digest == digest
    return None


def summary(settings: Settings, folder: RunFolder) -> str:
    metrics = folder.read_metrics()
    files = [file.name for file in (folder.surrogate, folder.report, folder.metrics) if file.exists()]
    lines, call = TASKS[settings.task.name].summary(metrics)
    lines[0] += f" Trained in {metrics['train_seconds']:.0f} s."
    if "test/bound_coverage" in metrics:
        lines.append(
            f"The bound on the error holds for {metrics['test/bound_coverage']:.1%} of the test predictions, "
            f"and its median is {metrics['test/bound_ratio']:.1f} times theirs."
        )
    lines += [f"Files in {folder.path}: {', '.join(files)}", f"Predict with: lilan.load({str(folder.path)!r}).{call}"]
    return "\n".join(lines)


def _train(settings: Settings, data: DataSet, folder: RunFolder, problem: Problem | None) -> None:
    training = Training(data, settings.recipe, settings.trainer, folder.checkpoint, settings.resume)
    task = TASKS[settings.task.name](settings, data, training, problem)
    extras = build_extras(settings, folder.path)
    folder.begin(settings)
    log.info("Data: %s", data.path)
    if audit := data.header.origin.get("audit"):
        log.info(describe_audit(audit))
    log.info("Scaling:\n  %s", "\n  ".join(task.describe()))
    resumed = f", from step {training.progress.global_step}" if training.progress.global_step else ""
    parameters = task.metadata.origin["parameters"]
    log.info("Training %s (%d parameters) in %s%s", settings.label, parameters, folder.path, resumed)

    with open_dashboards(settings, folder.path, extras) as boards:
        monitor = Monitor(task, folder, boards)
        try:
            with monitor.bar, other_ranks(settings, data.path, folder.checkpoint) as check:
                training.run(monitor, task.explore, extras, check)
        except (Diverged, SolveError) as error:
            if not training.progress.best:
                raise
            write_surrogate(folder.surrogate, task.metadata, _best_weights(training))
            kept = f"The best weights, of step {training.progress.best['step']}, are in {folder.surrogate}."
            raise type(error)(f"{error} {kept}") from None
        if training.progress.global_step < training.total_steps:
            cause = "trainer.max_time, and resume=true goes on" if training.out_of_time else "a callback"
            log.info("Stopped at step %d by %s.", training.progress.global_step, cause)
        _conclude(settings, task, folder, boards)


def _conclude(settings: Settings, task: Task, folder: RunFolder, boards: list[Dashboard]) -> None:
    progress = task.training.progress
    result = task.save(_best_weights(task.training), folder.surrogate, progress.global_step, progress.seconds)
    if result.error_over_time:
        write_csv(folder.error_over_time, result.error_over_time)
    pictures = result.page().write(folder.report, settings.label, progress.history) if settings.logger.report else {}
    write_csv(folder.history, progress.history)
    metrics = result.metrics | {
        "val/relative_error": progress.best["val/relative_error"],
        "val/loss": progress.best["val/loss"],
        "parameters": result.metadata.origin["parameters"],
        "train_seconds": progress.seconds,
        "steps": progress.global_step,
        "best_step": progress.best["step"],
    }
    if task.training.out_of_time:
        metrics["out_of_time"] = 1
    for board in boards:
        board.log(progress.global_step, {}, pictures)
        board.conclude(metrics, folder.surrogate)
    write_file(folder.metrics, json.dumps(metrics, indent=2) + "\n")


def _best_weights(training: Training) -> Weights:
    return {name: tensor.numpy() for name, tensor in training.progress.best_state_dict.items()}

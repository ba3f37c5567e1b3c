"""Run one training job, from its settings to a finished folder."""

import json
import logging
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from data_gen.base.errors import InputError, SolveError
from data_gen.base.files import write_file
from data_gen.problems.base import Problem
from data_gen.sets.audit import describe_audit
from data_gen.sets.dataset import DataSet
from data_gen.simulators.generate import UNRESOLVED
from lilan.dashboards.base import Dashboard
from lilan.evaluation.outputs import unit_lines
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import Job, define_job
from lilan.jobs.folder import RunFolder
from lilan.jobs.lightning_options import build_lightning_options, open_dashboards
from lilan.jobs.monitor import Monitor
from lilan.jobs.ranks import follow, other_ranks
from lilan.jobs.safeguards import done_without
from lilan.jobs.settings import Settings
from lilan.jobs.target import Attempt, seek, verdict
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.choice import task_class
from lilan.models.estimator import FitResult, weights_of
from lilan.saved.file import BaseMetadata, read_surrogate, write_surrogate
from lilan.tables import write_csv
from lilan.training.checkpoint import load_checkpoint
from lilan.training.checkpoint_callback import Diverged
from lilan.training.cluster import global_rank, outside_launcher
from lilan.training.devices import check_early
from lilan.training.lightning_options import LightningOptions
from lilan.training.trainer import Training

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
            _Runner(job, data, folder, stack).run()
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
        lines[1:1] = unit_lines(metrics, read_surrogate(folder.surrogate, BaseMetadata)[0].units)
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


def _title(settings: Settings, data: DataSet) -> str:
    """Return the title of a report, which is the run's label with the problem's own name in place of its kind."""
    name = data.header.origin.get("problem") or settings.problem.name
    return name + settings.label.removeprefix(settings.problem.name)


class _Runner:
    """Fit a job's model, once or in growing attempts at a target error, and write the best fit to the folder."""

    def __init__(self, job: Job, data: DataSet, folder: RunFolder, stack: ExitStack) -> None:
        self.job, self.data, self.folder, self.stack = job, data, folder, stack
        self.fits: list[tuple[Task, FitResult]] = []
        self.boards: list[Dashboard] | None = None  # They are opened once the run is known to be valid.

    def run(self) -> None:
        settings, best, effort = self.job.settings, 0, {}
        if target := settings.hparams.target_error:
            attempts = seek(settings, self._attempt, has_fixed_runs=self.job.kind.is_transformed)
            best = min(range(len(attempts)), key=lambda index: attempts[index].error)
            effort = {"target_error": target, "attempts": len(attempts)}
        else:
            self._fit(settings, self.data, self.folder.checkpoint)
        seconds = sum(task.preparation_seconds + fitted.seconds for task, fitted in self.fits)
        self._conclude(*self.fits[best], {"train_seconds": seconds, "steps": self._steps, **effort})

    @property
    def _steps(self) -> int:
        return sum(fitted.steps for _, fitted in self.fits)

    def _attempt(self, settings: Settings) -> Attempt:
        data = self.data if settings.data == self.job.settings.data else prepare_data(settings, self.job.problem)
        checkpoint = self.folder.attempt(settings.hparams.total_steps(settings.data.train), len(self.fits) + 1)
        task, fitted = self._fit(settings, data, checkpoint)
        seconds = task.preparation_seconds + fitted.seconds
        return Attempt(fitted.history[-1], task.validation_error(fitted), seconds, fitted.stopped_early)

    def _fit(self, settings: Settings, data: DataSet, checkpoint: Path) -> tuple[Task, FitResult]:
        earlier = self.fits[0][0] if self.fits else None
        job = replace(self.job, settings=settings)
        task = task_class(settings)(job, data, checkpoint, self.folder.scratch, earlier)
        options = build_lightning_options(settings, self.folder.path)  # Each fit needs callbacks with a fresh state.
        fitted = task.estimator.fit(partial(self._train, task, options))
        if task.estimator.training is None:
            for board in self._begin(task, options):
                board.log(fitted.steps, {key: value for key, value in fitted.best.items() if key != "step"}, {})
        self.fits.append((task, fitted))
        return task, fitted

    def _begin(self, task: Task, options: LightningOptions) -> list[Dashboard]:
        """Clear the folder, describe the data and open the dashboards, unless an earlier attempt has."""
        if self.boards is None:
            self.folder.begin(self.job.settings)
            origin = task.dataset.header.origin
            log.info("Data: %s", task.dataset.path)
            if audit := origin.get("audit"):
                log.info(describe_audit(audit))
            for warning in filter(None, (origin.get(UNRESOLVED), task.idle_reason())):
                log.warning(warning)
            log.info("Scaling:\n  %s", "\n  ".join(task.describe()))
            self.boards = self.stack.enter_context(open_dashboards(self.job.settings, self.folder.path, options))
        return self.boards

    def _train(self, task: Task, options: LightningOptions, training: Training) -> None:
        """Run a network's training on all ranks. If it diverges, save its best weights before raising."""
        folder, progress = self.folder, training.progress
        monitor = Monitor(task, folder, self._begin(task, options), self._steps)
        resumed = f", from step {progress.global_step}" if progress.global_step else ""
        parameters = task.metadata.origin["parameters"]
        log.info("Training %s (%d parameters) in %s%s", task.settings.label, parameters, folder.path, resumed)
        try:
            with monitor.bar, other_ranks(task.job, task.dataset, folder) as check:
                training.run(monitor, task.explore, options, check)
        except (Diverged, SolveError) as error:
            if not progress.best:
                raise
            weights = task.completed(weights_of(progress.best_state_dict))
            write_surrogate(folder.surrogate, task.metadata, weights)
            kept = f"The best weights, of step {progress.best['step']}, are in {folder.surrogate}."
            raise type(error)(f"{error} {kept}") from None
        if progress.global_step < training.total_steps:
            cause = "trainer.max_time, and resume=true goes on" if training.out_of_time else "a callback"
            log.info("Stopped at step %d by %s.", progress.global_step, cause)

    def _conclude(self, task: Task, fitted: FitResult, effort: dict[str, float]) -> None:
        """Write the surrogate, its report and its metrics. `effort` holds the seconds and steps of the whole job."""
        settings, folder = task.settings, self.folder
        result = task.save(fitted.weights, folder.surrogate, fitted.steps, effort["train_seconds"])
        if result.error_over_time:
            write_csv(folder.error_over_time, result.error_over_time)
        pictures = {}
        if result.page and settings.logger.report:
            with done_without("the report"):
                page = result.page()
                if reason := task.idle_reason():
                    page.verdict = replace(page.verdict, judgement="This run shows nothing:", reason=reason)
                pictures = page.write(folder.report, _title(settings, task.dataset), fitted.history)
        write_csv(folder.history, fitted.history)
        metrics = result.metrics | {
            "val/relative_error": task.validation_error(fitted, result.metrics),
            "val/loss": fitted.best["val/loss"],
            "parameters": result.metadata.origin["parameters"],
            **effort,
            "best_step": fitted.best["step"],
        }
        if task.idle_reason():
            metrics["nothing_reacts"] = 1
        if self.fits[-1][1].out_of_time:
            metrics["out_of_time"] = 1
        write_file(folder.metrics, json.dumps(metrics, indent=2) + "\n")  # The run is finished, whatever dashboards do.
        for board in self.boards or ():
            board.log(int(effort["steps"]), {}, pictures)
            board.conclude(metrics, folder.surrogate)

"""Fit a job's model, or its candidates, and write the best fit to the run's folder."""

import json
import logging
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast

from torch.linalg import LinAlgError

from data_gen.base.errors import InputError, SolveError, first_line
from data_gen.base.files import write_file
from data_gen.sets.audit import describe_audit
from data_gen.sets.dataset import DataSet
from data_gen.simulators.generate import UNRESOLVED
from lilan.dashboards.base import Dashboard
from lilan.jobs.candidate_table import selection_remark
from lilan.jobs.candidates import CHEAP_MODELS, Candidates, as_candidate
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import Job
from lilan.jobs.folder import RunFolder
from lilan.jobs.lightning_options import build_lightning_options, open_dashboards
from lilan.jobs.monitor import Monitor
from lilan.jobs.ranks import other_ranks
from lilan.jobs.safeguards import done_without
from lilan.jobs.settings import Settings
from lilan.jobs.target import Attempt, seek
from lilan.jobs.tasks.base import Task
from lilan.jobs.tasks.choice import build_task
from lilan.jobs.tasks.surrogate import SurrogateTask
from lilan.models.estimator import FitResult, weights_of
from lilan.nets.architecture import POLYNOMIAL
from lilan.nets.model import torch_threads
from lilan.saved.file import write_surrogate
from lilan.tables import write_csv
from lilan.training.checkpoint_callback import Diverged
from lilan.training.lightning_options import LightningOptions
from lilan.training.trainer import Training

log = logging.getLogger("lilan")
HINT_RUNS = 512  # A built-in problem's network is compared with a polynomial of only this many runs, which is quick.
HINT_GAIN = 2  # The job mentions that polynomial if it is at least this many times as accurate.


class Runner:
    """The fits of one job: a single one, growing attempts at a target error, or the candidates of a selection."""

    def __init__(self, job: Job, data: DataSet, folder: RunFolder, stack: ExitStack) -> None:
        self.job, self.data, self.folder, self.stack = job, data, folder, stack
        self.fits: list[tuple[Task, FitResult]] = []
        self.earlier: Task | None = None  # It lends its transformed data to later tasks.
        self.boards: list[Dashboard] | None = None  # They are opened once the run is known to be valid.

    def run(self) -> None:
        """Fit the job's models, and conclude with the best of them."""
        settings, effort = self.job.settings, dict[str, float]()
        if self.job.kind.selects:
            task, fitted = self._select(effort)
        else:
            task, fitted = self._fit_named_model(effort)
            self._compare_with_a_polynomial(task, fitted, effort)
        if task.estimator.training is None:
            for board in self._begin(task, build_lightning_options(settings, self.folder.path)):
                board.log(self._steps, {key: value for key, value in fitted.best.items() if key != "step"}, {})
        if target := settings.hparams.target_error:
            effort = {
                "target_error": target,
                "attempts": 1,
                "val/measured_error": task.error_for_target(fitted),
            } | effort
        seconds = sum(one.preparation_seconds + fit.seconds for one, fit in self.fits)
        self._conclude(task, fitted, {"train_seconds": seconds, "steps": self._steps, **effort})

    def _fit_named_model(self, effort: dict[str, float], task: Task | None = None) -> tuple[Task, FitResult]:
        """Fit the model that the settings name, once or in attempts at a target error, and return the best fit."""
        settings, first = self.job.settings, len(self.fits)
        if not settings.hparams.target_error or settings.baseline.is_fitted_directly:
            return self._fit(task or self._task(settings, self.data, self.folder.checkpoint))
        attempts = seek(settings, partial(self._attempt, first), has_fixed_runs=self.job.kind.is_transformed)
        effort["attempts"] = len(attempts)
        return self.fits[first + min(range(len(attempts)), key=lambda index: attempts[index].error)]

    def _select(self, effort: dict[str, float]) -> tuple[Task, FitResult]:
        """Fit the cheap candidates, then the named model unless it cannot be needed, and return the best of them."""
        own = cast(SurrogateTask, self._task(self.job.settings, self.data, self.folder.checkpoint))
        candidates = Candidates(own)
        self._fit_cheap_candidates(own, candidates)
        if reason := candidates.reason_to_skip_network():
            log.info("No network is trained, since %s", reason)
        else:
            try:
                network, fitted = self._fit_named_model(effort, own)
                candidates.add(cast(SurrogateTask, network), fitted)
            except Diverged as error:
                if not candidates.fits:
                    raise
                log.warning("the network is left out of the candidates, since %s", first_line(error))
        if all(one is not own for one, _ in self.fits):  # Its transforms served the others, so their time counts.
            self.fits[0][0].preparation_seconds += own.preparation_seconds
        choice = candidates.choose()
        with done_without("the table of candidates"):
            effort |= candidates.metrics(*choice)
        return choice

    def _fit_cheap_candidates(self, own: SurrogateTask, candidates: Candidates) -> None:
        """Fit the cheap models in turn, until no further one can be needed. `own` is the named model's task."""
        settings = self.job.settings
        if getattr(own.data, "has_fronts", False):  # The cheap models have no front's clock, so they need other scales.
            self.earlier = None
        for name in CHEAP_MODELS:
            if name == settings.baseline.network or candidates.are_final:
                continue
            log.info("Fitting the candidate %s", name)
            try:
                task = cast(SurrogateTask, self._task(as_candidate(settings, name), self.data, self.folder.checkpoint))
                candidates.add(task, self._fit(task)[1])
            except (InputError, FloatingPointError, LinAlgError) as error:
                log.info("The candidate %s is left out: %s", name, first_line(error))
        self.earlier = own

    def _compare_with_a_polynomial(self, task: Task, fitted: FitResult, effort: dict[str, float]) -> None:
        """Record how much more accurate a quick polynomial is than a built-in problem's LiLaN, if it clearly is."""
        settings, kind = self.job.settings, self.job.kind
        is_usual = settings.select == "auto" and settings.test and settings.hparams.name in ("default", "best", "paper")
        is_lilan = settings.baseline.name == "none" and not (kind.is_stepper or kind.has_signals or kind.is_transformed)
        if not (is_usual and is_lilan and settings.problem.is_builtin and isinstance(task, SurrogateTask)):
            return
        with done_without("the comparison with a polynomial"), torch_threads(task.estimator.threads):
            fewer = {"hparams.trajectories": min(HINT_RUNS, task.data.count), "hparams.target_error": None}
            job = replace(self.job, settings=as_candidate(settings, POLYNOMIAL).changed(fewer))
            other = SurrogateTask(job, task.dataset, self.folder.checkpoint, self.folder.scratch)
            candidates = Candidates(task)
            candidates.add(task, fitted)
            candidates.add(other, other.estimator.fit(lambda training: None))
            ours, theirs = candidates.comparison.scores()
            if ours > HINT_GAIN * theirs:
                effort["polynomial/gain"] = float(ours / theirs)

    @property
    def _steps(self) -> int:
        return sum(fitted.steps for _, fitted in self.fits)

    def _attempt(self, first: int, settings: Settings) -> Attempt:
        """Make an attempt at a target error. The `first` fits of the job were other candidates."""
        data = self.data if settings.data == self.job.settings.data else prepare_data(settings, self.job.problem)
        checkpoint = self.folder.attempt(settings.hparams.total_steps(settings.data.train), len(self.fits) - first + 1)
        task, fitted = self._fit(self._task(settings, data, checkpoint))
        seconds = task.preparation_seconds + fitted.seconds
        return Attempt(fitted.history[-1], task.error_for_target(fitted), seconds, fitted.stopped_early)

    def _task(self, settings: Settings, data: DataSet, checkpoint: Path) -> Task:
        job = replace(self.job, settings=settings)
        task = build_task(job, data, checkpoint, self.folder.scratch, self.earlier)
        self.earlier = self.earlier or task
        return task

    def _fit(self, task: Task) -> tuple[Task, FitResult]:
        options = build_lightning_options(task.settings, self.folder.path)  # Each fit needs callbacks of its own.
        self.fits.append((task, task.estimator.fit(partial(self._train, task, options))))
        return self.fits[-1]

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
                if self.job.kind.selects:
                    page.verdict.remarks.append(selection_remark(effort))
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
        if any(fit.out_of_time for _, fit in self.fits):
            metrics["out_of_time"] = 1
        write_file(folder.metrics, json.dumps(metrics, indent=2) + "\n")  # The run is finished, whatever dashboards do.
        for board in self.boards or ():
            board.log(int(effort["steps"]), {}, pictures)
            board.conclude(metrics, folder.surrogate)


def _title(settings: Settings, data: DataSet) -> str:
    """Return the title of a report, which is the run's label with the problem's own name in place of its kind."""
    name = data.header.origin.get("problem") or settings.problem.name
    return name + settings.label.removeprefix(settings.problem.name)

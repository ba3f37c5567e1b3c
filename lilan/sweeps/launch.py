"""Run the jobs of a grid, a search or a study through any of Hydra's launchers."""

import hashlib
import logging
import math
import os
import re
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import submitit
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from data_gen.base.errors import InputError, first_line
from data_gen.base.files import make_folder, write_file
from data_gen.base.processes import available_cores
from data_gen.base.watchdog import CHECKPOINT_SECONDS, end_with
from lilan.console import show_progress
from lilan.jobs.config import (
    compose_settings,
    hydra_context,
    normalised,
    path_override,
    register_resolvers,
    to_settings,
)
from lilan.jobs.data import prepare_data
from lilan.jobs.folder import RunFolder
from lilan.jobs.search_path import SearchPath, is_flag
from lilan.jobs.settings import Settings

log = logging.getLogger("lilan")
CLUSTER_JOBS = 8  # A search runs this many trials at once on a cluster; more would learn less from each other.
# These silence Hydra as train.yaml does, for a user's primary config that does not build on that file.
QUIET = ["hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null", "hydra.sweep.subdir=''"]


@dataclass(frozen=True)
class Outcome:
    """The result of one job: its metrics, or the first line of its failure."""

    overrides: list[str]
    folder: RunFolder
    metrics: dict[str, float]  # empty if the job failed
    failure: str

    @property
    def status(self) -> str:
        return f"failed: {self.failure}" if self.failure else "done"

    @property
    def validation_error(self) -> float:
        return self.metrics.get("val/relative_error", math.inf)


def is_for_hydra(override: str) -> bool:
    return override.lstrip("+~").startswith(("hydra/", "hydra."))


def short_hash(overrides: Sequence[str], length: int = 6) -> str:
    return hashlib.sha256("\0".join(sorted(overrides)).encode()).hexdigest()[:length]


def job_name(overrides: Sequence[str]) -> str:
    words = "_".join(override.removeprefix("hparams.") for override in overrides)
    return f"{re.sub(r'[^A-Za-z0-9_.=+-]+', '-', words)[:100]}_{short_hash(overrides)}".lstrip("_.-")


class Launcher:
    """A runner of jobs in sub-folders of `folder`. It skips a finished job, and resumes an interrupted one."""

    def __init__(self, folder: Path, hydra_overrides: Sequence[str], overwrite: bool, group: str) -> None:
        self.group = group  # W&B shows the jobs under this name.
        self.folder, self.overwrite = make_folder(folder, "run_dir=DIR"), overwrite
        self.path, own = SearchPath.of(hydra_overrides), [line for line in hydra_overrides if not is_flag(line)]
        self.hydra_overrides = [*own, path_override("hydra.sweep.dir", folder), *QUIET]
        with hydra_context(self.path):
            launcher = self._master_config().hydra.launcher
            self.kind = launcher._target_.rpartition(".")[2]
            n_jobs = launcher.get("n_jobs", -1)
        if self.kind in ("SlurmLauncher", "LocalLauncher") and sys.platform == "win32":
            raise InputError("submitit needs Unix signals, which Windows lacks. Use hydra/launcher=joblib, or WSL.")
        self.on_cluster = self.kind == "SlurmLauncher"
        if self.kind == "BasicLauncher":
            self.at_once = 1
        elif self.on_cluster:
            self.at_once = CLUSTER_JOBS
        else:
            self.at_once = n_jobs if n_jobs > 0 else available_cores()

    def run(self, jobs: dict[str, list[str]], composed: Mapping[str, Settings] | None = None) -> list[Outcome]:
        """Run the jobs, given as overrides by folder name and perhaps `composed` already. No failure ends another."""
        waiting, prepared = [], set()
        for name, overrides in jobs.items():
            own = [path_override("run_dir", self.folder / name), "overwrite=true" if self.overwrite else "resume=true"]
            overrides = [path_override("logger.group", self.group), *overrides, *own]
            # A mistake in any job is reported before the first one starts.
            settings = composed[name] if composed else compose_settings(overrides)
            waiting.append((settings, normalised(overrides)))
            RunFolder(self.folder / name).failure.unlink(missing_ok=True)
        for settings, _ in waiting:
            key = (settings.problem, settings.step, settings.data, settings.data_dir)
            if not self.on_cluster and key not in prepared:
                prepared.add(key)
                with suppress(Exception):  # Generation has every core here. A job meets and reports any error again.
                    prepare_data(settings)

        # Submitit's local mode starts all that it is given at once.
        wave = self.at_once if self.kind == "LocalLauncher" else len(waiting)
        for start in range(0, len(waiting), wave or 1):
            self._launch([overrides for _, overrides in waiting[start : start + wave]], start)
        return [read_outcome(overrides, self.folder / name) for name, overrides in jobs.items()]

    def _master_config(self) -> DictConfig:
        hydra: Any = GlobalHydra.instance().hydra
        return hydra.compose_config(self.path.name, self.hydra_overrides, RunMode.MULTIRUN)

    def _launch(self, jobs: list[list[str]], first_index: int) -> None:
        cores = None if self.on_cluster else max(1, available_cores() // min(self.at_once, len(jobs)))
        shares_gpus = self.at_once > 1 and not self.on_cluster  # SLURM assigns GPUs itself.
        locks = self.folder.resolve() if shares_gpus else None
        with hydra_context(self.path), _waiting_for_every_job():
            config = self._master_config()
            context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))
            is_child = self.kind == "JoblibLauncher"  # A job that submitit starts is meant to outlive this process.
            task = partial(_run_task, parent=os.getpid(), is_child=is_child, cores=cores, path=self.path, locks=locks)
            launcher = Plugins.instance().instantiate_launcher(hydra_context=context, task_function=task, config=config)
            try:
                launcher.launch(jobs, first_index)
            except Exception as error:  # A worker may have been killed. The folders tell which jobs are done.
                log.warning("the launcher failed: %s", first_line(error))


def _waiting_for_every_job() -> AbstractContextManager[Any]:
    """Make Hydra's submitit launcher wait for all jobs. It would raise at the first lost one, while others run."""
    submit = submitit.Executor.map_array

    def submit_and_wait(*arguments: Any) -> Any:
        jobs = submit(*arguments)
        for job in jobs:
            job.wait()
        return jobs

    return patch.object(submitit.Executor, "map_array", submit_and_wait)


def _run_task(
    config: DictConfig, parent: int, is_child: bool, cores: int | None, path: SearchPath, locks: Path | None
) -> None:
    if is_child:
        end_with(parent, CHECKPOINT_SECONDS)
    from lilan.jobs.job import run_job, summary  # A process that only submits jobs needs no torch.

    register_resolvers()
    show_progress()
    if cores and os.getpid() != parent:
        os.environ["OMP_NUM_THREADS"] = str(cores)
    folder = RunFolder(Path(config.run_dir))
    try:
        with _own_gpus(to_settings(config, path), locks) as settings:
            if run_job(settings):
                log.info("%s: %s", folder.path.name, summary(settings, folder).splitlines()[0])
    except Exception as error:
        detail = "" if isinstance(error, InputError) else traceback.format_exc()
        log.warning("%s failed: %s", folder.path.name, first_line(error))
        folder.path.mkdir(exist_ok=True)
        write_file(folder.failure, f"{first_line(error)}\n{detail}")


@contextmanager
def _own_gpus(settings: Settings, locks: Path | None) -> Iterator[Settings]:
    """Give a job GPUs of its own. Several ranks claim theirs here, and a single one later, once it needs one."""
    from lilan.training.devices import LOCKS, claimed

    with ExitStack() as stack:
        if locks is not None:
            os.environ[LOCKS] = str(locks)
            stack.callback(os.environ.pop, LOCKS)
            if settings.trainer.ranks != 1:
                gpus = stack.enter_context(claimed(settings.trainer))
                trainer_config = settings.trainer.model_copy(update={"devices": list(gpus) or settings.trainer.devices})
                settings = settings.model_copy(update={"trainer": trainer_config})
        yield settings


def read_outcome(overrides: list[str], path: Path) -> Outcome:
    folder = RunFolder(path)
    if folder.failure.exists():
        return Outcome(overrides, folder, {}, folder.failure.read_text("utf-8").splitlines()[0])
    if not folder.metrics.exists():
        return Outcome(overrides, folder, {}, "it ended without a result")
    return Outcome(overrides, folder, folder.read_metrics(), "")

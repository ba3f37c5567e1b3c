"""Build the callbacks, loggers and dashboards that a job's settings name."""

import inspect
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from lightning.pytorch.profilers import Profiler

from data_gen.base.errors import InputError, first_line
from lilan.dashboards.base import Dashboard
from lilan.dashboards.guarded import Guarded
from lilan.dashboards.lightning import LightningLogger
from lilan.dashboards.tensorboard import TensorBoard
from lilan.dashboards.wandb import WeightsAndBiases
from lilan.jobs.settings import Settings
from lilan.training.lightning_options import LightningOptions


def build_lightning_options(settings: Settings, folder: Path) -> LightningOptions:
    options = dict(settings.trainer.model_extra or {})
    if isinstance(options.get("profiler"), dict):
        options["profiler"] = _built("trainer.profiler", options["profiler"], Profiler, folder)
    return LightningOptions(
        [_built(f"callbacks.{name}", spec, Callback, folder) for name, spec in settings.callbacks.items()],
        [_built(f"logger.{name}", spec, Logger, folder) for name, spec in settings.logger.lightning.items()],
        options,
    )


def _built(key: str, spec: dict[str, Any], kind: type, folder: Path) -> Any:
    """Instantiate a config entry of this `kind`. A logger that is given no `save_dir` writes into the run's folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    target = spec.get("_target_")
    try:
        found = get_object(target) if isinstance(target, str) else None
    except Exception:
        found = None
    if not (isinstance(found, type) and issubclass(found, kind)):
        raise InputError(f"{key}._target_={target} is no Lightning {kind.__name__} that can be imported. Check it.")
    own = {"save_dir": str(folder / "lightning")} if "save_dir" in inspect.signature(found).parameters else {}
    try:
        return instantiate(own | spec, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"{key} cannot be built: {first_line(error.__cause__ or error)}") from None


@contextmanager
def open_dashboards(settings: Settings, folder: Path, lightning_options: LightningOptions) -> Iterator[list[Dashboard]]:
    """Open the job's dashboards. One that cannot be opened is left out with a warning."""
    logger, folder, log = settings.logger, folder.resolve(), logging.getLogger("lilan")
    boards: list[Dashboard] = []
    with ExitStack() as stack:

        def add(name: str, build: Callable[..., Dashboard], *arguments: Any) -> None:
            try:
                boards.append(stack.enter_context(Guarded(build(*arguments))))
            except Exception as error:
                log.warning("%s cannot be opened (%s). Going on without.", name, first_line(error)[:120])

        if logger.wandb:
            add("W&B", WeightsAndBiases, settings.model_dump(), folder, logger.project, logger.group)
        if logger.tensorboard:
            add("TensorBoard", TensorBoard, settings.flat(), folder)
        for one in lightning_options.loggers:
            add(type(one).__name__, LightningLogger, one, settings.flat())
        yield boards

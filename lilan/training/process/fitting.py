"""baseline=gaussian_process in the place of a `Training`."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from data_gen.base.processes import available_cores
from data_gen.sets.dataset import DataSet, joined
from lilan.nets.model import Model, features_of
from lilan.training.checkpoint import Progress
from lilan.training.process.fit import Process, covers_the_span, most_runs
from lilan.training.process.scales import free_states, with_best_scales
from lilan.training.settings import FitConfig, TrainerConfig
from lilan.training.trainer import Training
from lilan.training.trajectories.design import symmetry_uses, usual_scaling
from lilan.training.trajectories.selection import Selection
from lilan.training.trajectories.training_setup import TrajectorySetup


class ProcessFitting(Training):
    """The fit counts as one step. It is quick, so it keeps no checkpoint, and a resumed run makes it again."""

    def __init__(
        self,
        dataset: DataSet,
        fit_config: FitConfig,
        trainer_config: TrainerConfig,
        checkpoint: Path,
        fitted: Model | None = None,
    ) -> None:
        started, setup = time.monotonic(), TrajectorySetup(dataset, fit_config)
        self.dataset, self.trainer_config, self.checkpoint = dataset, trainer_config, checkpoint
        self.total_steps, self.out_of_time, self.threads = 1, False, trainer_config.threads or available_cores()
        fitted = fitted or _fitted(setup.selection, fit_config)
        scaling = fitted.scaling.model_dump()
        self.progress = Progress(fitted.architecture.model_dump(), scaling, setup.digest)
        self.progress.seconds = time.monotonic() - started
        self.objective, self.data = setup.build(fitted.architecture, scaling, torch.float64)
        self.model = self.objective.model
        self.model.network.load_state_dict(fitted.network.state_dict())

    def run(self, on_validation: Callable[[Progress], None], *_: Any, **__: Any) -> None:
        progress = self.progress
        with torch.no_grad():
            loss, error = self.objective.eval().score(self.data.val)
        progress.global_step, progress.best = 1, {"step": 1, "val/loss": loss, "val/relative_error": error}
        progress.history, progress.best_state_dict = [progress.best], dict(self.model.network.state_dict())
        on_validation(progress)


def _fitted(selection: Selection, fit_config: FitConfig) -> Model:
    header, rows = selection.header, selection.rows["train"]
    times = selection.times
    count = most_runs(len(times), len(header.state_names))
    if count < len(rows):
        logging.getLogger("lilan").info("The Gaussian process takes %d of the %d trajectories.", count, len(rows))
    runs = joined(selection.blocks("train", selection.spread("train", min(count, len(rows)))))
    covers_the_span(runs, times, must=True)
    uses = symmetry_uses(fit_config.symmetry, header.grid, fit_config.baseline)
    scaling = usual_scaling(selection, fit_config.scaling, uses, has_fronts=False)
    if header.grid is None:
        is_free = free_states(scaling, fit_config.scaling, header.state_names)
        scaling = with_best_scales(scaling, runs, features_of(scaling, runs.inputs), times, is_free)
    states = [slice(index, index + 1) for index in range(scaling.n_outputs)]
    return Process(scaling, runs, times, torch.ones(scaling.n_outputs, dtype=torch.float64), states).model

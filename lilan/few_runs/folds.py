"""One network for each fold, trained without that fold's runs."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from data_gen.base.files import read_arrays
from data_gen.base.fingerprint import fingerprint
from data_gen.base.processes import available_cores, keep_freed_memory
from data_gen.sets.dataset import Header, Trajectories
from data_gen.sets.parts import Part, complete
from lilan.few_runs.pool import InMemory
from lilan.nets.architecture import Architecture
from lilan.nets.model import Model, torch_threads
from lilan.scaling.spec import Scaling
from lilan.training.checkpoint_callback import Diverged
from lilan.training.optimizers import build_optimizer, learning_rate
from lilan.training.recovery import RATE_CUT, TRIES
from lilan.training.settings import FitConfig, TrainerConfig
from lilan.training.trajectories.training_setup import TrajectorySetup

RUNS_IN_A_BATCH, TIMES_OF_A_RUN = 96, 4
RATE_FACTOR, MOMENTUM = 2, 0.95  # a short run does better at a high rate and a low momentum
STEPS_FOR_A_PROCESS = 2000  # that pay for its import of torch


def train_folds(
    header: Header,
    runs: Trajectories,
    folds: np.ndarray,
    fit_config: FitConfig,
    trainer_config: TrainerConfig,
    folder: Path,
) -> list[Model]:
    """On all cores. Each is kept in `folder` when it is done, so that a resumed job does not train it again."""
    hparams = fit_config.hparams
    steps = math.ceil(hparams.fold_share * hparams.total_steps(len(runs)))
    sizes: dict[str, Any] = {"steps": steps, "batch_size": min(RUNS_IN_A_BATCH, hparams.batch_size)}
    sizes |= {"learning_rate": RATE_FACTOR * hparams.learning_rate, "momentum": min(MOMENTUM, hparams.momentum)}
    sizes["times_per_trajectory"] = hparams.times_per_trajectory and max(TIMES_OF_A_RUN, hparams.times_per_trajectory)
    fit_config = replace(fit_config, hparams=hparams.model_copy(update=sizes))
    architecture, scaling = TrajectorySetup(InMemory(header, runs), fit_config).design()

    key = fingerprint(
        header.origin, folds, repr(fit_config), fit_config.baseline.own_network, trainer_config.precision
    )[:16]
    parts = []
    for fold in np.unique(folds).tolist():
        data, own = InMemory(header, runs[folds != fold]), replace(fit_config, seed=fit_config.seed + 1 + fold)
        work = partial(_train, data, own, architecture, scaling, trainer_config)
        parts.append(Part(folder / f"fold-{key}-{fold}.npz", work))
    workers = min(trainer_config.threads or available_cores(), 1 + len(parts) * steps // (2 * STEPS_FOR_A_PROCESS))
    complete(parts, workers, "Cross-validating" if steps * len(parts) >= STEPS_FOR_A_PROCESS else None)

    models = []
    for part in parts:
        arrays = read_arrays(part.file, "Delete that file and run again.")
        with torch.random.fork_rng(devices=[]):
            model = Model(architecture, scaling, getattr(torch, trainer_config.precision))
        model.network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in model.network.state_dict()})
        models.append(model.eval().requires_grad_(False))
    return models


def _train(
    data: InMemory, fit_config: FitConfig, architecture: Architecture, scaling: Scaling, trainer_config: TrainerConfig
) -> dict[str, Any]:
    keep_freed_memory()
    lesson, hparams = TrajectorySetup(data, fit_config), fit_config.hparams
    steps = hparams.total_steps(lesson.count)
    with torch.random.fork_rng(devices=[]), torch_threads(1), torch.enable_grad():
        for attempt in range(1 + TRIES):
            torch.manual_seed(fit_config.seed)
            objective, batches = lesson.build(
                architecture, scaling.model_dump(), getattr(torch, trainer_config.precision)
            )
            if trainer_config.fused:
                objective.fuse()
            network = objective.model.network
            optimizer = build_optimizer(network, hparams, objective.fused)
            for step in range(steps):
                loss = objective.batch_loss(*batches.draw(step, slice(batches.batch_size)))
                if not loss.isfinite():
                    break
                loss.backward()
                optimizer.param_groups[0]["lr"] = RATE_CUT**attempt * learning_rate(hparams, step, steps)
                optimizer.step()
                for weight in optimizer.param_groups[0]["params"]:
                    weight.grad = None
            weights = network.state_dict()
            if loss.isfinite() and all(weight.isfinite().all() for weight in weights.values()):
                return {name: weight.numpy() for name, weight in weights.items()}
    raise Diverged("the loss of a fold's network is not finite, even at a low rate. Lower hparams.learning_rate.")

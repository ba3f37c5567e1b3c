"""Train the networks of a k-fold cross-validation, each without the runs of one fold."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from data_gen.base.files import make_folder, read_arrays
from data_gen.base.fingerprint import fingerprint
from data_gen.base.locks import locked
from data_gen.base.processes import available_cores, keep_freed_memory
from data_gen.sets.parts import Part, complete
from data_gen.sets.views import InMemory
from lilan.models.estimator import FitContext, weights_of
from lilan.nets.architecture import Architecture
from lilan.nets.driven_model import DrivenModel
from lilan.nets.model import Model, torch_threads
from lilan.saved.file import Weights
from lilan.training.checkpoint_callback import Diverged
from lilan.training.minimise import minimise
from lilan.training.optimizers import build_optimizer, learning_rate
from lilan.training.recovery import RATE_CUT, TRIES
from lilan.training.settings import FitConfig, TrainerConfig
from lilan.training.training_setup import RunSetup
from lilan.transforms.noisy_outputs import with_stopping_runs
from lilan.transforms.training_data import TransformedData

BATCH_RUNS, BATCH_TIMES = 96, 4  # There are few real runs, so a batch takes fewer of them, and more times of each.
RATE_FACTOR, MAX_MOMENTUM = 2, 0.95  # A short training does better at a higher learning rate and a lower momentum.
MIN_STEPS_PER_WORKER = 2000  # A worker must train long enough to repay importing torch.


def train_folds(data: TransformedData, setup: RunSetup, context: FitContext) -> list[Model]:
    """Train one network for each fold, on all cores. Each is stored, so a resumed job or another rank reuses it."""
    config, trainer, folds = _fold_config(setup.config, data), context.trainer, data.folds
    assert folds is not None
    architecture, scaling = replace(setup, config=config).design()
    deciding = (setup.digest, scaling.model_dump(), repr(setup.loss_weights), repr(config), trainer.precision)
    key, parts = fingerprint(*deciding, folds, config.baseline.own_network)[:16], []
    for fold in np.unique(folds).tolist():
        runs = data.runs[folds != fold]
        dataset = InMemory(data.header, with_stopping_runs(runs) if data.noisy else {"train": runs, "val": runs[:1]})
        own = data.setup(replace(config, seed=config.seed + 1 + fold), dataset, setup.loss_weights)
        work = partial(train_network, own, architecture, scaling.model_dump(), trainer, bool(data.noisy))
        parts.append(Part(context.scratch / f"fold-{key}-{fold}.npz", work))
    steps = len(parts) * config.hparams.total_steps(data.count)
    workers = min(trainer.threads or available_cores(), 1 + steps // (2 * MIN_STEPS_PER_WORKER))
    with locked(make_folder(context.scratch, "run_dir=DIR") / ".lock"):
        complete(parts, workers, "Cross-validating" if steps >= MIN_STEPS_PER_WORKER else None)

    models, model_class = [], DrivenModel if data.has_signals else Model
    for part in parts:
        arrays = read_arrays(part.file, "Delete that file and run again.")
        with torch.random.fork_rng(devices=[]):
            model = model_class(architecture, scaling, getattr(torch, trainer.precision))  # type: ignore[arg-type]
        model.network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in model.network.state_dict()})
        models.append(model.eval().requires_grad_(False))
    return models


def _fold_config(config: FitConfig, data: TransformedData) -> FitConfig:
    hparams = config.hparams
    config = config.with_hparams(steps=math.ceil(hparams.fold_share * hparams.total_steps(data.count)))
    if data.has_signals:  # Their batches and rates are already sized for real runs.
        return config
    return config.with_hparams(
        batch_size=min(BATCH_RUNS, hparams.batch_size),
        times_per_trajectory=hparams.times_per_trajectory and max(BATCH_TIMES, hparams.times_per_trajectory),
        learning_rate=RATE_FACTOR * hparams.learning_rate,
        momentum=min(MAX_MOMENTUM, hparams.momentum),
    )


def train_network(
    setup: RunSetup, architecture: Architecture, scaling: dict[str, Any], trainer: TrainerConfig, stops_early: bool
) -> dict[str, Any]:
    """Train a network without Lightning, and return its weights. If it diverges, start again at a lower rate.

    With `stops_early`, these are the weights that had the lowest validation loss, and otherwise the last ones.
    """
    keep_freed_memory()
    hparams = setup.config.hparams
    steps = hparams.total_steps(setup.count)

    def attempt(rate_factor: float) -> dict[str, Any]:
        torch.manual_seed(setup.config.seed)
        objective, batches = setup.build(architecture, scaling, getattr(torch, trainer.precision))
        if trainer.fused:
            objective.fuse()
        validated: list[tuple[float, Weights]] = []

        def validate() -> None:
            with torch.no_grad():
                loss = objective.eval().score(batches.val)[0]
            objective.train()
            validated.append(
                (loss if math.isfinite(loss) else math.inf, weights_of(objective.model.network.state_dict()))
            )

        def batch_loss(step: int) -> torch.Tensor:
            if stops_early and step and step % max(1, steps // hparams.validations) == 0:
                validate()
            return objective.batch_loss(*batches.draw(step, slice(batches.batch_size)))

        minimise(
            batch_loss,
            build_optimizer(objective.model.network, hparams, objective.fused),
            lambda step: rate_factor * learning_rate(hparams, step, steps),
            steps,
        )
        if not stops_early:
            return weights_of(objective.model.network.state_dict())
        validate()
        return min(validated, key=lambda pair: pair[0])[1]

    with torch.random.fork_rng(devices=[]), torch_threads(1), torch.enable_grad():
        for cuts in range(1 + TRIES):
            with suppress(FloatingPointError):
                weights = attempt(RATE_CUT**cuts)
                if all(np.isfinite(array).all() for array in weights.values()):
                    return weights
    raise Diverged("the loss of a fold's network is not finite, even at a low rate. Lower hparams.learning_rate.")

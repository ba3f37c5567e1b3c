"""The interface that every model implements. Jobs and validation know a model only through it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_gen.base.processes import available_cores
from data_gen.sets.dataset import Trajectories
from lilan.saved.file import Weights
from lilan.training.settings import FitConfig, TrainerConfig
from lilan.training.trainer import Training

# The error falls as this power of the number of runs, measured on a battery, cell signalling and nuclear burning.
LEARNING_CURVE_POWER = 0.85
RunTraining = Callable[[Training], None]
SolveAt = Callable[[np.ndarray, np.ndarray], Trajectories]  # It solves rows of inputs at the same times.


@dataclass(frozen=True)
class FitContext:
    """The settings of a fit, and where it keeps what an interrupted job needs: its checkpoint and its folds."""

    config: FitConfig
    trainer: TrainerConfig
    checkpoint: Path
    scratch: Path
    resume: bool
    solve_quickly: SolveAt | None = None  # Only a job whose equation has a compiled solver can afford further solves.


@dataclass(frozen=True)
class FitResult:
    """The outcome of a fit. `history` has a row for each validation, and `weights` belong to its `best` row."""

    weights: Weights
    history: list[dict[str, float]]
    best: dict[str, float]
    steps: int
    seconds: float
    stopped_early: bool = False
    out_of_time: bool = False


class Estimator(ABC):
    """A model of the pipeline, which can be fitted, and can then predict each training run as if it were unseen."""

    model: Any  # `fit` sets this to the torch module that maps physical inputs and times to the model's states.
    training: Training | None = None  # Only a model that takes gradient steps has one.

    def __init__(self, context: FitContext, folds: np.ndarray | None = None) -> None:
        self.context, self.folds = context, folds
        self.fold_models: list[Any] = []  # Under cross-validation, `fit` adds one that has not seen each fold.

    @abstractmethod
    def fit(self, run_training: RunTraining) -> FitResult:
        """Fit the model. One that trains under Lightning hands its Training to `run_training`, which the job gives."""

    def out_of_fold(self, model: Any, rows: np.ndarray, inputs: Tensor, times: Tensor, extrapolates: bool) -> Tensor:
        """Predict these training runs without having seen their folds. `model` holds the final weights.

        If it `extrapolates`, an estimator may shrink the errors to what it expects after fitting all runs.
        """
        return self.by_fold(rows, lambda fold_model, own: fold_model(inputs[own], times[own]))

    def by_fold(self, rows: np.ndarray, predict: Callable[[Any, np.ndarray], Tensor]) -> Tensor:
        """Call `predict` with each fold's model and that fold's places in `rows`, and join the results in order."""
        assert self.folds is not None
        members = {fold: np.flatnonzero(self.folds[rows] == fold) for fold in np.unique(self.folds[rows])}
        answers = torch.cat([predict(self.fold_models[fold], own) for fold, own in members.items()])
        return answers[np.concatenate(list(members.values())).argsort()]

    def describe(self) -> list[str]:
        """Return lines for the log that say how the model is fitted."""
        return []

    @property
    def threads(self) -> int:
        return self.training.threads if self.training else self.context.trainer.threads or available_cores()

    @property
    def learning_curve_factor(self) -> float:
        """The expected error after fitting all runs, as a fraction of the cross-validated error."""
        assert self.folds is not None
        return (1 - 1 / len(np.unique(self.folds))) ** LEARNING_CURVE_POWER

    @property
    def ensemble_factor(self) -> float:
        """The fraction of one fold model's error that is expected of a final model that has learnt from them all."""
        return 1.0


def weights_of(state: dict[str, Tensor]) -> Weights:
    """Copy a network's state to NumPy arrays."""
    return {name: tensor.detach().to("cpu", copy=True).numpy() for name, tensor in state.items()}

"""Neural networks as models of the pipeline: trained on the runs directly, or distilled from a teacher."""

import time
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.views import InMemory
from lilan.models.estimator import Estimator, FitContext, FitResult, RunTraining, weights_of
from lilan.models.folds import train_folds
from lilan.models.teacher import Teacher, is_smooth
from lilan.nets.model import Model
from lilan.training.trainer import Training
from lilan.training.training_setup import TrainingSetup
from lilan.transforms.noisy_outputs import with_stopping_runs
from lilan.transforms.training_data import TransformedData

# The weight penalty has this strength at 32 runs, and falls as this power of their number, as more runs pin it down.
PENALTY, PENALTY_POWER = 1e-2, 1.3
ENSEMBLE_GAIN = 0.25  # The mean of the folds' networks was measured to lack this fraction of the error of one.


class NetworkEstimator(Estimator):
    """A network that Lightning trains on a given setup."""

    def __init__(self, setup: TrainingSetup, context: FitContext, folds: np.ndarray | None = None) -> None:
        super().__init__(context, folds)
        self.setup, self.preparation_seconds = setup, 0.0

    def prepare(self) -> Training:
        """Build the network and its batches, or restore them from the checkpoint, without taking a step."""
        self.training = Training(self.setup, self.context.trainer, self.context.checkpoint, self.context.resume)
        self.model = self.training.model
        return self.training

    def fit(self, run_training: RunTraining) -> FitResult:
        """Train the network, and return the weights that had the lowest validation loss."""
        training = self.prepare()
        run_training(training)
        progress = training.progress
        weights, seconds = weights_of(progress.best_state_dict), self.preparation_seconds + progress.seconds
        stopped = progress.global_step < training.total_steps
        return FitResult(
            weights, progress.history, progress.best, progress.global_step, seconds, stopped, training.out_of_time
        )


class DistilledNetworkEstimator(NetworkEstimator):
    """A network for costly runs, which under cross-validation is distilled from a teacher where one can be built.

    Without a teacher, it is trained on the runs themselves, with a penalty that keeps it smooth between them.
    """

    def __init__(self, data: TransformedData, context: FitContext) -> None:
        super().__init__(data.setup(context.config), context, data.folds)
        self.data = data
        self.teacher: Teacher | None = None

    def prepare(self) -> Training:
        """Train the folds' networks and build the teacher, and then prepare the final network."""
        started = time.monotonic()
        with torch.no_grad():
            self.setup = self._final_setup()
        self.preparation_seconds = time.monotonic() - started
        training = super().prepare()
        # A fold's network gives the student a head start. The other ranks take their weights from the first.
        if self.teacher and self.fold_models and not training.progress.state_dict:
            self.model.network.load_state_dict(self.fold_models[0].network.state_dict())
        return training

    def _final_setup(self) -> TrainingSetup:
        data, gp, context = self.data, self.data.gp, self.context
        config, loss_weights = context.config.for_transformed_data(data.count), data.loss_weights
        if loss_weights and not data.has_signals:
            loss_weights = replace(loss_weights, input_penalties=self._input_penalties())
        penalised = data.setup(config, weights=loss_weights)
        if data.folds is None:
            return penalised

        # A blend of fronts that lie apart is no front, and a neural ODE needs whole runs, not a teacher's samples.
        is_distilled = config.hparams.teacher and not data.has_fronts and config.baseline.network != "node"
        if not (gp and loss_weights and is_distilled):
            self.fold_models = train_folds(data, penalised, context)
            if data.noisy:
                return data.setup(config, InMemory(data.header, with_stopping_runs(data.runs)), loss_weights)
            return penalised
        if is_smooth(gp, data.folds, loss_weights):
            config = config.with_hparams(steps=round(config.hparams.smooth_factor * config.hparams.total_steps(0)))
        else:
            self.fold_models = train_folds(data, penalised, context)
        self.teacher = Teacher(self.fold_models, gp, data.folds, loss_weights)
        # The teacher's samples fill the space between the runs, so the student needs no penalty.
        return data.setup(config, InMemory(data.header, self.teacher.samples(data, config)))

    def _input_penalties(self) -> list[float]:
        """Return each feature's penalty. Features that matter less to the Gaussian process are held down more."""
        data = self.data
        strength = self.context.config.hparams.penalty * PENALTY * (32 / data.count) ** PENALTY_POWER
        if data.gp is None:
            return [strength] * data.scaling.n_features
        gains = data.gp.kernel.gains.numpy()
        return (strength * (np.sqrt(np.mean(gains**2)) / gains).clip(0.2, 5)).tolist()

    def out_of_fold(self, model: Model, rows: np.ndarray, inputs: Tensor, times: Tensor, extrapolates: bool) -> Tensor:
        """Predict each run by the teacher without its fold, plus the student's distance from the whole teacher.

        That distance is taken between the run and its neighbour. At the run itself the teacher is exact, so whatever no
        network can fit there would count twice.
        """
        teacher, data = self.teacher, self.data
        if teacher is None:
            return super().out_of_fold(model, rows, inputs, times, extrapolates)
        beside = torch.from_numpy(data.between_runs[rows])
        distance = model.outputs(model.scale(beside, times)) - teacher.outputs(beside, times)
        outputs = teacher.out_of_fold_outputs(rows, inputs, times)
        if extrapolates:
            outputs = teacher.outputs(inputs, times).lerp(outputs, self.learning_curve_factor * self.ensemble_factor)
        return model.physical((outputs + distance).to(model.dtype), model.scale(inputs, times))

    @property
    def ensemble_factor(self) -> float:
        return 1 - ENSEMBLE_GAIN * float(self.teacher.ensemble_weights.mean()) if self.teacher else 1.0

    def describe(self) -> list[str]:
        if self.teacher is None:
            return []
        weight, count = float(self.teacher.ensemble_weights.mean()), len(self.fold_models)
        ending = f", which follows {count} networks by {weight:.0%}" if count else " alone, since the runs are smooth"
        return [f"teacher: a Gaussian process{ending}"]

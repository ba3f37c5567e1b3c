"""The objective and the training setup for runs under signals."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lilan.nets.architecture import DRIVEN, Architecture
from lilan.nets.driven_model import DrivenModel, Points
from lilan.scaling.spec import Scaling
from lilan.training.fused.recurrence import fuse_recurrence
from lilan.training.signals.data import ScaledRuns, SignalBatch, SignalData, whole_runs
from lilan.training.signals.design import signal_architecture, signal_scaling
from lilan.training.training_setup import RunSetup
from lilan.training.trajectories.losses import Batch, Loss
from lilan.training.trajectories.training_setup import VALIDATION_POINTS, TrajectoryObjective

ANCHOR = 1e-3  # This weight on the outputs' common shift stops its drift, and is too small to affect the fit.


class SignalObjective(TrajectoryObjective):
    """The loss of whole histories. It shares the trajectories' loss on the states at the decoded times."""

    def fuse(self) -> None:
        super().fuse()
        if self.model.architecture.method == DRIVEN:
            fuse_recurrence(self.model.network, self.model.architecture)

    def batch_loss(self, *tensors: Tensor) -> Tensor:
        loss = self.loss_of(*self._outputs(SignalBatch(*tensors)))
        return loss + ANCHOR * self._common_shift() if self.model.states.is_softmax else loss

    def _common_shift(self) -> Tensor:
        """Return the square of the shift that a softmax ignores. Left free, it wanders until the outputs overflow."""
        decoder, spread = self.model.network.decoder, self.model.states.spread
        last = [*decoder.layers[-1].parameters(), *decoder.parameters(recurse=False)]  # It may have a linear path.
        return (torch.cat(last, dim=1) @ spread / len(spread)).square().sum()

    def _outputs(self, runs: SignalBatch) -> tuple[Tensor, Batch]:
        """Return the network's outputs at the decoded times, and the truth at the same points."""
        model, nothing = self.model, runs.invariants[:, :0]
        latent = model.first_latent(runs.drive[:, 0, : model.scaling.n_features])
        everywhere = model.history(latent, runs.drive, runs.steps)
        points = Points(
            *(array.flatten(0, 1).index_select(0, runs.places).unflatten(0, runs.ramp.shape) for array in everywhere)
        )
        truth = Batch(nothing, nothing, runs.invariants, nothing, runs.ramp, runs.states, runs.norms, nothing, nothing)
        return model.outputs_at(points), truth

    def score(self, split: ScaledRuns) -> tuple[float, float]:  # type: ignore[override]
        (count, n_times), loss, error = split.ramp.shape, 0.0, 0.0
        for rows in np.array_split(np.arange(count), min(count, 1 + count * n_times // VALIDATION_POINTS)):
            outputs, truth = self._outputs(SignalBatch(*(part.to(self.device) for part in whole_runs(split, rows))))
            predicted = self.model.states_of(outputs, truth.scaled)
            loss += float(self.loss(predicted, truth)) * len(rows)
            present = torch.arange(n_times) < torch.from_numpy(split.lengths[rows, None])
            error += float(self._relative_error(predicted, truth).cpu()[present].sum())
        return loss / count, error / int(split.lengths.sum())


class SignalSetup(RunSetup):
    """The problem of training a network whose latent state follows signals."""

    def design(self) -> tuple[Architecture, Scaling]:
        scaling = self.scaling or signal_scaling(self.selection, self.config.scaling)
        return signal_architecture(scaling, self.config, self.selection.sample), scaling

    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[SignalObjective, SignalData]:
        model, loss = self._model_and_loss(architecture, scaling, dtype)
        return SignalObjective(model, loss, by_patch=False), SignalData(self.selection, model, loss, self.config.seed)

    def _model_and_loss(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[DrivenModel, Loss]:
        model, sample = DrivenModel(architecture, Scaling(**scaling), dtype), self.selection.sample
        reduced = model.states.reduce(torch.from_numpy(sample.states[sample.present])).to(dtype)
        return model, Loss(model, self.config.hparams, reduced, is_field=False, loss_weights=self.loss_weights)

"""The objective and the training setup for trajectories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lilan.nets.architecture import Architecture
from lilan.nets.model import Model
from lilan.scaling.error_measure import relative_errors
from lilan.scaling.spec import Scaling
from lilan.training.fused.library import suits
from lilan.training.fused.loss import FusedLoss
from lilan.training.objective import Objective
from lilan.training.training_setup import RunSetup
from lilan.training.trajectories.data import Split, TrajectoryData
from lilan.training.trajectories.design import design, fit_initial_state, symmetry_uses
from lilan.training.trajectories.losses import Batch, InputPenalty, Loss, clock_loss, front_time_loss

VALIDATION_POINTS = 8192  # Validation evaluates this many points at once, which bounds its memory.


class TrajectoryObjective(Objective):
    """The loss of trajectories: on the states, on the front's clock if there is one, and the input penalty."""

    def __init__(self, model: Model, loss: Loss, by_patch: bool, penalties: Sequence[float] = ()) -> None:
        super().__init__(model)
        self.penalty = InputPenalty(model.network, penalties) if any(penalties) else None
        self.loss, self.by_patch = loss, by_patch
        self.fused_loss: FusedLoss | None = None

    def fuse(self) -> None:
        super().fuse()
        self.fused_loss = FusedLoss.of(self.model, self.loss)

    def batch_loss(self, *tensors: Tensor) -> Tensor:
        batch = Batch(*tensors)
        loss = self.loss_of(self.model.outputs(batch.scaled, self.by_patch), batch)
        if self.penalty:
            loss = loss + self.penalty()
        return self._with_clock(loss, batch)

    def loss_of(self, outputs: Tensor, batch: Batch) -> Tensor:
        if self.fused_loss and suits(outputs):
            return self.fused_loss(outputs, batch)
        return self.loss(self.model.states_of(outputs, batch.scaled), batch)

    def _with_clock(self, loss: Tensor, batch: Batch) -> Tensor:
        """Add the loss of the front's clock, which is learnt apart while the states see their true arc lengths."""
        if batch.marks.shape[1] == 0:
            return loss
        features, pin = batch.features[:, 0], None
        if self.model.architecture.front_time_width:
            pin = batch.marks[:, (batch.marks.shape[1] - 1) // 2, None]
            loss = loss + front_time_loss(self.model.front_fraction(features), pin).to(loss.dtype)
        return loss + clock_loss(self.model.marks(features, pin), batch.marks).to(loss.dtype)

    def score(self, split: Split) -> tuple[float, float]:
        """Return a split's loss, and its mean relative error with the network's own clock."""
        model, loss, error = self.model, 0.0, 0.0
        size = max(1, VALIDATION_POINTS // split.times.shape[1])
        for start in range(0, len(split), size):
            rows = slice(start, start + size)
            batch = Batch(*(part.to(self.device) for part in split.batch(rows)))
            predicted = model.states_of(model.outputs(batch.scaled), batch.scaled)
            loss += float(self._with_clock(self.loss(predicted, batch), batch)) * len(predicted)
            if model.architecture.front_marks:
                given = (torch.tensor(array[rows], device=self.device) for array in (split.inputs, split.times))
                by_own_clock = model.scale(*given)
                predicted = model.states_of(model.outputs(by_own_clock), by_own_clock)
            present = torch.arange(batch.times.shape[1]) < torch.from_numpy(split.lengths[rows, None])
            error += float(self._relative_error(predicted, batch).cpu()[present].sum())
        return loss / len(split), error / int(split.lengths.sum())

    def _relative_error(self, predicted: Tensor, batch: Batch) -> Tensor:
        """Return the relative error of the physical states, which differs from the loss's where some are roots."""
        scaler = self.model.states
        if not scaler.has_power:
            return self.loss.relative_error(predicted, batch)
        found, truth = (scaler.physical(states).cpu().numpy() for states in (predicted, batch.states))
        return torch.from_numpy(np.where(truth.any(axis=2), relative_errors(found, truth), 0))


class TrajectorySetup(RunSetup):
    """The problem of training a network that maps inputs and a time to the states."""

    def design(self) -> tuple[Architecture, Scaling]:
        return design(self.selection, self.config, self.scaling, self.has_fronts)

    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[TrajectoryObjective, TrajectoryData]:
        """Build the model, its loss and its batches, and fit a neural ODE's initial state."""
        config, sample, grid = self.config, self.selection.sample, self.selection.header.grid
        model = Model(architecture, Scaling(**scaling), dtype)
        reduced = model.states.reduce(torch.from_numpy(sample.states[sample.present])).to(dtype)
        loss = Loss(model, config.hparams, reduced, grid is not None, self.loss_weights)
        uses = symmetry_uses(config.symmetry, grid, config.baseline)
        data = TrajectoryData(self.selection, model, loss, uses, config.seed)
        train = data.train
        fit_initial_state(model, *map(torch.from_numpy, (train.inputs, train.times[:, :2], train.parts.states[:, :2])))
        penalties = self.loss_weights.input_penalties if self.loss_weights else ()
        return TrajectoryObjective(model, loss, data.by_patch, penalties), data

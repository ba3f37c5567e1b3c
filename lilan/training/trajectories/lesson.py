"""The module that learns trajectories, and how it is set up."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_gen.dataset import DataSet
from lilan.nets.architecture import Architecture
from lilan.nets.model import Model
from lilan.scaling.spec import Scaling
from lilan.training.lesson import Lesson
from lilan.training.module import SurrogateModule
from lilan.training.settings import Hparams, Recipe
from lilan.training.trajectories.data import Split, TrajectoryData
from lilan.training.trajectories.design import design, fit_initial_state, symmetry_uses
from lilan.training.trajectories.losses import Batch, Loss, clock_loss
from lilan.training.trajectories.selection import Selection

VALIDATION_POINTS = 8192  # evaluated at once


class TrajectoryModule(SurrogateModule):
    def __init__(self, model: Model, loss: Loss, hparams: Hparams, by_patch: bool) -> None:
        super().__init__(model, hparams)
        self.loss, self.by_patch = loss, by_patch

    def _batch_loss(self, *tensors: Tensor) -> Tensor:
        batch = Batch(*tensors)
        return self._loss(self.model.reduced(batch.inputs, batch.times, self.by_patch, batch.shares), batch)

    def _loss(self, predicted: Tensor, batch: Batch) -> Tensor:
        """With a front's clock, the states are learnt at their true shares of the arc, and the clock apart."""
        if batch.marks is None:
            return self.loss(predicted, batch)
        found = self.model.marks(self.model.features(batch.inputs)[0][:, 0])
        return self.loss(predicted, batch) + clock_loss(found, batch.marks).to(predicted.dtype)

    @torch.no_grad()
    def score(self, split: Split) -> tuple[float, float]:
        self.model.eval()
        loss = error = 0.0
        size = max(1, VALIDATION_POINTS // split.times.shape[1])
        for start in range(0, len(split), size):
            rows = slice(start, start + size)
            batch = Batch(*(part.to(self.device) for part in split.batch(rows) if part is not None))
            predicted = self.model.reduced(batch.inputs, batch.times, shares=batch.shares)
            loss += float(self._loss(predicted, batch)) * len(predicted)
            if batch.shares is not None:
                predicted = self.model.reduced(batch.inputs, batch.times)
            present = torch.arange(batch.times.shape[1]) < torch.from_numpy(split.lengths[rows, None])
            error += float(self.loss.relative_error(predicted, batch).cpu()[present].sum())
        self.model.train()
        return loss / len(split), error / int(split.lengths.sum())


class TrajectoryLesson(Lesson):
    def __init__(self, dataset: DataSet, recipe: Recipe) -> None:
        self.recipe, self.grid = recipe, dataset.header.grid
        self.selection = Selection(dataset, recipe.hparams, recipe.holds_back)
        content = np.nan_to_num(self.selection.sample.states).tobytes() + str(dataset.shapes).encode()
        self.digest, self.count = hashlib.sha256(content).hexdigest(), len(self.selection.rows["train"])

    def design(self) -> tuple[Architecture, Scaling]:
        return design(self.selection, self.recipe)

    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[TrajectoryModule, TrajectoryData]:
        recipe, sample = self.recipe, self.selection.sample
        model = Model(architecture, Scaling(**scaling), dtype)
        reduced = model.states.reduce(torch.from_numpy(sample.states[sample.present])).to(dtype)
        loss = Loss(model.states, recipe.hparams, reduced, is_field=self.grid is not None)
        uses = symmetry_uses(recipe.symmetry, self.grid, recipe.baseline)
        data = TrajectoryData(self.selection, model, loss, uses, recipe.seed)
        train = data.train.batch(slice(None))
        fit_initial_state(model, train.inputs, train.times[:, :2], train.states[:, :2])
        return TrajectoryModule(model, loss, recipe.hparams, data.by_patch), data

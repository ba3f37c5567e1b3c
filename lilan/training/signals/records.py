"""The batches, the objective and the training setup for measured records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.records import SHORT_RECORD
from lilan.nets.architecture import DRIVEN, Architecture
from lilan.nets.driven_model import DrivenModel
from lilan.scaling.spec import Scaling
from lilan.training.signals.data import ScaledRuns, SignalBatch, SignalData, batch_of, whole_runs
from lilan.training.signals.design import signal_architecture, signal_scaling
from lilan.training.signals.training_setup import SignalObjective, SignalSetup
from lilan.training.signals.windows import Windows
from lilan.training.trajectories.losses import Batch, Loss
from lilan.training.trajectories.selection import Selection
from lilan.training.trajectories.training_setup import VALIDATION_POINTS

# This over a short record's samples penalises the squares of the perceptrons' weights, but not those of the linear
# paths. It was chosen by cross-validation on blocks of the cascaded tanks' training record.
PENALTY = 0.1
SLOWEST = 0.01  # If a system does not forget, its slowest mode starts at this rate over the record's duration.


class RecordBatches(SignalData):
    """Batches of random windows of the `spans` of a record. Each is decoded at some of the times that it scores."""

    def __init__(
        self, selection: Selection, model: DrivenModel, loss: Loss, seed: int, windows: Windows, spans: np.ndarray
    ) -> None:
        super().__init__(selection, model, loss, seed)
        self.windows, self.spans = windows, spans
        self.length = selection.data.shapes["train"][1] - windows.burn_in

    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        rng = np.random.default_rng([self.seed, 0, step])
        windows = self.windows.random(self.spans, self.batch_size, self.length, rng)
        keys = rng.random(windows.times.shape) + np.isnan(windows.states).all(axis=2)
        columns = np.sort(keys.argsort(axis=1)[part, : min(self.n_times or self.length, self.length)])
        runs = self._load([windows[part]])
        sources = np.broadcast_to(np.arange(runs.drive.shape[1]), runs.ramp.shape)
        return batch_of(runs, np.arange(len(columns)), runs.drive, runs.steps, columns, sources)


class RecordObjective(SignalObjective):
    """The loss of windows, to which a state that is NaN adds nothing."""

    weight_penalty = 0.0

    def batch_loss(self, *tensors: Tensor) -> Tensor:
        loss = super().batch_loss(*tensors)
        if not self.weight_penalty:
            return loss
        weights = [one.flatten() for name, one in self.model.network.named_parameters() if "weight" in name]
        return loss + self.weight_penalty * torch.cat(weights).square().sum()

    def loss_of(self, outputs: Tensor, batch: Batch) -> Tensor:
        predicted = self.model.states_of(outputs, batch.scaled)
        return self.loss(predicted, self._completed(batch, predicted))

    def _completed(self, batch: Batch, predicted: Tensor) -> Batch:
        states = torch.where(batch.states.isnan(), predicted.detach(), batch.states)
        return batch._replace(states=states, norms=self.loss.norms(states))

    def score(self, split: ScaledRuns) -> tuple[float, float]:  # type: ignore[override]
        """Return the loss and the mean relative error of the times that have a measurement."""
        (count, n_times), parts = split.ramp.shape, []
        for rows in np.array_split(np.arange(count), min(count, 1 + count * n_times // VALIDATION_POINTS)):
            outputs, truth = self._outputs(SignalBatch(*(part.to(self.device) for part in whole_runs(split, rows))))
            is_scored = ~truth.states.isnan().all(dim=2)
            parts.append((self.model.states_of(outputs, truth.scaled)[is_scored], truth.states[is_scored]))
        predicted, states = (torch.cat(own)[None] for own in zip(*parts, strict=True))
        truth = self._completed(truth._replace(states=states), predicted)
        return float(self.loss(predicted, truth)), float(self._relative_error(predicted, truth).mean())


@dataclass
class RecordSetup(SignalSetup):
    """The problem of training a network on windows of the given `splits` of a record."""

    windows: Windows = field(kw_only=True)
    splits: Sequence[str] = field(kw_only=True)

    def design(self) -> tuple[Architecture, Scaling]:
        """Scale linearly unless the user chose otherwise, since a sensor's noise does not shrink with its reading."""
        choices, header = self.config.scaling, self.selection.header
        linear = {
            key: dict.fromkeys(names, "linear") | (given if isinstance(given, dict) else {})
            for key, names in (("states", header.state_names), ("inputs", header.signal_names))
            if (given := getattr(choices, key)) == "auto" or isinstance(given, dict)
        }
        totals = "none" if choices.totals == "auto" else choices.totals
        scaling = signal_scaling(self.selection, choices.model_copy(update=linear | {"totals": totals}))
        settling = float(header.times[self.windows.burn_in])
        states = [scale.model_copy(update={"from_zero": False, "order": 0}) for scale in scaling.states]
        driven = scaling.driven.model_copy(update={"burn_in": settling})
        scaling = scaling.model_copy(update={"states": states, "of_signals": driven})
        config = self.config
        if self.windows.memory is None and config.hparams.linear_paths == "auto":
            config = config.with_hparams(linear_paths=True)  # An integral would also add up a perceptron's errors.
        size = signal_architecture(scaling, config, self.selection.sample)
        if self.windows.memory is None and size.method == DRIVEN:
            slowest = math.log(SLOWEST * driven.duration / self.windows.times.max())
            size = size.model_copy(update={"log_rates": (slowest, size.log_rates[1])})
        return size, scaling

    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[RecordObjective, RecordBatches]:
        """Build the model and its batches. A short record's loss has a penalty on the weights."""
        model, loss = self._model_and_loss(architecture, scaling, dtype)
        spans = self.windows.spans(self.splits)
        batches = RecordBatches(self.selection, model, loss, self.config.seed, self.windows, spans)
        objective = RecordObjective(model, loss, by_patch=False)
        if (samples := len(self.windows.times)) < SHORT_RECORD:
            objective.weight_penalty = PENALTY / samples
        return objective, batches

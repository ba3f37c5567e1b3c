"""The objective that learns steps, its data, and how they are set up."""

import hashlib
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from data_gen.base.errors import InputError
from data_gen.sets.dataset import DataSet, Trajectories
from data_gen.steps.law import StepLaw, Steps
from lilan.nets.architecture import Architecture
from lilan.saved.file import BaseMetadata, Weights, network_weights, read_surrogate
from lilan.scaling.error_measure import FLOOR
from lilan.steppers.nets.model import Start, StepModel, StepRules
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import StepScaling
from lilan.steppers.training.design import choose_step_scaling, with_range_of
from lilan.training.batches import Batches
from lilan.training.objective import Objective
from lilan.training.settings import FitConfig
from lilan.training.sizes import design_architecture
from lilan.training.training_setup import TrainingSetup

BLOCK = 4096  # cells whose rates are taken at once
VALIDATION_STEPS = 4000
ACTIVITY = 1e-2  # of all that changes in a cell: a species that changes less need be no more accurate than this
STILL = 1e-6  # of a species: a smaller change is lost in float32


class Examples(NamedTuple):
    """The loss is the mean of |the sum over terms of outputs * scales - target|."""

    features: Tensor
    times: Tensor
    scales: Tensor
    target: Tensor


class Validation(NamedTuple):
    steps: Steps
    start: Start
    examples: Examples


def examples(model: StepModel, steps: Steps) -> tuple[Start, Examples]:
    rules, amounts = model.rules, model.scaling.law.amounts
    cells, dt = rules.clipped(torch.from_numpy(steps.cells)), torch.from_numpy(steps.dt)
    start = rules.start(cells, dt)
    change = torch.from_numpy(steps.after[:, amounts]) - cells[:, amounts]
    if rules.estimate:
        tolerated = _tolerated(rules, cells[:, amounts], change, start.estimate)
        scales, target = start.scales / tolerated[:, None], (change - start.estimate) / tolerated
        scales, target = scales[:, :, rules.changed], target[:, rules.changed]
        scales = torch.where(scales.abs() < 1e-12, 0, scales)  # denormal numbers would slow every step
    else:
        target = (change / start.scales[:, 0])[:, rules.changed].asinh()
        scales = rules.spread.expand(len(cells), 1, -1)
    parts = (rules.features(start.raw), rules.times(dt), scales, target)
    return start, Examples(*(part.to(model.dtype).contiguous() for part in parts))


def _tolerated(rules: StepRules, amounts: Tensor, change: Tensor, estimate: Tensor) -> Tensor:
    """What each species' error is measured against. Errors of the change add up in a long run, however small it is."""
    # It is about the smaller of two sizes: the species' own change, with a floor that grows with the cell's activity,
    # and its amount afterwards. `moved` and `present` are in moles.
    weights = rules.weights.T
    moved = (change.abs() + estimate.abs()) / weights
    present = amounts / weights + moved
    activity = ACTIVITY * moved.sum(dim=1, keepdim=True)
    of_change = weights * (moved + activity * present / (activity + present + 1e-300) + STILL * present + 1e-17)
    of_state = amounts + change + FLOOR * rules.size[rules.law.amounts]
    return 1 / (1 / of_change + 1 / of_state)


class StepData(Batches):
    def __init__(self, model: StepModel, train: Steps, val: Steps, batch_size: int, seed: int) -> None:
        super().__init__(len(train), batch_size, seed)
        self.model, self.steps = model, train
        self.train = self._prepared(train)
        self.val = Validation(val, *examples(model, val))

    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        rows = torch.from_numpy(self._rows(step)[part])
        return tuple(tensor.index_select(0, rows) for tensor in self.train)

    def held_out(self, dataset: DataSet) -> Validation:
        steps = Steps.stored_as(dataset.read("test"))
        return Validation(steps, *examples(self.model, steps))

    def _append(self, examples: Trajectories) -> int:
        more = self._prepared(Steps.stored_as(examples))
        self.train = Examples(*map(torch.cat, zip(self.train, more, strict=True)))
        return len(self.train.times)

    def _prepared(self, steps: Steps) -> Examples:
        blocks = [examples(self.model, steps[first : first + BLOCK])[1] for first in range(0, len(steps), BLOCK)]
        return Examples(*map(torch.cat, zip(*blocks, strict=True)))


class StepObjective(Objective):
    def batch_loss(self, *tensors: Tensor) -> Tensor:
        batch = Examples(*tensors)
        return _loss(self.model.network(batch.features, batch.times), batch)

    def score(self, split: Validation) -> tuple[float, float]:
        rules, batch = self.model.rules, Examples(*(part.to(self.device) for part in split.examples))
        outputs = self.model.network(batch.features, batch.times)
        cells = rules.clipped(torch.from_numpy(split.steps.cells))
        after = rules.finish(cells, rules.change(split.start, outputs[:, 0].cpu()))[0]
        truth = torch.from_numpy(split.steps.after)
        errors = (after - truth).abs() / (truth.abs() + FLOOR * rules.size[: truth.shape[1]])
        return float(_loss(outputs, batch)), float(errors.amax(dim=1).mean())


def _loss(outputs: Tensor, batch: Examples) -> Tensor:
    return ((outputs.reshape(batch.scales.shape) * batch.scales).sum(dim=1) - batch.target).abs().mean()


class StepSetup(TrainingSetup):
    def __init__(self, dataset: DataSet, config: FitConfig) -> None:
        self.law = StepLaw(**(dataset.header.step or {}))
        wanted = config.hparams.trajectories
        if (wanted or 0) > dataset.count("train"):
            raise InputError(
                f"hparams.trajectories={wanted} is more than the {dataset.count('train')} steps. Lower it."
            )
        self.train = Steps.stored_as(dataset.read("train", slice(wanted)))
        self.val = Steps.stored_as(dataset.read("val", slice(VALIDATION_STEPS)))
        super().__init__(dataset, config, hashlib.sha256(self.train.after.tobytes()).hexdigest())

    @property
    def count(self) -> int:
        return len(self.train)

    def design(self) -> tuple[Architecture, StepScaling]:
        config = self.config
        if config.start:
            earlier = self._earlier(config.start)[0]
            return earlier.architecture, with_range_of(earlier.scaling, self.train)
        scaling = choose_step_scaling(self.law, self.train, config.substeps if self.law.gas else 0)
        sizes = (scaling.n_features, scaling.n_outputs, self.law.n_states)
        return design_architecture(*sizes, config.hparams, config.variant, config.baseline), scaling

    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[StepObjective, StepData]:
        model, hparams = StepModel(architecture, StepScaling(**scaling), dtype), self.config.hparams
        if self.config.start and self.config.start.exists():  # a resumed run has its own weights by now
            weights = network_weights(self._earlier(self.config.start)[1])
            model.network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return StepObjective(model), StepData(model, self.train, self.val, hparams.batch_size, self.config.seed)

    def _earlier(self, path: Path) -> tuple[StepMetadata, Weights]:
        refusal = InputError(f"step.start={path} is no stepper of this equation and this step.dt. Name one that is.")
        if read_surrogate(path, BaseMetadata)[0].task != "step":
            raise refusal
        metadata, weights = read_surrogate(path, StepMetadata)
        if metadata.scaling.law != self.law:
            raise refusal
        return metadata, weights

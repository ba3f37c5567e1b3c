"""Trajectories in memory, and batches of their times, augmented by the problem's symmetries."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import DataSet, Trajectories
from lilan.nets.model import Model
from lilan.scaling.fronts import along_arcs
from lilan.training.batches import Batches
from lilan.training.trajectories.augmentation import Augmentation
from lilan.training.trajectories.design import SymmetryUse
from lilan.training.trajectories.losses import Batch, Loss
from lilan.training.trajectories.selection import Selection

OF_POINTS = ("times", "ramp", "states", "norms")  # These parts of a batch have a value at each time.


@dataclass(frozen=True)
class Split:
    """Trajectories, scaled once. Short ones repeat their last time and state."""

    inputs: np.ndarray
    times: np.ndarray
    lengths: np.ndarray
    parts: Any  # It is a `Batch` of arrays that holds every time.

    def __len__(self) -> int:
        return len(self.inputs)

    def batch(self, rows: slice) -> Batch:
        return Batch(*(torch.from_numpy(array[rows]) for array in self.parts))

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.inputs, self.times, self.lengths, *self.parts]

    @classmethod
    def of(cls, arrays: Sequence[Any]) -> "Split":
        return cls(arrays[0], arrays[1], arrays[2], Batch(*arrays[3:]))


class TrajectoryData(Batches):
    """The batches of training on trajectories. Each holds some trajectories at randomly drawn times."""

    def __init__(self, selection: Selection, model: Model, loss: Loss, uses: SymmetryUse, seed: int) -> None:
        self._epoch_rows = selection.epoch_rows
        super().__init__(len(self._epoch_rows), selection.hparams.batch_size, seed)
        self.selection, self.uses, self.by_patch = selection, uses, uses.shift == "patches"
        self.is_augmented = uses != SymmetryUse(patch=uses.patch)
        self.model, self.loss = copy.deepcopy((model, loss))  # Their scaling is needed on the CPU.
        self.train = self._load(selection.blocks("train"), len(selection.rows["train"]), self.by_patch)
        self.val = self._load(selection.blocks("val"), len(selection.rows["val"]), first_patch=False)
        self.n_times = selection.hparams.times_per_trajectory
        self._modes = np.empty(0)  # These are the Fourier coefficients of the training fields.
        if self.n_times is None and not self.by_patch:  # A second copy of a whole trajectory would add nothing.
            self.batch_size = min(self.batch_size, len(self.train))

    def _load(self, blocks: Iterable[Trajectories], count: int, first_patch: bool) -> Split:
        """Scale `count` trajectories into preallocated arrays, since joining blocks would double the memory."""
        model, size, done, arrays = self.model, self.model.architecture, 0, list[np.ndarray]()
        for block in blocks:
            lengths, times = block.present.sum(axis=1), block.filled_times
            columns = np.minimum(np.arange(block.times.shape[1]), lengths[:, None] - 1)
            filled = block.states if block.present.all() else block.states[np.arange(len(block))[:, None], columns]
            states = model.states.reduce(torch.from_numpy(filled)).to(model.dtype)
            arc_fractions = marks = np.empty((len(block), 0))
            if size.front_marks:
                arc_fractions, marks = along_arcs(
                    block, model.scaling, self.selection.sizes, size.front_marks, size.front_peaks
                )
                first, last = model.scaling.time.span
                marks = (marks - first) / (last - first)
            inputs, fractions = torch.from_numpy(block.inputs), torch.tensor(arc_fractions)
            scaled = model.scale(inputs, torch.from_numpy(times), first_patch, fractions)
            gains = self.loss.gains(states) if size.front_peaks else states[:, 0, :0]
            tensors = (*scaled, states, self.loss.norms(states), gains)
            parts = (block.inputs, times, lengths, *(tensor.numpy() for tensor in tensors), marks)
            arrays = arrays or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
            for array, part in zip(arrays, parts, strict=True):
                array[done : done + len(block)] = part
            done += len(block)
        return Split.of(arrays)

    def held_out(self, dataset: DataSet) -> Split:
        return self._load(map(self.selection.thinned, dataset.blocks("test")), dataset.count("test"), first_patch=False)

    def _append(self, examples: Trajectories) -> int:
        more = self._load([self.selection.thinned(examples)], len(examples), self.by_patch)
        self._epoch_rows = np.append(self._epoch_rows, len(self.train) + np.arange(len(more)))
        self.train = Split.of([np.concatenate(pair) for pair in zip(self.train.arrays, more.arrays, strict=True)])
        return len(self._epoch_rows)

    def tables(self) -> list[tuple[np.ndarray, int]]:
        if self.is_augmented:  # a symmetry augmentation each batch
            return []
        return [
            (array.reshape(-1, *array.shape[2:]), 1) if name in OF_POINTS else (array, 0)
            for name, array in self.train.parts._asdict().items()
        ]

    def indices(self, step: int, part: slice) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, self._places(step, part, np.random.default_rng([self.seed, 0, step]))))

    def _places(self, step: int, part: slice, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return a batch's trajectories (batch,), and its points (batch, time) among those of all trajectories."""
        rows, length = self._epoch_rows[self._rows(step)[part]], self.train.times.shape[1]
        if self.n_times is None:
            columns = np.arange(length)[None]
        else:
            columns = (rng.random((self.batch_size, self.n_times))[part] * self.train.lengths[rows, None]).astype(int)
        return rows, rows[:, None] * length + columns

    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Draw trajectories and times, and transform them at random by the problem's symmetries."""
        data, size, rng = self.train.parts, self.batch_size, np.random.default_rng([self.seed, 0, step])
        rows, points = self._places(step, part, rng)
        every_state = data.states.reshape(-1, data.states.shape[2])
        if not self.is_augmented:
            features, angles = (torch.from_numpy(array.take(rows, axis=0)) for array in (data.features, data.angles))
            states = every_state.take(points, axis=0)
        else:
            augmentation = Augmentation.drawn(self.uses, every_state.shape[1] - 1, rng.random((3, size))[:, part])
            features, angles = self._augmented_features(augmentation, rows)
            states = augmentation.of_states(every_state, points, self.uses.patch if self.by_patch else None)
        return Batch(
            features=features,
            angles=angles,
            invariants=torch.from_numpy(data.invariants.take(rows, axis=0)),
            times=torch.from_numpy(data.times.take(points)),
            ramp=torch.from_numpy(data.ramp.take(points)),
            states=torch.from_numpy(states),
            norms=torch.from_numpy(data.norms.take(points)),
            gains=torch.from_numpy(data.gains.take(rows, axis=0)),
            marks=torch.from_numpy(data.marks.take(rows, axis=0)),
        )

    def _augmented_features(self, augmentation: Augmentation, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        inputs, frames = self.train.inputs, self.model.frames
        if frames is None:
            return self.model.features(torch.from_numpy(augmentation.of_inputs(inputs[rows])), self.by_patch)
        if len(self._modes) != len(inputs):
            self._modes = frames.coefficients(torch.from_numpy(inputs)).numpy()
        modes = augmentation.of_modes(self._modes.take(rows, axis=0), frames.modes.numpy().astype(int))
        parameters = inputs[rows, : self.model.scaling.n_parameters]
        return self.model.features(torch.from_numpy(parameters), self.by_patch, torch.from_numpy(modes))

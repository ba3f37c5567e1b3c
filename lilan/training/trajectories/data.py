"""Trajectories in memory, and batches of their times, moved by the problem's symmetries."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from data_gen.dataset import Trajectories
from lilan.nets.model import Model
from lilan.scaling.fronts import along_arcs
from lilan.training.batches import Batches
from lilan.training.trajectories.design import Uses
from lilan.training.trajectories.losses import Batch, Loss
from lilan.training.trajectories.selection import Selection


@dataclass(frozen=True)
class Split:
    """Trajectories with reduced states. Short ones repeat their last time and state."""

    inputs: np.ndarray
    times: np.ndarray
    states: np.ndarray
    norms: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray  # these two are empty without a front's clock
    marks: np.ndarray

    def __len__(self) -> int:
        return len(self.inputs)

    def batch(self, rows: slice) -> Batch:
        arrays = (self.inputs, self.times, self.states, self.norms, *(self.shares, self.marks) * (self.marks.size > 0))
        return Batch(*(torch.from_numpy(array[rows]) for array in arrays))


def load_split(blocks: Iterable[Trajectories], count: int, model: Model, loss: Loss, sizes: np.ndarray) -> Split:
    done = 0
    whole: list[np.ndarray] = []
    for block in blocks:
        lengths = block.present.sum(axis=1)
        columns = np.minimum(np.arange(block.times.shape[1]), lengths[:, None] - 1)
        filled = block.states if block.present.all() else block.states[np.arange(len(block))[:, None], columns]
        states = model.states.reduce(torch.from_numpy(filled)).to(model.dtype)
        parts = (
            block.inputs,
            block.filled_times,
            states.numpy(),
            loss.norms(states).numpy(),
            lengths,
            *_arcs(block, model, sizes),
        )
        whole = whole or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        for array, part in zip(whole, parts, strict=True):
            array[done : done + len(block)] = part
        done += len(block)
    return Split(*whole)


def _arcs(block: Trajectories, model: Model, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not model.architecture.knots:
        return np.empty((len(block), 0)), np.empty((len(block), 0))
    shares, marks = along_arcs(block, model.scaling.time, sizes, model.architecture.knots)
    first, last = model.scaling.time.span
    return shares, (marks - first) / (last - first)


class TrajectoryData(Batches):
    def __init__(self, selection: Selection, model: Model, loss: Loss, uses: Uses, seed: int) -> None:
        super().__init__(len(selection.rows["train"]), selection.hparams.batch_size, seed)
        self.selection, self.model, self.loss, self.uses = selection, model, loss, uses
        self.sizes = selection.sizes if model.architecture.knots else np.empty(0)
        self.train, self.val = (
            load_split(selection.blocks(split), len(selection.rows[split]), model, loss, self.sizes)
            for split in ("train", "val")
        )
        self.points = model.scaling.field.points if model.scaling.field else 0
        self.by_patch = uses.shift == "patches"
        self.n_times = selection.hparams.times_per_trajectory
        if self.n_times is None and not self.by_patch:  # whole trajectories: a second copy would add nothing
            self.batch_size = min(self.batch_size, len(self.train))

    def _append(self, examples: Trajectories) -> int:
        more = load_split([self.selection.thinned(examples)], len(examples), self.model, self.loss, self.sizes)
        self.train = Split(*map(np.concatenate, zip(vars(self.train).values(), vars(more).values(), strict=True)))
        return len(self.train)

    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        data, size = self.train, self.batch_size
        rng = np.random.default_rng([self.seed, 0, step])
        rows = self._rows(step)[part]
        if self.n_times is None:
            columns = np.arange(data.times.shape[1])[None]
        else:
            columns = (rng.random((size, self.n_times))[part] * data.lengths[rows, None]).astype(int)
        at = (rows[:, None], columns)
        inputs = data.inputs[rows]
        if self.uses == Uses(patch=self.uses.patch):
            states = data.states[at]
        else:
            shift, mirror, sign = rng.random((3, size, 1))[:, part]
            moved = np.arange(self.points + 1) * np.where(self.uses.mirror & (mirror < 0.5), -1, 1)
            if self.uses.shift in ("augment", "patches"):
                moved = moved + (shift * self.points).astype(int)
            moved %= self.points
            signs = np.where(self.uses.sign & (sign < 0.5), -1, 1).astype(data.states.dtype)
            field = inputs[:, -self.points - 1 :]
            field[:] = np.take_along_axis(field, moved, axis=1) * signs
            wanted = moved[:, None, : min(self.uses.patch, self.points) if self.by_patch else None]
            starts = np.ravel_multi_index(at, data.times.shape)[..., None] * data.states.shape[2]
            states = data.states.take(starts + wanted) * signs[..., None]
        along = (data.shares[at], data.marks[rows]) if data.marks.size else ()
        return tuple(map(torch.from_numpy, (inputs, data.times[at], states, data.norms[at], *along)))

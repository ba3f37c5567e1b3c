"""Batches, indexed from tensors in memory. A batch is a function of the seed and the step alone."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from lilan.nets.model import Model
from lilan.training.design import Uses
from lilan.training.losses import Batch, Loss
from lilan.training.selection import Selection


@dataclass(frozen=True)
class Split:
    """Trajectories with reduced states. Short ones repeat their last time and state."""

    inputs: np.ndarray
    times: np.ndarray
    states: np.ndarray
    norms: np.ndarray
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.inputs)

    def batch(self, rows: slice) -> Batch:
        inputs, times, states, norms = (
            torch.from_numpy(a[rows]) for a in (self.inputs, self.times, self.states, self.norms)
        )
        return Batch(inputs, times, states, norms)


def load_split(selection: Selection, split: str, model: Model, loss: Loss) -> Split:
    count, done = len(selection.rows[split]), 0
    whole: list[np.ndarray] = []
    for block in selection.blocks(split):
        lengths = block.present.sum(axis=1)
        columns = np.minimum(np.arange(block.times.shape[1]), lengths[:, None] - 1)
        filled = block.states if block.present.all() else block.states[np.arange(len(block))[:, None], columns]
        states = (torch.from_numpy(filled) / model.states.unit).to(model.dtype)
        parts = (block.inputs, block.filled_times, states.numpy(), loss.norms(states).numpy(), lengths)
        whole = whole or [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        for array, part in zip(whole, parts, strict=True):
            array[done : done + len(block)] = part
        done += len(block)
    return Split(*whole)


class TrajectoryData(LightningDataModule):
    """Every rank draws the same global batch and takes its own rows of it, in `pieces` that each fit in memory."""

    def __init__(self, selection: Selection, model: Model, loss: Loss, uses: Uses, seed: int) -> None:
        super().__init__()
        self.train, self.val = (load_split(selection, split, model, loss) for split in ("train", "val"))
        self.uses, self.seed = uses, seed
        self.points = model.scaling.field.points if model.scaling.field else 0
        self.by_patch = uses.shift == "patches"
        self.n_times = selection.hparams.times_per_trajectory
        self.batch_size = selection.hparams.batch_size
        if self.n_times is None and not self.by_patch:  # whole trajectories: a second copy would add nothing
            self.batch_size = min(self.batch_size, len(self.train))
        self.first_step, self.pieces = 0, 1
        self._order = (-1, np.empty(0, int))

    def train_dataloader(self) -> Any:
        assert self.trainer is not None
        return self.batches(self.trainer.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        inputs, times, states, norms = (part.to(device) for part in batch[:4])
        return Batch(inputs, times, states, norms, batch.share)

    def batches(self, rank: int, ranks: int) -> Iterator[Batch]:
        count = ranks * self.pieces
        edges = [self.batch_size * piece // count for piece in range(count + 1)]
        for step in itertools.count(self.first_step):
            for piece in range(rank * self.pieces, (rank + 1) * self.pieces):
                rows = slice(edges[piece], edges[piece + 1])
                # Lightning takes the mean over pieces and ranks, which may differ in size by a row.
                yield Batch(*self.draw(step, rows), share=(rows.stop - rows.start) * count / self.batch_size)

    def draw(self, step: int, part: slice) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Some rows of the global batch of `step`."""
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
        times, norms = data.times[at], data.norms[at]
        return torch.from_numpy(inputs), torch.from_numpy(times), torch.from_numpy(states), torch.from_numpy(norms)

    def _rows(self, step: int) -> np.ndarray:
        """An epoch is a shuffle of the trajectories, cut into whole batches."""
        count, size = len(self.train), self.batch_size
        epoch, index = divmod(step, max(1, count // size))
        if self._order[0] != epoch:
            shuffled = np.random.default_rng([self.seed, 1, epoch]).permutation(count * -(-size // count))
            self._order = (epoch, shuffled % count)
        return self._order[1][index * size : (index + 1) * size]

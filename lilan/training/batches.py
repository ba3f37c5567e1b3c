"""Batches, indexed from arrays in memory. A batch is a function of the seed and the step alone."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from data_gen.dataset import Trajectories

LAG = 2  # steps before added examples are drawn: Lightning has already fetched the next batch


class Piece(NamedTuple):
    tensors: tuple[Tensor, ...]
    share: float = 1.0  # of the step's loss


class Batches(LightningDataModule, ABC):
    """Every rank draws the same global batch and takes its own rows of it, in `pieces` that each fit in memory."""

    val: Any  # what the task's module scores

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size, self.seed = batch_size, seed
        self.first_step, self.pieces = 0, 1
        self._counts = {0: count}  # of examples, by the step from which they are drawn
        self._order = ((-1, 0), np.empty(0, int))

    @abstractmethod
    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Some rows of the global batch of `step`."""

    @abstractmethod
    def _append(self, examples: Trajectories) -> int:
        """Returns how many training examples there now are."""

    def add(self, examples: Trajectories, step: int) -> None:
        """Train on these too, which were found after `step`."""
        self._counts[step + LAG] = self._append(examples)

    def train_dataloader(self) -> Any:
        assert self.trainer is not None
        return self.batches(self.trainer.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(self, batch: Piece, device: torch.device, dataloader_idx: int) -> Piece:
        return Piece(tuple(tensor.to(device) for tensor in batch.tensors), batch.share)

    def batches(self, rank: int, ranks: int) -> Iterator[Piece]:
        count = ranks * self.pieces
        edges = [self.batch_size * piece // count for piece in range(count + 1)]
        for step in itertools.count(self.first_step):
            for piece in range(rank * self.pieces, (rank + 1) * self.pieces):
                rows = slice(edges[piece], edges[piece + 1])
                # Lightning takes the mean over pieces and ranks, which may differ in size by a row.
                yield Piece(self.draw(step, rows), share=(rows.stop - rows.start) * count / self.batch_size)

    def _rows(self, step: int) -> np.ndarray:
        """An epoch is a shuffle of the examples, cut into whole batches."""
        count, size = max(count for first, count in self._counts.items() if first <= step), self.batch_size
        epoch, index = divmod(step, max(1, count // size))
        if self._order[0] != (epoch, count):
            shuffled = np.random.default_rng([self.seed, 1, epoch]).permutation(count * -(-size // count))
            self._order = ((epoch, count), shuffled % count)
        return self._order[1][index * size : (index + 1) * size]

"""Batches, indexed from arrays in memory. A batch is a function of the seed and the step alone."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from data_gen.dataset import Trajectories

LAG = 2  # steps before added examples are drawn: Lightning may have fetched the next batch


class Piece:
    """No dataclass or tuple, since Lightning would search those for tensors at every step."""

    def __init__(self, tensors: tuple[Tensor, ...], share: float = 1.0, split: Any = None) -> None:
        self.tensors = tensors
        self.share = share  # of the step's loss
        self.split = split  # in validation, all that is scored


class Epoch:
    """The steps between two validations."""

    def __init__(self, pieces: Callable[[], Iterator[Piece]], length: int) -> None:
        self.pieces, self.length = pieces, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Piece]:
        return itertools.islice(self.pieces(), self.length)


class Batches(LightningDataModule, ABC):
    """Every rank draws the same global batch and takes its own rows of it, in `pieces` that each fit in memory."""

    val: Any  # what the task's module scores

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        super().__init__()
        self.batch_size, self.seed = batch_size, seed
        self.first_step, self.pieces = 0, 1
        self.interval, self.total_steps = 1, 0  # without the second, every epoch has the whole interval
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

    def train_dataloader(self) -> Epoch:
        trainer = self.trainer
        assert trainer is not None
        step, steps = self.first_step + trainer.global_step, self.interval
        if self.total_steps:
            steps = min(steps - step % steps, self.total_steps - step)

        def pieces() -> Iterator[Piece]:
            # A user's own Trainer may accumulate several of these steps into one of its own.
            done = trainer.global_step * trainer.accumulate_grad_batches // self.pieces
            yield from self.batches(self.first_step + done, trainer.global_rank, trainer.world_size)

        return Epoch(pieces, steps * self.pieces)

    def val_dataloader(self) -> Epoch:
        return Epoch(lambda: iter([Piece((), split=self.val)]), 1)

    def transfer_batch_to_device(self, batch: Piece, device: torch.device, dataloader_idx: int) -> Piece:
        if device.type == "cpu":
            return batch
        return Piece(tuple(tensor.to(device) for tensor in batch.tensors), batch.share, batch.split)

    def batches(self, first_step: int, rank: int, ranks: int) -> Iterator[Piece]:
        count = ranks * self.pieces
        edges = [self.batch_size * piece // count for piece in range(count + 1)]
        for step in itertools.count(first_step):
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

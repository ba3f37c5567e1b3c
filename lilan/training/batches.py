"""Batches, indexed from arrays in memory. A batch is a function of the seed and the step alone."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import DataSet, Trajectories

LAG = 2  # steps before added examples are drawn: Lightning may have fetched the next batch
Draw = Callable[[int, slice], tuple[Tensor, ...]]


class Piece:
    """No dataclass or tuple, since Lightning would search those for tensors at every step."""

    def __init__(self, tensors: tuple[Tensor, ...], share: float = 1.0, split: Any = None) -> None:
        self.tensors = tensors
        self.share = share  # of the step's loss
        self.split = split  # in validation, all that is scored


class Batches(ABC):
    """Every rank draws the same global batch and takes its own rows of it, in `pieces` that each fit in memory."""

    val: Any  # what the task's objective scores

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        self.batch_size, self.seed = batch_size, seed
        self.first_step, self.pieces = 0, 1
        self.interval, self.total_steps = 1, 0  # without the second, every epoch has the whole interval
        self._counts = {0: count}  # of examples, by the step from which they are drawn
        self._order = ((-1, 0), np.empty(0, int))

    @abstractmethod
    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Some rows of the global batch of `step`."""

    def tables(self) -> list[tuple[np.ndarray, int]]:
        """If each tensor of a batch is just rows of an array: that array, and which of the `indices` picks them."""
        return []

    def indices(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Into the `tables`, in the place of `draw`."""
        return ()

    @property
    def additions(self) -> int:
        return len(self._counts) - 1

    @abstractmethod
    def held_out(self, dataset: DataSet) -> Any:
        """The test split, in the form of `val`."""

    @abstractmethod
    def _append(self, examples: Trajectories) -> int:
        """Returns how many training examples there now are."""

    def add(self, examples: Trajectories, step: int) -> None:
        """Train on these too, which were found after `step`."""
        self._counts[step + LAG] = self._append(examples)

    def batches(self, first_step: int, rank: int, ranks: int, draw: Draw | None = None) -> Iterator[Piece]:
        count, draw = ranks * self.pieces, draw or self.draw
        edges = [self.batch_size * piece // count for piece in range(count + 1)]
        for step in itertools.count(first_step):
            for piece in range(rank * self.pieces, (rank + 1) * self.pieces):
                rows = slice(edges[piece], edges[piece + 1])
                # Lightning takes the mean over pieces and ranks, which may differ in size by a row.
                yield Piece(draw(step, rows), share=(rows.stop - rows.start) * count / self.batch_size)

    def _rows(self, step: int) -> np.ndarray:
        """An epoch is a shuffle of the examples, cut into whole batches."""
        count, size = max(count for first, count in self._counts.items() if first <= step), self.batch_size
        epoch, index = divmod(step, max(1, count // size))
        if self._order[0] != (epoch, count):
            shuffled = np.random.default_rng([self.seed, 1, epoch]).permutation(count * divide_up(size, count))
            self._order = ((epoch, count), shuffled % count)
        return self._order[1][index * size : (index + 1) * size]

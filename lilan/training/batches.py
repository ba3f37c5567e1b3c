"""Batches that are indexed from arrays in memory. A batch is a function of the seed and the step alone."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import DataSet, Trajectories

LAG = 2  # Added examples are drawn after this many steps, since Lightning may have fetched the next batch.
Draw = Callable[[int, slice], tuple[Tensor, ...]]


class MicroBatch:
    """One rank's part of a step. As a dataclass or tuple, Lightning would search it for tensors at every step."""

    def __init__(self, tensors: tuple[Tensor, ...], weight: float = 1.0, split: Any = None) -> None:
        self.tensors = tensors
        self.weight = weight  # It multiplies the micro-batch's loss.
        self.split = split  # In validation, this holds all that is scored.


class Batches(ABC):
    """The source of a run's batches.

    Every rank draws the same global batch and takes its own rows of it, in `accumulation` micro-batches that each fit
    in memory.
    """

    val: Any  # The task's objective scores this split.

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        self.batch_size, self.seed = batch_size, seed
        self.first_step, self.accumulation = 0, 1
        self.interval, self.total_steps = 1, 0  # Without total_steps, every epoch has the whole interval.
        self._counts = {0: count}  # It maps a step to the number of examples from then on.
        self._order = ((-1, 0), np.empty(0, int))

    @abstractmethod
    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Return some rows of the global batch of `step`."""

    def tables(self) -> list[tuple[np.ndarray, int]]:
        """Return the arrays whose rows make up a batch, if any do, each with which of the `indices` picks them."""
        return []

    def indices(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Return the indices into the `tables` that give the same batch as `draw`."""
        return ()

    @property
    def additions(self) -> int:
        return len(self._counts) - 1

    @abstractmethod
    def held_out(self, dataset: DataSet) -> Any:
        """Return the test split in the form of `val`."""

    @abstractmethod
    def _append(self, examples: Trajectories) -> int:
        """Append training examples, and return how many there now are."""

    def add(self, examples: Trajectories, step: int) -> None:
        """Add training examples that were found after `step`."""
        self._counts[step + LAG] = self._append(examples)

    def batches(self, first_step: int, rank: int, ranks: int, draw: Draw | None = None) -> Iterator[MicroBatch]:
        count, draw = ranks * self.accumulation, draw or self.draw
        edges = [self.batch_size * part // count for part in range(count + 1)]
        for step in itertools.count(first_step):
            for part in range(rank * self.accumulation, (rank + 1) * self.accumulation):
                rows = slice(edges[part], edges[part + 1])
                # Lightning takes the mean over micro-batches and ranks, which may differ in size by a row.
                yield MicroBatch(draw(step, rows), weight=(rows.stop - rows.start) * count / self.batch_size)

    def _rows(self, step: int) -> np.ndarray:
        """Return a step's examples. An epoch is a shuffle of all examples, cut into whole batches."""
        count, size = max(count for first, count in self._counts.items() if first <= step), self.batch_size
        epoch, index = divmod(step, max(1, count // size))
        if self._order[0] != (epoch, count):
            shuffled = np.random.default_rng([self.seed, 1, epoch]).permutation(count * divide_up(size, count))
            self._order = ((epoch, count), shuffled % count)
        return self._order[1][index * size : (index + 1) * size]

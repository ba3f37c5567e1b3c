"""Data sets that have no file of their own."""

from collections.abc import Mapping

import numpy as np

from data_gen.sets.dataset import SPLITS, DataSet, Header, Trajectories, joined


class MergedSplits(DataSet):
    """A view for cross-validation, in which each of the merged splits holds the runs of them all, up to `limit`."""

    def __init__(self, data: DataSet, limit: int | None = None) -> None:
        self.path, self.header, self.data = data.path, data.header, data
        self.splits = [split for split in SPLITS if split in data.header.origin.get("pooled", SPLITS)]
        total = sum(map(data.count, self.splits))
        self.shapes = data.shapes | dict.fromkeys(self.splits, (min(limit or total, total), *data.shapes["train"][1:]))

    def inputs(self, split: str) -> np.ndarray:
        if split not in self.splits:
            return self.data.inputs(split)
        return np.vstack([self.data.inputs(name) for name in self.splits])[: self.count(split)]

    def read(self, split: str, rows: slice | np.ndarray = slice(None)) -> Trajectories:
        """Read the given rows from whichever of the stored splits hold them."""
        if split not in self.splits:
            return self.data.read(split, rows)
        wanted, first, blocks = np.arange(self.count(split))[rows], 0, []
        for name in self.splits:
            own = wanted[(wanted >= first) & (wanted < first + self.data.count(name))] - first
            first += self.data.count(name)
            if len(own):
                is_contiguous = own[-1] - own[0] == len(own) - 1
                blocks.append(self.data.read(name, slice(own[0], own[-1] + 1) if is_contiguous else own))
        return joined(blocks)


class InMemory(DataSet):
    """A data set whose splits are arrays in memory."""

    def __init__(self, header: Header, splits: Mapping[str, Trajectories]) -> None:
        self.header, self.splits = header, splits
        self.shapes = {split: runs.states.shape for split, runs in splits.items()}

    def inputs(self, split: str) -> np.ndarray:
        return self.splits[split].inputs

    def read(self, split: str, rows: slice | np.ndarray = slice(None)) -> Trajectories:
        return self.splits[split][rows]

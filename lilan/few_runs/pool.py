"""All the runs of a data set as one, and their folds."""

import numpy as np

from data_gen.base.errors import InputError
from data_gen.sets.dataset import MOST_POOLED, SPLITS, DataSet, Header, Trajectories, joined
from lilan.training.settings import FitConfig


def needs_preparing(data: DataSet, fit_config: FitConfig) -> bool:
    """Whether a lesson is made from it, which a network is then trained on."""
    header = data.header
    if header.signal_names:
        return False
    return bool("runs" in header.origin or header.shapes or header.ends_early or is_pooled(data, fit_config))


def is_pooled(data: DataSet, fit_config: FitConfig) -> bool:
    """Whether the runs are cross-validated. An import's are if they are few, and if nobody chose its splits."""
    if data.count("val") == 0:
        if fit_config.folds is None:
            raise InputError(f"{data.path} holds no runs back, so it must be cross-validated. Give data.folds=4.")
        return True
    is_few = sum(map(data.count, SPLITS)) <= MOST_POOLED
    return bool(fit_config.folds and is_few and data.header.origin.get("pooled"))


class Pool(DataSet):
    """A view in which each of the pooled splits is the first `most` of the runs of them all."""

    def __init__(self, data: DataSet, most: int | None = None) -> None:
        self.path, self.header, self.data = data.path, data.header, data
        self.splits = [split for split in SPLITS if split in data.header.origin.get("pooled", SPLITS)]
        total = sum(map(data.count, self.splits))
        self.shapes = data.shapes | dict.fromkeys(self.splits, (min(most or total, total), *data.shapes["train"][1:]))

    def inputs(self, split: str) -> np.ndarray:
        if split not in self.splits:
            return self.data.inputs(split)
        return np.vstack([self.data.inputs(name) for name in self.splits])[: self.count(split)]

    def read(self, split: str, rows: slice | np.ndarray = slice(None)) -> Trajectories:
        if split not in self.splits:
            return self.data.read(split, rows)
        wanted, first, blocks = np.arange(self.count(split))[rows], 0, []
        for name in self.splits:
            own = wanted[(wanted >= first) & (wanted < first + self.data.count(name))] - first
            first += self.data.count(name)
            if len(own):
                is_in_a_row = own[-1] - own[0] == len(own) - 1
                blocks.append(self.data.read(name, slice(own[0], own[-1] + 1) if is_in_a_row else own))
        return joined(blocks)


class InMemory(DataSet):
    """Every split is these runs."""

    def __init__(self, header: Header, runs: Trajectories) -> None:
        self.header, self.runs, self.shapes = header, runs, dict.fromkeys(SPLITS, runs.states.shape)

    def inputs(self, split: str) -> np.ndarray:
        return self.runs.inputs

    def read(self, split: str, rows: slice | np.ndarray = slice(None)) -> Trajectories:
        return self.runs[rows]


def fold_numbers(inputs: np.ndarray, count: int) -> np.ndarray:
    """For each run, its fold. Runs with the same inputs share one.

    A fold is a stretch of consecutive runs, since a stretch of Sobol's sequence covers the box, as what is left does.
    """
    _, first, group = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    place = np.argsort(np.argsort(first))[group.ravel()]
    return place * min(count, len(first)) // len(first)

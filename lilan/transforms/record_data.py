"""The training data of a measured record."""

import hashlib
from dataclasses import replace
from functools import cached_property

import numpy as np

from data_gen.sets.dataset import RECORD, DataSet, joined
from data_gen.sets.records import pieces, read_stretches
from data_gen.sets.views import InMemory
from lilan.scaling.error_measure import MIN_TRAJECTORIES
from lilan.training.settings import FitConfig
from lilan.training.signals.records import RecordSetup
from lilan.training.signals.windows import Windows
from lilan.transforms.training_data import TrainingData

MAX_HELD_OUT_ROWS = 100_000  # The windows of a held-out split have about this many rows at most, to validate quickly.


class RecordData(TrainingData):
    """A record as a data set of windows. In the held-out windows, every state that is not scored is NaN.

    The training split only decides the scaling and the sizes, since each batch cuts windows of its own.
    """

    def __init__(
        self, dataset: DataSet, config: FitConfig, trained: tuple[str, ...], validated: tuple[str, ...]
    ) -> None:
        """Cut the windows. The network is `trained` on the record's first splits, and `validated` on others."""
        plan, self.trained = dataset.header.origin[RECORD], trained
        self.stretches = read_stretches(dataset)
        self.windows, window = Windows(self.stretches, plan["burn_in"], plan["memory"]), plan["window"]
        merged = [replace(one, counts=(one.rows_of(trained[-1]).stop, 0, 0)) for one in self.stretches]
        train = joined(pieces(merged, "train", window, fills=True))
        splits = {"train": train[train.present.sum(axis=1) > 1]}
        for split, own in (("val", validated), ("test", ("test",))):
            spans = self.windows.spans(own)
            # Where there are few samples, the windows are short, so that there are enough for the calibration.
            length = int(np.clip(np.diff(spans).sum() // MIN_TRAJECTORIES, 1, window - plan["burn_in"]))
            splits[split] = self.windows.tiling(spans, length, MAX_HELD_OUT_ROWS // window)
        super().__init__(InMemory(dataset.header, splits), config, holds_back=True)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(f"{self.header.origin['key']}{self.trained}".encode()).hexdigest()

    def trains_on(self, split: str) -> bool:
        return split in self.trained

    def setup(self, config: FitConfig) -> RecordSetup:
        return RecordSetup(self.dataset, config, self.digest, self.selection, windows=self.windows, splits=self.trained)

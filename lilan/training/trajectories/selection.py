"""The trajectories and times of a data set that a run uses."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError
from data_gen.sets.dataset import DataSet, Trajectories
from lilan.training.settings import Hparams

SAMPLE_VALUES = 4_000_000  # The sample holds about this many values, which is 32 MB and enough to choose a scaling.


class Selection:
    """A data set as hparams.trajectories, validation_trajectories, time_stride and skip_times select from it."""

    def __init__(self, data: DataSet, hparams: Hparams, holds_back: bool = False, knows_design: bool = True) -> None:
        """Select the rows. With `holds_back`, half of the validation runs are left for calibration.

        `knows_design` says whether the header's box and sampling method describe the rows, which is not so for a fold
        or for teacher samples.
        """
        self.data, self.header, self.hparams = data, data.header, hparams
        if not knows_design:
            self.header = replace(self.header, input_bounds={}, origin={})
        if (hparams.trajectories or 0) > data.count("train"):
            raise InputError(
                f"hparams.trajectories={hparams.trajectories} is more than the {data.count('train')} in the data. "
                "Lower it, or raise data.train."
            )
        most = divide_up(data.count("val"), 2) if holds_back else data.count("val")
        self.rows = {
            "train": self.spread("train", hparams.trajectories),
            "val": self.spread("val", min(hparams.validation_trajectories or most, most)),
        }
        self.held_back = np.setdiff1d(np.arange(data.count("val")), self.rows["val"])

    def blocks(self, split: str, rows: np.ndarray | None = None) -> Iterator[Trajectories]:
        """Yield a split's selected or given rows, at the selected times."""
        for block in self.data.blocks(split, self.rows[split] if rows is None else rows):
            yield self.thinned(block)

    @property
    def times(self) -> np.ndarray:
        """The times of the problem that the run uses."""
        times = self.header.times[self.hparams.skip_times :]
        return np.union1d(times[:: self.hparams.time_stride], times[-1])

    @cached_property
    def sample(self) -> Trajectories:
        """Training trajectories of a bounded total size, from which the scaling is chosen."""
        _, times, states = self.data.shapes["train"]
        rows, count = self.rows["train"], int(np.clip(SAMPLE_VALUES // (times * states), 8, 2048))
        if len(rows) > count:
            rows = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
        return self.thinned(self.data.read("train", rows))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The largest magnitude of each state in training, or 1 for a state that is always zero."""
        blocks = self.data.blocks("train", self.rows["train"])
        largest = np.max([np.nanmax(np.abs(block.states), axis=(0, 1)) for block in blocks], axis=0)
        return np.where(largest > 1e-280, largest, 1.0)

    @property
    def epoch_rows(self) -> np.ndarray:
        """The training trajectories of an epoch. Errors are largest at the corners of the box, so those repeat."""
        rows, ranges = np.arange(len(self.rows["train"])), np.reshape(list(self.header.input_bounds.values()), (-1, 2))
        if not (self.hparams.corner_share and 0 < len(ranges) == len(self.header.input_names)):
            return rows
        inputs = self.data.inputs("train")[self.rows["train"]]
        on_a_face = np.isclose(inputs[:, :, None], ranges, rtol=1e-9, atol=0).sum(axis=2) > 0
        corners = rows[on_a_face.all(axis=1)]
        repeats = int(np.ceil(self.hparams.corner_share * len(rows) / max(len(corners), 1)))
        return np.append(rows, np.tile(corners, repeats))

    def spread(self, split: str, count: int | None) -> np.ndarray:
        """Choose `count` rows that cover the split's inputs. Sobol and random rows do so in their own order."""
        total = self.data.count(split)
        if count is None or count >= total:
            return np.arange(total)
        if self.header.origin.get("sampling", {}).get("method") in ("sobol", "random"):
            return np.arange(count)
        return np.sort(np.random.default_rng(0).choice(total, count, replace=False))

    def thinned(self, block: Trajectories) -> Trajectories:
        """Keep every `time_stride`-th time after the skipped ones, and each trajectory's last."""
        skip, stride = self.hparams.skip_times, self.hparams.time_stride
        if (skip, stride) == (0, 1):
            return block
        last = block.present.sum(axis=1, keepdims=True) - 1
        if skip >= last.min():
            raise InputError(f"hparams.skip_times={skip} leaves fewer than two times of a trajectory. Lower it.")
        columns = np.arange(skip, block.times.shape[1] - 1 + stride, stride)
        rows, taken = np.arange(len(block))[:, None], np.minimum(columns, last)
        padding = columns - stride >= last  # The column before has already reached the last time.
        times, states = block.times[rows, taken], block.states[rows, taken]
        times[padding], states[padding] = np.nan, np.nan
        return Trajectories(block.inputs, times, states)

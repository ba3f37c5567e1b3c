"""Measured records in a data set: unbroken stretches of samples, each of which is split in time.

A split stores its samples in pieces of one length. The header's origin says how many of them belong to each stretch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from data_gen.base.errors import InputError
from data_gen.sets.dataset import RECORD, SPLITS, DataSet, Histories
from data_gen.signals.linear import Series

SHORT_RECORD = 4096  # Below this many samples, the data limits the accuracy, and not the network or its training.
GIVEN = 50  # A free run is started from this many measured samples, as in the usual benchmarks of identification.
# A step is a gap if it is this many times as long as the step at that quantile, so that uneven sampling has none.
GAP_FACTOR, GAP_QUANTILE = 4.5, 0.9


@dataclass(frozen=True)
class Stretch:
    """Consecutive samples of a record, in which NaN marks a state that was not measured."""

    inputs: np.ndarray  # (n_in,)
    times: np.ndarray  # (T,)
    states: np.ndarray  # (T, n_x)
    signals: np.ndarray  # (T, n_signals)
    counts: tuple[int, ...]  # So many samples belong to training, then to validation, and then to the test.

    def __len__(self) -> int:
        return len(self.times)

    def rows_of(self, split: str) -> slice:
        index = SPLITS.index(split)
        return slice(sum(self.counts[:index]), sum(self.counts[: index + 1]))

    def filled_states(self, rows: slice) -> np.ndarray:
        """Return these rows of the states, with the missing values interpolated from the others among them."""
        states, times = self.states[rows], self.times[rows]
        if np.isnan(states).any():
            states = states.copy()
            for column, whole in zip(states.T, self.states.T, strict=True):
                known = ~np.isnan(column)
                column[:] = np.interp(times, times[known], column[known]) if known.any() else np.nanmean(whole)
        return states

    def drives(self, rows: slice) -> np.ndarray:
        """Return these rows of the signals, followed by the constant inputs."""
        signals = self.signals[rows]
        return np.column_stack([signals, np.tile(self.inputs, (len(signals), 1))])


def training_series(stretches: Sequence[Stretch], state: int) -> list[Series]:
    """Return the drives and one state of each stretch's training samples, for a linear model."""
    pairs = [(one, one.rows_of("train")) for one in stretches if one.counts[0] > 1]
    return [(one.drives(rows), one.filled_states(rows)[:, state]) for one, rows in pairs]


def pieces(stretches: Sequence[Stretch], split: str, length: int, fills: bool = False) -> Iterator[Histories]:
    """Cut each stretch's samples of a split into rows of this length, of which the last is padded.

    With `fills`, missing states are interpolated.
    """
    for stretch in stretches:
        rows = stretch.rows_of(split)
        if count := -((rows.start - rows.stop) // length):
            states = stretch.filled_states(rows) if fills else stretch.states[rows]
            arrays = (_in_rows(array, count, length) for array in (stretch.times[rows], states, stretch.signals[rows]))
            yield Histories(np.tile(stretch.inputs, (count, 1)), *arrays)


def _in_rows(values: np.ndarray, count: int, length: int) -> np.ndarray:
    padded = np.full((count * length, *values.shape[1:]), np.nan)
    padded[: len(values)] = values
    return padded.reshape(count, length, *values.shape[1:])


def read_stretches(data: DataSet) -> list[Stretch]:
    """Join the pieces of a record's data set into its stretches again."""
    counts = np.array(data.header.origin[RECORD]["stretches"], int).reshape(-1, len(SPLITS))
    parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in counts]
    for split, own in zip(SPLITS, counts.T, strict=True):
        block = data.histories(split)
        present = block.present
        if present.sum() != own.sum():
            raise InputError(f"{data.path}: /{split} does not hold the samples of its record. Import it again.")
        arrays = present.nonzero()[0], block.times[present], block.states[present], block.signals[present]
        for part, (rows, *rest) in zip(
            parts, zip(*(np.split(array, own.cumsum()[:-1]) for array in arrays), strict=True), strict=True
        ):
            part.append((block.inputs[rows[:1]], *rest))
    joined = ([np.concatenate(arrays) for arrays in zip(*part, strict=True)] for part in parts)
    return [
        Stretch(inputs[0], times, states, signals, tuple(own))
        for (inputs, times, states, signals), own in zip(joined, counts.tolist(), strict=True)
    ]

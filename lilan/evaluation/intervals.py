"""Check a surrogate's intervals against the truth, output by output."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from data_gen.sets.dataset import DataSet, Trajectories
from lilan.evaluation.outputs import output_numbers, output_sizes, with_its_unit
from lilan.saved.file import Metadata
from lilan.scaling.error_measure import RATE
from lilan.tables import percent

COVERAGE = "interval_coverage/"  # The name of an output's metric is its split, this, and the output's name.
MAX_RUNS = 1024  # Intervals are fitted or checked on at most this many runs, which resolve a coverage to under 1 %.
MAX_VALUES = 8_000_000  # About this many values are predicted for that at most, so that a large field takes seconds.
MIN_TIMES = 4  # However large its fields are, a run keeps this many of its times.
PredictRuns = Callable[[Trajectories], np.ndarray]  # Its states are NaN after a run's predicted end.


class OutputInterval(NamedTuple):
    """The 95 % interval of one output: its median half-width in calibration, and the fraction of values within it."""

    name: str
    half_width: float
    coverage: float

    def cells(self, metadata: Metadata) -> list[str]:
        return [f"± {with_its_unit(self.half_width, self.name, metadata.units)}", percent(self.coverage)]


def sampled_runs(blocks: Iterable[Trajectories], count: int, metadata: Metadata) -> Iterator[Trajectories]:
    """Yield `count` runs again, each at a random sample of its times if all their values would be too many.

    A history keeps all its times, since each of its states depends on the steps before.
    """
    rng, n_times = np.random.default_rng(0), max(MIN_TIMES, MAX_VALUES // (count * metadata.n_predicted))
    for block in blocks:
        if metadata.signal_names or block.times.shape[1] <= n_times:
            yield block
            continue
        keys = np.where(block.present, rng.random(block.times.shape), 2)
        places = np.arange(len(block))[:, None], np.sort(keys.argsort(axis=1)[:, :n_times])
        yield Trajectories(block.inputs, block.times[places], block.states[places])


def band_times(block: Trajectories, metadata: Metadata) -> np.ndarray:
    """Return the times that the bands read. Under signals those are the ages of the histories."""
    return block.filled_times - block.times[:, :1] if metadata.signal_names else block.filled_times


def interval_coverage(
    metadata: Metadata, predict: PredictRuns | None, data: DataSet, split: str, skip: int = 0
) -> list[OutputInterval]:
    """Measure each output's coverage on a split. Without `predict`, take the one that cross-validation found."""
    if (model := metadata.intervals) is None:
        return []
    bands, numbers = model.bands, output_numbers(metadata)
    by_state = np.repeat([(band.half_width, band.coverage) for band in bands], [band.size for band in bands], axis=0)
    half_widths, coverages = by_state[np.unique(numbers, return_index=True)[1]].T
    if predict:
        count, (covered, counted) = min(data.count(split), MAX_RUNS), np.zeros((2, len(numbers)))
        blocks = (block.without_first(skip) for block in data.blocks(split, np.arange(count)))
        for block in sampled_runs(blocks, count, metadata):
            low, high = model.limits(block.inputs, band_times(block, metadata), predict(block), RATE)
            covered += ((low <= block.states) & (block.states <= high)).sum(axis=(0, 1))
            counted += (~np.isnan(low + block.states)).sum(axis=(0, 1))
        coverages = np.bincount(numbers, covered) / np.bincount(numbers, counted).clip(1)
    return list(map(OutputInterval, output_sizes(metadata), half_widths.tolist(), coverages.tolist()))

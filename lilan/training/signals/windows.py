"""Windows of measured records, each with a coarse lead-in that stands for all that came before it."""

from collections.abc import Sequence

import numpy as np

from data_gen.sets.dataset import Histories
from data_gen.sets.records import Stretch

LEAD_STEPS = 16  # The past of a window is taken in this many steps, which cost little beside the window's own.
# A made-up past lasts up to this many memories, in which even the modes that are slower than any window settle.
OLDEST = 300.0


class Windows:
    """The stretches of some records end to end, from which windows are cut.

    A window scores some consecutive samples. The state at their start is unknown, so `burn_in` samples come before
    them, in which the fast modes forget it. Before those, a few steps of growing length reach further back, each under
    the mean of the signals, and set the slow modes.

    If the system forgets within a `memory` of so many samples, they reach only that far, and follow a made-up past of
    random length. Otherwise the network would use its slowest modes as a clock, and learn the record by heart. Without
    a memory, as when the system integrates, they reach back to the start of the stretch.
    """

    def __init__(self, stretches: Sequence[Stretch], burn_in: int, memory: int | None) -> None:
        self.stretches, self.burn_in, self.memory = stretches, burn_in, memory
        self.starts = np.cumsum([0, *map(len, stretches)])[:-1]
        self.inputs = np.array([one.inputs for one in stretches])
        self.times = np.concatenate([one.times - one.times[0] for one in stretches])
        self.states = np.concatenate([one.states for one in stretches])
        self.signals = np.concatenate([one.signals for one in stretches])
        self.centre = self.signals.mean(axis=0)  # Without it, the integrals of a long record would lose digits.
        areas = (self.signals[:-1] - self.centre) * np.diff(self.times).clip(0)[:, None]
        self.integrals = np.vstack([0 * self.centre, areas.cumsum(axis=0)])
        reach = max(memory - burn_in, 1) if memory else max(map(len, stretches))
        self.lead = np.geomspace(reach, min(max(1, burn_in // 8), reach), LEAD_STEPS).round().astype(int)
        self.memory_time = (memory or 0) * float(np.median(np.diff(self.times)))
        if memory:
            self.lead[:3] = reach  # The first two steps then have no length, and are free for the made-up past.

    def spans(self, splits: Sequence[str]) -> np.ndarray:
        """Return the first row and the end of what each stretch can score of these consecutive splits, as (n, 2)."""
        firsts = np.array([one.rows_of(splits[0]).start for one in self.stretches])
        ends = np.array([one.rows_of(splits[-1]).stop for one in self.stretches])
        if self.memory or len(firsts) > 1:  # Otherwise there is a single starting state, which the network learns.
            firsts = np.maximum(firsts, np.minimum(self.burn_in, ends // 2))
        return (self.starts[:, None] + np.column_stack([firsts, ends]))[firsts < ends]

    def random(self, spans: np.ndarray, count: int, length: int, rng: np.random.Generator) -> Histories:
        """Cut windows that score `length` samples, and in which every sample of the spans is about equally likely."""
        sizes = spans[:, 1] - spans[:, 0]
        first, end = spans[np.searchsorted(sizes.cumsum(), rng.integers(sizes.sum(), size=count), side="right")].T
        firsts = rng.integers(first - length // 2, end - length // 2)
        windows = self._cut(np.maximum(np.minimum(firsts, end - length), first), end, length)
        if self.memory:  # Each window first ages under the mean signals, and then holds those of some other time.
            ages, holds = self.memory_time * np.array([OLDEST ** rng.random(count) - 1, rng.random(count)])
            windows.times[:, :2] = windows.times[:, 2:3] - np.column_stack([ages + holds, holds])
            windows.signals[:, 1] = self.signals[rng.integers(len(self.signals), size=count)]
        return windows

    def tiling(self, spans: np.ndarray, length: int, most: int) -> Histories:
        """Cut windows that score each sample of the spans once. Of more than `most`, an even selection is returned."""
        pairs = np.array([(row, end) for first, end in spans.tolist() for row in range(first, end, length)])
        pairs = pairs[np.linspace(0, len(pairs) - 1, min(most, len(pairs))).round().astype(int)]
        windows = self._cut(pairs[:, 0], pairs[:, 1], length)
        return windows[~np.isnan(windows.states).all(axis=(1, 2))]

    def _cut(self, firsts: np.ndarray, ends: np.ndarray, length: int) -> Histories:
        """Return the windows that score from the rows `firsts` on. All states that are not scored are NaN.

        A window that reaches beyond its stretch, or beyond its row of `ends`, takes steps of no length there.
        """
        owners = np.searchsorted(self.starts, firsts, side="right") - 1
        offsets = np.append(-self.burn_in - self.lead, np.arange(-self.burn_in, length))
        wanted = firsts[:, None] + offsets
        rows = wanted.clip(self.starts[owners, None], ends[:, None] - 1)
        times, signals, states = self.times[rows], self.signals[rows], self.states[rows]
        states[(offsets < 0) | (rows != wanted)] = np.nan
        lead = rows[:, : LEAD_STEPS + 1]
        steps = np.diff(self.times[lead])[:, :, None]
        means = self.centre + np.diff(self.integrals[lead], axis=1) / np.where(steps > 0, steps, 1)
        signals[:, :LEAD_STEPS] = np.where(steps > 0, means, signals[:, :LEAD_STEPS])
        if self.memory:
            times[:, 0], signals[:, 0] = times[:, 0] - OLDEST * self.memory_time, self.centre
        return Histories(self.inputs[owners], times, states, signals)

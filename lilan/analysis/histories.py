"""The histories of signals to which an analysis binds its forward model.

An experiment's history is one more known condition: its position is the last column of the experiment's inputs. So
the code that groups, fills and compares rows of inputs serves a model under signals as it is.
"""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from data_gen.base.errors import listing
from lilan.surrogate.signals.arguments import History

TRAJECTORY = "trajectory"  # The column of this name pairs measurements with histories.
ROUNDING = 1e-10  # A time within this fraction of a history's span from one of the history's own counts as that one.
BLOCK_VALUES = 4_000_000  # At most this many states are predicted at once, which limits their memory to 32 MB.


@dataclass(frozen=True)
class Drive:
    """One history: times (T,) that never decrease, and the signals (T, n_signals) that hold from each to the next."""

    times: np.ndarray
    signals: np.ndarray

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    def snapped(self, times: np.ndarray) -> np.ndarray:
        """Move times onto the history's own if they differ only by rounding, which must not carry one past a jump."""
        own = self.times
        slack = ROUNDING * self.span + 4 * np.spacing(np.abs(own[[0, -1]]).max())
        nearest = own[np.searchsorted(own, times - slack).clip(max=len(own) - 1)]
        return np.where(np.abs(nearest - times) <= slack, nearest, times)

    def through(self, times: np.ndarray) -> tuple["Drive", np.ndarray]:
        """Return this history with rows at the `times` and none after the last, and each time's row in it.

        An added row repeats the signals that hold there, so it changes no solution. Of equal times, the first counts.
        """
        times = self.snapped(times).clip(self.times[0], self.times[-1])
        merged = np.sort(np.append(self.times, np.setdiff1d(times, self.times)))
        is_added = ~np.isin(merged, self.times)
        places = np.searchsorted(merged, times)
        end = max(places.max(), np.searchsorted(merged, merged[0], side="right")) + 1  # A simulator needs one step.
        return Drive(merged[:end], self.signals[np.cumsum(~is_added[:end]) - 1]), places

    def for_rows(self, inputs: np.ndarray) -> History:
        """Return the arguments of a call in which each row of constant inputs follows this history."""
        return History(np.ascontiguousarray(inputs), self.times[None], self.signals[None])


@dataclass(frozen=True)
class GivenHistories:
    """The checked histories of one analysis, in the model's units."""

    source: str  # what a message calls their table
    drives: list[Drive]
    labels: list[str]  # This is empty if no column names the one history.
    same_row: bool = False  # If true, the states at one of a history's times see the signals of that row.
    input_columns: list[str] = field(default_factory=list)  # The table had columns for these constant inputs too.
    remarks: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @cached_property
    def times(self) -> np.ndarray:
        """The distinct times of all histories."""
        return np.unique(np.concatenate([drive.times for drive in self.drives]))

    def name(self, position: int) -> str:
        return f"the history '{self.labels[position]}'" if len(self.drives) > 1 else "the history"

    def followed(
        self, follow: Callable[[History], np.ndarray], inputs: np.ndarray, times: np.ndarray, width: int
    ) -> np.ndarray:
        """Return (N, T, width) at times (T,) or (N, T), of what `follow` gives at every row of a history.

        The last column of `inputs` is the position of each row's history.
        """
        found, groups = np.empty((len(inputs), times.shape[-1], width)), defaultdict(list)
        for row, position in enumerate(inputs[:, -1].astype(int).tolist()):
            groups[position, times[row].tobytes() if times.ndim == 2 else b""].append(row)
        for (position, _), rows in groups.items():
            drive, places = self.drives[position].through(times[rows[0]] if times.ndim == 2 else times)
            size = max(1, BLOCK_VALUES // (len(drive.times) * width))
            for block in (rows[first : first + size] for first in range(0, len(rows), size)):
                found[block] = follow(drive.for_rows(inputs[block, :-1]))[:, places]
        return found

    def signals_at(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the signals (N, n_signals) that the states see, for rows of inputs that each have one time."""
        found = np.empty((len(times), self.drives[0].signals.shape[1]))
        for position in np.unique(inputs[:, -1]):
            drive, is_own = self.drives[int(position)], inputs[:, -1] == position
            own = drive.snapped(times[is_own])
            rows = np.searchsorted(drive.times, own).clip(max=len(drive.times) - 1)
            sees_its_row = self.same_row & (drive.times[rows] == own)
            found[is_own] = drive.signals[np.where(sees_its_row, rows, np.maximum(rows - 1, 0))]
        return found

    def cautions_for(self, varied: Collection[str]) -> list[str]:
        """List the cautions about the table, given the inputs that the analysis varies."""
        if not (unread := [name for name in self.input_columns if name in varied]):
            return self.cautions
        return [
            *self.cautions,
            f"{self.source} has a column for {listing(unread)}, which is ignored, since only times and signals are "
            "read there. If that input is known, fix it.",
        ]

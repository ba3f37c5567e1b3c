"""Sharp fronts in data: whether they move, each trajectory's arc, and whether the times resolve them."""

import numpy as np

from data_gen.base.errors import listing
from data_gen.sets.dataset import Trajectories
from data_gen.sets.own_times import arc_length
from lilan.scaling.spec import TimeScale

MOVES = 8.0  # front widths, over which a front must move between trajectories to call for a clock
JUMP = 0.5  # of a state's range, between two times: a front that the times do not resolve
MOST_ROWS = 256


def _progress(states: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """How far the states move between each two times (T - 1, n_x), over their ranges in this trajectory."""
    return np.abs(np.diff(states, axis=0)) / np.maximum(np.ptp(states, axis=0), 1e-3 * sizes).clip(1e-300)


def _each(sample: Trajectories) -> list[tuple[np.ndarray, np.ndarray]]:
    rows = zip(sample.times[:MOST_ROWS], sample.states, sample.present, strict=False)
    return [(times[present], states[present]) for times, states, present in rows]


def share_a_span(sample: Trajectories) -> bool:
    return bool(np.ptp(sample.times[:, 0]) == 0 and np.ptp(sample.filled_times[:, -1]) == 0)


def has_moving_fronts(sample: Trajectories, time: TimeScale) -> bool:
    """Whether the time of the steepest change differs between trajectories by many times its own length."""
    sizes, places, widths = np.nanmax(np.abs(sample.states), axis=(0, 1)), [], []
    for times, states in _each(sample):
        clock, moved = time.scaled(times), _progress(states, sizes).sum(axis=1)
        if len(times) < 3 or not moved.any():
            continue
        # The shortest stretch of time that holds a fifth of all the change.
        done = np.append(0, np.cumsum(moved)) / moved.sum() + 1e-12 * np.arange(len(clock))
        starts = np.linspace(0, 0.8, 81)
        first, last = np.interp(starts, done, clock), np.interp(starts + 0.2, done, clock)
        steepest = np.argmin(last - first)
        places.append(first[steepest])
        widths.append(5 * (last - first)[steepest])
    return len(places) > 3 and bool(np.ptp(np.quantile(places, [0.1, 0.9])) > MOVES * np.median(widths))


def along_arcs(block: Trajectories, time: TimeScale, sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each point's share of its trajectory's arc (N, T), and the scaled times (N, count + 1) at even shares."""
    from scipy.interpolate import PchipInterpolator  # slow to import, and prediction does not need it

    shares, marks = np.ones(block.times.shape), np.empty((len(block), count + 1))
    for row, present in enumerate(block.present):
        clock = time.scaled(block.times[row, present])
        shares[row, present] = length = arc_length(clock, block.states[row, present], sizes)
        distinct = np.append(True, np.diff(length) > 0)
        marks[row] = PchipInterpolator(length[distinct], clock[distinct])(np.linspace(0, 1, count + 1))
    return shares, marks


def unresolved(sample: Trajectories, names: list[str]) -> str | None:
    """Where the stored times do not resolve the trajectories, in words. A jump from the first time does not count."""
    sizes, rows = np.nanmax(np.abs(sample.states), axis=(0, 1)), _each(sample)
    found, jumpy = [], np.zeros(len(names), int)
    for times, states in rows:
        jumps = _progress(states, sizes)[1:] * (len(times) > 8)
        if jumps.size and jumps.max() > JUMP:
            at = 1 + int(jumps.max(axis=1).argmax())
            found.append(times[at : at + 2])
            jumpy += jumps.max(axis=0) > JUMP
    if len(found) < 0.05 * len(rows) or not found:
        return None
    which = listing((names[index] for index in np.argsort(-jumpy, kind="stable") if jumpy[index]), 4)
    return (
        f"the stored times do not resolve {len(found) / len(rows):.0%} of the trajectories: between two of them, from "
        f"t = {np.min(found):.3g} to {np.max(found):.3g}, {which} move by over half their range. What happens in "
        "between is neither learnt nor tested. Store more times there."
    )

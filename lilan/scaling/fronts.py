"""Find sharp fronts in data, parametrise trajectories by arc length, and tell whether the times resolve them."""

import numpy as np

from data_gen.base.errors import listing
from data_gen.base.fronts import Front
from data_gen.chemistry.delays import BY_HEAT, IGNITION
from data_gen.sets.dataset import Header, Trajectories
from data_gen.sets.own_times import arc_length
from lilan.scaling.spec import Scaling, TimeScale

MOVES = 8.0  # A front needs a clock if it moves by this many of its own widths, since it is then hard to learn in time.
JUMP = 0.5  # A state that moves by this fraction of its range between two times has a front that they do not resolve.
MAX_ROWS = 256  # The checks loop in Python over at most this many trajectories, which keeps them quick.


def _progress(states: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return how far the states move in each interval (T - 1, n_x), relative to their ranges in this trajectory."""
    return np.abs(np.diff(states, axis=0)) / np.maximum(np.ptp(states, axis=0), 1e-3 * sizes).clip(1e-300)


def each_trajectory(sample: Trajectories) -> list[tuple[np.ndarray, np.ndarray]]:
    """List the times and the states of the first few trajectories, without their padding."""
    rows = zip(sample.times[:MAX_ROWS], sample.states, sample.present, strict=False)
    return [(times[present], states[present]) for times, states, present in rows]


def share_a_span(sample: Trajectories) -> bool:
    return bool(np.ptp(sample.times[:, 0]) == 0 and np.ptp(sample.filled_times[:, -1]) == 0)


def has_moving_fronts(sample: Trajectories, time: TimeScale) -> bool:
    """Tell whether the time of the steepest change differs between trajectories by many times its duration."""
    sizes = np.nanmax(np.abs(sample.states), axis=(0, 1))
    places, widths = [], []
    for times, states in each_trajectory(sample):
        clock, moved = time.scaled(times), _progress(states, sizes).sum(axis=1)
        if len(times) < 3 or not moved.any():
            continue
        # The front is the shortest stretch of time that holds a fifth of all the change.
        done = np.append(0, np.cumsum(moved)) / moved.sum() + 1e-12 * np.arange(len(clock))
        starts = np.linspace(0, 0.8, 81)
        first, last = np.interp(starts, done, clock), np.interp(starts + 0.2, done, clock)
        steepest = np.argmin(last - first)
        places.append(first[steepest])
        widths.append(5 * (last - first)[steepest])
    return len(places) > 3 and bool(np.ptp(np.quantile(places, [0.1, 0.9])) > MOVES * np.median(widths))


def is_gas(state_names: list[str], units: dict[str, str]) -> bool:
    return state_names[0] == "T" and units.get("T") == "K"


def choose_front(block: Trajectories, is_gas: bool) -> Front:
    """Choose a gas's ignition, or else the rise or fall of the state with the largest net relative change."""
    if is_gas and np.any(np.nanmax(block.states[..., 0], axis=1) > block.states[:, 0, 0] + IGNITION):
        return BY_HEAT
    sizes = np.nanmax(np.abs(block.states), axis=(0, 1))
    last = block.states[np.arange(len(block)), block.present.sum(axis=1) - 1]
    changes = np.median(np.abs(last - block.states[:, 0]), axis=0) / sizes.clip(1e-300)
    return Front(state=int(changes.argmax()))


def front_of_data(header: Header, block: Trajectories) -> Front:
    """Return the front that the data set names, or else the one that a block of its trajectories suggests."""
    return header.front or choose_front(block, is_gas(header.state_names, header.units))


def along_arcs(
    block: Trajectories, scaling: Scaling, sizes: np.ndarray, count: int, round_peaks: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's fraction of its arc (N, T), and the scaled times (N, count + 1) at even fractions."""
    from scipy.interpolate import PchipInterpolator  # This is slow to import, and prediction does not need it.

    fractions, marks = np.ones(block.times.shape), np.empty((len(block), count + 1))
    even = np.linspace(0, 1, count + 1)
    for row, present in enumerate(block.present):
        times, states = block.times[row, present], block.states[row, present]
        clock = scaling.time.scaled(times)
        length = arc_length(clock, states, sizes, round_peaks)
        if scaling.front:  # The front is put at the middle mark, and a trajectory without one ends there.
            at_front = scaling.time.scaled(np.minimum(times[0] + scaling.front.time(times, states), times[-1]))
            length = _centred(length, float(np.interp(at_front, clock, length)), even[count // 2])
        fractions[row, present] = length
        distinct = np.append(True, np.diff(length) > 0)
        marks[row] = PchipInterpolator(length[distinct], clock[distinct])(np.minimum(even, length[-1]))
        if scaling.front:
            marks[row, count // 2] = at_front
    return fractions, marks


def _centred(length: np.ndarray, covered: float, middle: float) -> np.ndarray:
    """Stretch the fractions of an arc, so that the fraction `covered` at the front becomes `middle`.

    The stretch changes smoothly. A sudden change would put a kink into every state just at the front, and a network
    errs most at a kink.
    """
    from scipy.interpolate import CubicHermiteSpline

    ends = [0, covered, 1 + 1e-12]  # These differ even where the front lies at the end.
    before, after = covered / middle, (ends[2] - covered) / (1 - middle)
    slopes = [before, min(before, after), after]  # The smaller slope squeezes no peak beside the front.
    fractions = np.union1d(np.linspace(0, 1, 4097), middle)
    return np.interp(length, CubicHermiteSpline([0, middle, 1], ends, slopes)(fractions), fractions)


def unresolved(sample: Trajectories, names: list[str]) -> str | None:
    """Say where the stored times do not resolve the trajectories. A jump from the first time does not count."""
    sizes, rows = np.nanmax(np.abs(sample.states), axis=(0, 1)), each_trajectory(sample)
    found, jumpy = [], np.zeros(len(names), int)
    for times, states in rows:
        jumps = _progress(states, sizes)[1:]
        if len(times) > 8 and jumps.max() > JUMP:  # With fewer times, any trajectory jumps.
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

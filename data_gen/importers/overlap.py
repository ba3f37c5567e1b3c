"""The detection of trajectories that are overlapping windows of a longer record."""

import numpy as np

MATCH = 4  # Windows overlap if they share at least this many rows exactly. Fewer would leak next to nothing.
MAX_CANDIDATES = 64  # A window is compared with at most this many others, which bounds the time on repetitive data.
# The trajectories are windows if this fraction of them continues another. Runs that merely reach the same periodic
# state could match now and then.
MIN_LINKED = 0.4


def window_places(values: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the record that each trajectory was cut from and its first row there, or None if they do not overlap.

    `values` holds the states and signals of all trajectories end to end. A window continues another if it begins with
    the rows with which that one ends. The times are not compared, since every window may count its own from zero.
    """
    starts = np.cumsum(lengths) - lengths
    codes = _row_codes(values)
    if len(codes) < 2 * MATCH:
        return None
    count = len(codes) - MATCH + 1
    grams = sum((codes[lag : lag + count] * np.uint64(2 * lag + 3) for lag in range(1, MATCH)), codes[:count])
    # A window is looked up by its first rows that change, since a state of rest would match any other.
    changes = np.append(np.flatnonzero(codes[1:] != codes[:-1]), len(codes))
    anchors = changes[np.searchsorted(changes, starts)]
    usable = np.flatnonzero(anchors + MATCH <= starts + lengths)
    found = np.flatnonzero(np.isin(grams, grams[anchors[usable]]))
    owners = np.searchsorted(starts, found, side="right") - 1
    order = np.lexsort((found - starts[owners], grams[found]))
    found, owners, keys = found[order], owners[order], grams[found][order]
    depths = found - starts[owners]

    parents, shifts = np.full(len(lengths), -1), np.zeros(len(lengths), int)
    for window in usable.tolist():
        first, last = (np.searchsorted(keys, grams[anchors[window]], side=side) for side in ("left", "right"))
        lead = anchors[window] - starts[window]
        first += np.searchsorted(depths[first:last], lead, side="right")
        for place in range(first, min(last, first + MAX_CANDIDATES)):
            other, shift = owners[place], depths[place] - lead
            shared = min(lengths[other] - shift, lengths[window])
            theirs, ours = codes[starts[other] + shift :][:shared], codes[starts[window] :][:shared]
            if other != window and shared >= lead + MATCH and np.array_equal(theirs, ours):
                parents[window], shifts[window] = other, shift
                break
    return _placed(parents, shifts) if np.mean(parents >= 0) >= MIN_LINKED else None


def _row_codes(values: np.ndarray) -> np.ndarray:
    """Hash each row to 64 bits."""
    codes = np.zeros(len(values), np.uint64)
    for column in values.T:
        codes = (codes ^ np.ascontiguousarray(column).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        codes ^= codes >> np.uint64(29)
    return codes


def _placed(parents: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Follow each window back to the first of its record. Exactly periodic data has no first, and gives None."""
    roots, offsets = np.where(parents < 0, np.arange(len(parents)), parents), shifts
    for _ in range(len(parents).bit_length()):
        roots, offsets = roots[roots], offsets + offsets[roots]
    return None if np.any(parents[roots] >= 0) else (np.unique(roots, return_inverse=True)[1], offsets)

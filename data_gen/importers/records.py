"""The import of measured records, which are broken at their gaps and split in time."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.sets.dataset import RECORD, SPLITS, Header, Trajectories
from data_gen.sets.records import GAP_FACTOR, GAP_QUANTILE, GIVEN, Stretch, pieces, training_series
from data_gen.signals.linear import fit_linear_model

MIN_SAMPLES = 256  # A shorter record leaves too little to learn from, and to score after the samples that start a run.
MIN_STRETCH = 32  # A shorter stretch between two gaps is left out, since its unknown start would dominate it.
RECORD_SPLIT = (0.1, 0.15)  # These last fractions of each record are held out for validation and then for the test.
# A window's burn-in has between these numbers of samples. The upper limit bounds the cost of a training step.
MIN_BURN_IN, MAX_BURN_IN = 16, 1024
BURN_IN_FRACTION = 1 / 8  # The burn-in takes at most this fraction of the training samples, so that windows differ.
WINDOW_FACTOR, MIN_WINDOW = 2.5, 128  # A window is this many burn-ins long, so that most of its samples are scored.
SIZING_STATES = 4  # The burn-in is measured on at most this many states, since each takes a second.


def assemble_records(
    records: Sequence[Stretch], header: Header, split: tuple[float, float] | None
) -> tuple[Header, dict[str, Iterator[Trajectories]], list[str]]:
    """Return the header, each split in blocks, and what was done, in words. `header` gives the names and units."""
    steps = np.concatenate([np.diff(one.times) for one in records])
    longest_step = GAP_FACTOR * np.quantile(steps, GAP_QUANTILE)
    by_record = [_unbroken(one, longest_step) for one in records]
    stretches = [one for own in by_record for one in _split_in_time(own, split or RECORD_SPLIT)]
    given, usable = sum(map(len, records)), sum(map(len, stretches))
    _check_enough(stretches, header, given)

    burn_in, memory = _burn_in_and_memory(stretches)
    window = min(max(round(WINDOW_FACTOR * burn_in), MIN_WINDOW), max(one.counts[0] for one in stretches))
    plan = {
        "stretches": [list(one.counts) for one in stretches],
        "burn_in": burn_in,
        "window": window,
        "memory": memory,
    }
    key = hashlib.sha256(repr(plan).encode())
    for array in (array for one in stretches for array in (one.inputs, one.times, one.states, one.signals)):
        key.update(np.ascontiguousarray(array).ravel().data)
    origin: dict[str, Any] = {"imported": True, "key": key.hexdigest()[:16], RECORD: plan}
    times = max(stretches, key=len).times[:window]

    if memory is None and sum(one.counts[0] > 0 for one in stretches) > 1:
        logging.getLogger("lilan").warning(
            "the system does not forget its past, as when it integrates, so training takes every stretch to start from "
            "the same state. If they do not, give each one's starting value as an input, or train on the longest alone."
        )
    counts = np.sum([one.counts for one in stretches], axis=0)
    notes = [
        f"record: {usable:,} samples, split in time into "
        + ", ".join(f"{count:,} {name}" for count, name in zip(counts, SPLITS, strict=True)),
        f"windows: {window} samples, of which the first {burn_in} let the unknown starting state fade",
    ]
    if gaps := len(stretches) - sum(map(bool, by_record)):
        notes.append(f"gaps: {gaps} steps of over {longest_step:.4g} break the record, and each part starts afresh")
    if usable < given:
        notes.append(f"left out: {given - usable:,} rows without their signals, or among under {MIN_STRETCH} in a row")
    if missing := sum(int(np.isnan(one.states).sum()) for one in stretches):
        notes.append(f"missing: {missing:,} values of the states are no numbers, and are neither learnt nor scored")
    splits: dict[str, Iterator[Trajectories]] = {name: pieces(stretches, name, window) for name in SPLITS}
    return replace(header, times=times - times[0], origin=origin), splits, notes


def joined_windows(windows: Sequence[Stretch], records: np.ndarray, offsets: np.ndarray) -> list[Stretch]:
    """Join overlapping windows into the records that they were cut from, given each one's record and first row."""
    joined = []
    for record in range(records.max() + 1):
        rows = np.flatnonzero(records == record)
        end, parts = 0, []
        for row in rows[np.argsort(offsets[rows], kind="stable")]:
            one, new = windows[row], slice(end - offsets[row], None)
            parts.append((np.diff(one.times, prepend=0)[new], one.states[new], one.signals[new]))
            end += len(parts[-1][0])
        steps, states, signals = map(np.concatenate, zip(*parts, strict=True))
        joined.append(Stretch(windows[rows[0]].inputs, steps.cumsum(), states, signals, ()))
    return joined


def windows_in_time(
    records: np.ndarray, offsets: np.ndarray, lengths: np.ndarray, split: tuple[float, float] | None
) -> dict[str, np.ndarray]:
    """Split overlapping windows in time, and leave out those that share a row with a window of a later split.

    The result is empty if the windows are too few for that.
    """
    sizes = np.zeros(records.max() + 1, int)
    np.maximum.at(sizes, records, offsets + lengths)
    firsts = offsets + (sizes.cumsum() - sizes)[records]
    val, test = split or RECORD_SPLIT
    end, rows = sizes.sum(), {}
    for name, fraction in (("test", test), ("val", val), ("train", 1)):
        before = np.flatnonzero(firsts + lengths <= end)
        if len(before) < (2 if name == "train" else 1):
            return {}
        rows[name] = before[firsts[before] >= min(end - fraction * sizes.sum(), firsts[before].max())]
        end = firsts[rows[name]].min()
    return {name: rows[name] for name in SPLITS}


def _unbroken(record: Stretch, longest_step: float) -> list[Stretch]:
    """Drop the rows that lack a signal, and return the long enough stretches between the gaps that remain."""
    rows = np.flatnonzero(~np.isnan(record.signals).any(axis=1))
    parts = np.split(rows, 1 + np.flatnonzero(np.diff(record.times[rows]) > longest_step))
    return [
        Stretch(record.inputs, record.times[own], record.states[own], record.signals[own], ())
        for own in parts
        if len(own) >= MIN_STRETCH and not np.isnan(record.states[own]).all(axis=0).any()
    ]


def _split_in_time(stretches: list[Stretch], split: tuple[float, float]) -> Iterator[Stretch]:
    """Assign the last samples of one record's stretches to the test, and those before them to validation."""
    total, first = sum(map(len, stretches)), 0
    edges = np.round(total * np.array([0, 1 - sum(split), 1 - split[1], 1])).astype(int)
    for one in stretches:
        yield replace(one, counts=tuple(np.diff((edges - first).clip(0, len(one))).tolist()))
        first += len(one)


def _check_enough(stretches: Sequence[Stretch], header: Header, given: int) -> None:
    """Refuse a record that is too short, or in which some split has no measurement of a state."""
    if (usable := sum(map(len, stretches))) < MIN_SAMPLES:
        lost = f" in stretches of {MIN_STRETCH} or more between its gaps" if usable < given else ""
        raise InputError(
            f"the record has {usable} samples{lost}, and needs at least {MIN_SAMPLES} to train on its start and to "
            "test on its end. Measure for longer, or give several records."
        )
    if max(one.counts[0] for one in stretches) < MIN_STRETCH:
        raise InputError(f"no record has the {MIN_STRETCH} samples in a row that training needs. Give longer ones.")
    for split in SPLITS:
        measured = sum((~np.isnan(one.states[one.rows_of(split)])).sum(axis=0) for one in stretches)
        if np.min(measured) < 2:
            name = header.state_names[int(np.argmin(measured))]
            raise InputError(f"the {split} part of the record has no measurements of {name}. Cut it where those end.")


def _burn_in_and_memory(stretches: Sequence[Stretch]) -> tuple[int, int | None]:
    """Return the burn-in, and how many samples back the signals matter, or None if the system does not forget them.

    Linear models decide both. The burn-in lets their impulse responses die out, as far as its limits allow.
    """
    lengths = np.array([one.counts[0] for one in stretches])
    usual = (lengths**2).sum() / lengths.sum()  # This is the length of the stretch in which a sample usually lies.
    limit = int(min(MAX_BURN_IN, BURN_IN_FRACTION * lengths.sum(), usual / WINDOW_FACTOR))
    burn_in, memories = min(MIN_BURN_IN, limit), []
    for state in np.unique(np.linspace(0, stretches[0].states.shape[1] - 1, SIZING_STATES).round().astype(int)):
        series = training_series(stretches, state)
        model = fit_linear_model(series, GIVEN)
        burn_in = max(burn_in, model.settling(limit))
        memories.append(model.memory(series, GIVEN))
    return burn_in, max(burn_in, *filter(None, memories)) if all(memories) else None

"""The assembly of imported columns into checked times, inputs and states, split by trajectory."""

import hashlib
import itertools
import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.arrays import first_true_cell
from data_gen.base.errors import InputError, listing
from data_gen.base.shapes import fields_among
from data_gen.base.units import is_unit
from data_gen.importers.checks import checked_times
from data_gen.importers.headers import stated_unit
from data_gen.importers.melted import name_column, pivoted
from data_gen.importers.overlap import window_places
from data_gen.importers.records import assemble_records, joined_windows, windows_in_time
from data_gen.importers.roles import Roles, find_roles, time_unit
from data_gen.importers.series import DEFAULT_SPLIT, MAX_IMPORT_VALUES, Collection, Options
from data_gen.sets.dataset import MOST_POOLED, SPLITS, Header, Histories, Trajectories
from data_gen.sets.duplicates import run_groups
from data_gen.sets.hdf5 import check_size
from data_gen.sets.records import Stretch

MIN_TRAJECTORIES = 4  # Validation and testing take one trajectory each, and training needs two.
BLOCK_VALUES = 1_000_000  # This many states are padded at a time, which takes 8 MB and keeps NumPy's calls few.
MAX_CROSS_VALIDATED_INPUTS = 16  # With 30 initial values as inputs, a distillation teacher did more harm than good.
MIN_PER_INPUT = 6  # From this many trajectories along each independent input, the data no longer limit a network.
MIN_IN_TOTAL = 64  # Fewer trajectories than this are always scarce, since a hold-out split of them is too small.
# An initial state follows the first signals if they explain all but this fraction of its standard deviation. That
# allows for noise and for the cubic fit's own error, and still keeps a state that varies by itself.
MAX_UNEXPLAINED = 0.05
AS_RECORD = "To join them and to get the error of a free run, give record=True or --record."
COMPARED_STATES = 8  # Overlap is sought in at most this many states, which tell rows apart as well as a whole field.
Places = tuple[np.ndarray, np.ndarray]  # These are each window's record, and its first row there.
log = logging.getLogger("lilan")


def assemble(collection: Collection, options: Options) -> tuple[Header, dict[str, Iterator[Trajectories]], list[str]]:
    """Return the header, each split in blocks, and what was understood, in words.

    A data set pads every trajectory to the longest. Only one block is padded at a time, so that memory follows the
    rows that were read. Guesses that may be wrong are logged as warnings.
    """
    if options.record and not options.signals:
        raise InputError("a measured record needs the signals that drive it, and none came. Name them with --signals.")
    count = len(collection)
    is_record = bool(options.signals) and (count < MIN_TRAJECTORIES if options.record is None else options.record)
    if count < MIN_TRAJECTORIES and not is_record:
        raise InputError(
            f"only {count} trajectories were found. Give at least {MIN_TRAJECTORIES}, to split three ways."
        )
    if collection.texts and (column := name_column(collection, options)) is not None:
        collection, options = pivoted(collection, column, options)
    roles = find_roles(collection, options)
    times = checked_times(collection, roles, options, allows_gaps=is_record)
    starts, lengths = collection.starts, collection.lengths
    places = _overlap(collection, roles)
    if is_record:
        return _as_records(collection, roles, options, times, places)
    check_size((count, int(lengths.max()), len(roles.states)), "the padded data", MAX_IMPORT_VALUES)
    check_size((count, int(lengths.max()), len(roles.signals)), "the padded signals", MAX_IMPORT_VALUES)
    state_names, signal_names = ([roles.names[column] for column in own] for own in (roles.states, roles.signals))
    inputs, input_names = _inputs(collection, options, roles, times[starts])
    _check_distinct(state_names, [*input_names, *signal_names])
    first_times = times[: lengths[0]].copy()
    shared = bool(np.ptp(lengths) == 0) and bool(
        np.all(np.abs(times.reshape(count, -1) - first_times) <= 1e-9 * np.diff(first_times).min())
    )
    if collection.planned_times is not None:
        span = collection.planned_times
    elif shared:
        span, times = first_times, np.tile(first_times, count)
    elif signal_names:
        longest = np.argmax(times[starts + lengths - 1] - times[starts])
        span = times[starts[longest] :][: lengths[longest]]
    else:
        span = np.unique(np.quantile(times, np.linspace(0, 1, lengths.max())))
    if places and (rows := windows_in_time(*places, lengths, options.split)):
        left_out = count - sum(map(len, rows.values()))
        collection.doubts.append(
            f"the trajectories overlap, so they are split in time, and {left_out} that span two splits are left out. "
            f"The error is that of single windows. {AS_RECORD}"
        )
    else:
        if places:
            collection.doubts.append(
                "the trajectories overlap, and are too few to split in time. The test has then seen its samples in "
                f"training, so the reported error and the error estimate will be far too small. {AS_RECORD}"
            )
        rows = collection.splits or _split(collection, inputs, times, roles, options)
    if not all(len(rows[split]) for split in SPLITS):
        raise InputError("a split would be empty. Give more trajectories, or change --split.")
    padded = partial(_padded_blocks, collection, max(len(roles.states), len(roles.signals)))
    key, every = hashlib.sha256(np.ascontiguousarray(inputs).data), np.arange(count)
    sources = [(times[:, None], [0]), (collection.values, roles.states), (collection.values, roles.signals)]
    for array in itertools.chain(*(padded(every, *source) for source in sources), rows.values()):
        key.update(np.ascontiguousarray(array).ravel().data)
    units = _units(collection, roles, ("time", *state_names, *input_names, *signal_names))
    origin: dict[str, Any] = {"imported": True, "key": key.hexdigest()[:16]}
    cross_validates = not (collection.splits or options.split or signal_names) and _are_scarce(inputs)
    header = Header(
        times=span,
        input_names=input_names,
        state_names=state_names,
        units=units,
        origin=origin | {"pooled": ["train", "val"]} if cross_validates else origin,
        shapes={} if collection.splits else fields_among(state_names, collection.shapes),
        ends_early=collection.planned_times is not None and not signal_names,
        signal_names=signal_names,
    )
    for doubt in dict.fromkeys(collection.doubts):
        log.warning(doubt)
    notes = [*collection.notes, *_summary(collection, roles, header, shared), *_examples(collection, header, inputs)]
    notes.append("trajectories: " + ", ".join(f"{len(rows[split])} {split}" for split in SPLITS))
    if cross_validates:
        notes.append("with so few, val is trained on too and cross-validated, unless --split is given")

    def blocks(chosen: np.ndarray) -> Iterator[Trajectories]:
        done = 0
        for own_times, states, signals in zip(*(padded(chosen, *source) for source in sources), strict=True):
            arrays = inputs[chosen[done : done + len(states)]], own_times[..., 0], states
            yield Histories(*arrays, signals) if signal_names else Trajectories(*arrays)
            done += len(states)

    return header, {split: blocks(rows[split]) for split in SPLITS}, notes


def _check_distinct(state_names: list[str], input_names: list[str]) -> None:
    for kind, names in (("state", state_names), ("input", input_names)):
        if len(set(names)) < len(names):
            raise InputError(f"two {kind}s are called '{max(names, key=names.count)}'. Rename one, or use --names.")


def _overlap(collection: Collection, roles: Roles) -> Places | None:
    """Return where the trajectories lie in longer records, if they are overlapping windows under signals."""
    if not roles.signals or collection.splits or len(collection) == 1:
        return None
    columns = [*roles.signals, *roles.states[:COMPARED_STATES]]
    return window_places(collection.values[:, columns], collection.lengths)


def _are_alike(collection: Collection, roles: Roles, options: Options, records: np.ndarray) -> bool:
    """Return whether all windows of each record have the same inputs, so that they can be joined."""
    inputs = _inputs(collection, options, roles, None)[0]
    return not options.initial_inputs and np.array_equal(
        inputs, inputs[np.unique(records, return_index=True)[1]][records]
    )


def _as_records(
    collection: Collection, roles: Roles, options: Options, times: np.ndarray, places: Places | None
) -> tuple[Header, dict[str, Iterator[Trajectories]], list[str]]:
    """Assemble the trajectories as measured records. Windows with `places` are joined first."""
    if options.initial_inputs:
        raise InputError("a record's starting state is estimated, and is no input. Leave out --initial-inputs.")
    inputs, input_names = _inputs(collection, options, roles, None)
    state_names, signal_names = ([roles.names[column] for column in own] for own in (roles.states, roles.signals))
    _check_distinct(state_names, [*input_names, *signal_names])
    arrays = times, collection.values[:, roles.states], collection.values[:, roles.signals]
    parts = zip(inputs, *(np.split(array, collection.starts[1:]) for array in arrays), strict=True)
    records = [Stretch(own, own_times, states, signals, ()) for own, own_times, states, signals in parts]
    if places:
        if not _are_alike(collection, roles, options, places[0]):
            raise InputError("the records overlap, but differ in their inputs. Give each sample once.")
        records = joined_windows(records, *places)
        collection.doubts.append(
            f"the {len(collection)} trajectories are overlapping windows, which would leak into the test. They are "
            f"joined into {len(records)} record(s) and split in time. To predict from a known start, give observed=."
        )
    for doubt in dict.fromkeys(collection.doubts):
        log.warning(doubt)
    units = _units(collection, roles, ("time", *state_names, *input_names, *signal_names))
    named = Header(times, input_names, state_names, units, signal_names=signal_names)
    header, splits, notes = assemble_records(records, named, options.split)
    return header, splits, [*collection.notes, *_summary(collection, roles, header, False)[1:], *notes]


def _units(collection: Collection, roles: Roles, names: Sequence[str]) -> dict[str, str]:
    """Return the units that the source states for these names. They may be in a row, or in the headers."""
    units = {name: unit for name in names if (unit := stated_unit(name)[1])} | dict(collection.units)
    if roles.time is not None:
        header = roles.names[roles.time]
        if unit := units.get(header) or (time_unit(header) if is_unit(time_unit(header)) else ""):
            units["time"] = unit
    return {name: unit for name, unit in units.items() if name in names}


def _are_scarce(inputs: np.ndarray) -> bool:
    """Return whether the trajectories are so few that it pays to train on all of them and to cross-validate."""
    count, varying = len(inputs), inputs[:, np.ptp(inputs, axis=0) > 0]
    if count > MOST_POOLED or inputs.shape[1] > MAX_CROSS_VALIDATED_INPUTS:
        return False
    ranks = varying.argsort(axis=0).argsort(axis=0) - (count - 1) / 2
    independent = np.linalg.matrix_rank(ranks, rtol=0.05)
    return count < max(MIN_IN_TOTAL, float(MIN_PER_INPUT) ** independent)


def _padded_blocks(
    collection: Collection, width: int, chosen: np.ndarray, values: np.ndarray, columns: list[int]
) -> Iterator[np.ndarray]:
    """Yield some columns of the chosen trajectories as (trajectory, time, column), with NaN after each one's end.

    The blocks are sized for `width` columns, so that those of the times, the states and the signals go together.
    """
    starts, steps = collection.starts, np.arange(collection.lengths.max())
    size = max(1, BLOCK_VALUES // (len(steps) * width))
    for first in range(0, len(chosen), size):
        own = chosen[first : first + size]
        is_present = steps < collection.lengths[own, None]
        block = np.full((*is_present.shape, len(columns)), np.nan)
        block[is_present] = values[np.ix_((starts[own, None] + steps)[is_present], np.array(columns, int))]
        yield block


def _summary(collection: Collection, roles: Roles, header: Header, shared: bool) -> list[str]:
    source = "" if roles.time is None else f"column '{roles.names[roles.time]}', "
    longest = collection.lengths.max()
    count = f"{longest} shared" if shared else f"each trajectory's own, up to {longest},"
    used = {roles.time, *roles.inputs, *roles.states, *roles.signals}
    unused = [name for column, name in enumerate(roles.names) if column not in used]
    lines = [
        f"times: {source}{count} from {header.times[0]:g} to {header.times[-1]:g}",
        f"states ({len(header.state_names)}): {listing(header.state_names, 40)}",
        f"inputs ({len(header.input_names)}): {listing(header.input_names, 40)}",
    ]
    if signals := header.signal_names:
        lines.append(f"signals ({len(signals)}): {listing(signals, 40)}; each holds until the next time")
    if unused:
        lines.append(f"columns left out: {listing(unused)}")
    return lines


def _examples(collection: Collection, header: Header, inputs: np.ndarray) -> list[str]:
    """Return lines that show a few trajectories beside their separately given inputs, for the user to check."""
    if collection.inputs is None:
        return []
    lines = []
    for row in sorted({0, 1, len(inputs) // 2, len(inputs) - 1}):
        values = (f"{name} = {value:.6g}" for name, value in zip(header.input_names, inputs[row], strict=True))
        lines.append(f"  {collection.name_of(row)}: {listing(values, 4)}")
    return lines


def _inputs(
    collection: Collection, options: Options, roles: Roles, start_times: np.ndarray | None
) -> tuple[np.ndarray, list[str]]:
    """Return the inputs and their names.

    The initial values that vary become inputs if no others are given, in a CODES file, and with --initial-inputs.
    Records have no `start_times`, and their initial values are never inputs.
    """
    count = len(collection)
    columns = [collection.values[collection.starts][:, roles.inputs]]
    names = [roles.names[column] for column in roles.inputs]
    if (given := collection.inputs) is not None:
        if given.ndim != 2 or len(given) != count:
            raise InputError(
                f"the inputs have the shape {given.shape}. Give one row for each of the {count} trajectories."
            )
        if fault := first_true_cell(~np.isfinite(given)):
            row, column = fault
            place = f"{collection.name_of(row)} in {collection.source(row)}"
            raise InputError(f"input {column} of {place} is NaN or infinite. Correct it.")
        columns.append(given)
        names += collection.input_names or [f"p{index + 1}" for index in range(given.shape[1])]
    if start_times is not None and (not names or collection.splits or options.initial_inputs):
        initial = np.column_stack([collection.values[collection.starts][:, roles.states], start_times])
        varies = np.ptp(initial, axis=0) > 1e-9 * np.abs(initial).max(axis=0)
        if roles.signals:
            varies = _as_initial_inputs(collection, options, varies, initial, roles)
        columns.append(initial[:, varies])
        labels = [*(roles.names[column] for column in roles.states), "start_time"]
        names += [label for label, used in zip(labels, varies, strict=True) if used]
    inputs = np.hstack(columns)
    if not (roles.signals or np.ptp(inputs, axis=0).any()):
        raise InputError(
            "no input varies between the trajectories, nor does the initial state. Give --input-columns, or --inputs "
            "with a table such as 'file,k' and then 'run1.csv,0.5', or --name-pattern '{k}.csv' for numbers in "
            "the files' names."
        )
    if options.input_names and len(options.input_names) != len(names):
        raise InputError(
            f"--input-names gives {len(options.input_names)} names for the inputs {listing(names)}. Name them all."
        )
    return inputs, list(options.input_names) or names


def _as_initial_inputs(
    collection: Collection, options: Options, varies: np.ndarray, initial: np.ndarray, roles: Roles
) -> np.ndarray:
    """Return which initial values are inputs under signals. The start time is never one.

    A state that only follows the first signals, as a voltage follows a current, is not one either. A cubic fit in each
    signal detects such a state, if there are enough trajectories for the fit.
    """
    first = collection.values[collection.starts][:, roles.signals]
    first = (first - first.mean(axis=0)) / first.std(axis=0).clip(1e-300)
    terms = np.hstack([first**power for power in range(4)])
    is_input = np.append(varies[:-1], False)
    if not options.initial_inputs and len(terms) >= 2 * terms.shape[1]:
        offsets = initial - initial.mean(axis=0)
        residual = offsets - terms @ np.linalg.lstsq(terms, offsets)[0]
        is_input &= residual.std(axis=0) > MAX_UNEXPLAINED * offsets.std(axis=0)
    return is_input


def _split(
    collection: Collection, inputs: np.ndarray, times: np.ndarray, roles: Roles, options: Options
) -> dict[str, np.ndarray]:
    """Split at random. Duplicates and near-duplicates stay together, so that no test case is also trained on."""
    causes, histories = inputs, None  # A trajectory's inputs, and any history of signals, decide its states.
    if roles.signals:
        elapsed = times - np.repeat(times[collection.starts], collection.lengths)
        histories = np.split(np.column_stack([elapsed, collection.values[:, roles.signals]]), collection.starts[1:])
        digests = [hashlib.sha256(history.tobytes()).digest() for history in histories]
        causes = np.column_stack([inputs, np.unique(digests, return_inverse=True)[1]])
    _, first, group = np.unique(causes, axis=0, return_index=True, return_inverse=True)
    original = first[group]  # For each trajectory, this is the first one with the same inputs.
    duplicates = np.flatnonzero(original != np.arange(len(inputs)))[:1000]
    second_states = collection.values[collection.starts + 1][:, roles.states]
    agrees = np.isclose(second_states[duplicates], second_states[original[duplicates]], rtol=1e-3, atol=0).all(axis=1)
    if not agrees.all():
        row = duplicates[agrees.argmin()]
        collection.doubts.append(
            f"{collection.name_of(original[row])} and {collection.name_of(row)} have the same inputs but differ. "
            "If an input is missing, give --inputs, --initial-inputs or --name-pattern."
        )
    repeats = run_groups(inputs, histories)
    if repeats.max() + 1 < len(first):
        collection.notes.append(
            f"near-duplicates: {len(inputs)} trajectories form {repeats.max() + 1} groups, each kept in one split"
        )
    order = np.random.default_rng(options.seed).permutation(repeats.max() + 1)
    val, test = (max(1, round(fraction * len(order))) for fraction in options.split or DEFAULT_SPLIT)
    groups = {"train": order[val + test :], "val": order[:val], "test": order[val : val + test]}
    return {split: np.flatnonzero(np.isin(repeats, groups[split])) for split in SPLITS}

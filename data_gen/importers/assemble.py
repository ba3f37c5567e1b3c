"""From columns as they were read to checked times, inputs and states, split by trajectory."""

import hashlib
import re
from dataclasses import dataclass

import numpy as np

from data_gen.dataset import SPLITS, Header, Trajectories
from data_gen.errors import InputError, listing
from data_gen.hdf5 import check_size
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options, Series, pick_column

MIN_TRAJECTORIES = 4
_TIME_NAME = re.compile(r"(time|times|zeit|temps)([\s_]*[\[(/].*|_[a-z]+)?", re.IGNORECASE)


@dataclass(frozen=True)
class _Roles:
    names: list[str]
    time: int | None
    inputs: list[int]
    states: list[int]


def assemble(collection: Collection, options: Options) -> tuple[Header, dict[str, Trajectories], list[str]]:
    """The header, the splits, and what was understood, in words."""
    series = collection.series
    if len(series) < MIN_TRAJECTORIES:
        raise InputError(
            f"only {len(series)} trajectories were found. Give at least {MIN_TRAJECTORIES}, to split three ways."
        )
    roles = _roles(collection, options)
    longest = max(len(one.values) for one in series)
    check_size((len(series), longest, len(roles.states)), "the padded data", MAX_IMPORT_VALUES)
    times = np.full((len(series), longest), np.nan)
    states = np.full((len(series), longest, len(roles.states)), np.nan)
    for index, one in enumerate(series):
        own = _checked_times(one, _times_of(collection, index, roles), roles)
        times[index, : len(own)], states[index, : len(own)] = own, one.values[:, roles.states]

    state_names = [roles.names[column] for column in roles.states]
    inputs, input_names = _inputs(collection, options, roles, times, states)
    for kind, names in (("state", state_names), ("input", input_names)):
        if len(set(names)) < len(names):
            raise InputError(f"two {kind}s are called '{max(names, key=names.count)}'. Rename one, or use --names.")

    shared = bool(np.all(np.abs(times - times[0]) <= 1e-9 * np.diff(times[0]).min()))
    if shared:
        span = times[0].copy()
        times[:] = span
    else:
        span = np.unique(np.nanquantile(times, np.linspace(0, 1, longest)))
    everything = Trajectories(inputs, times, states)
    rows = collection.splits or _split(inputs, options)
    if not all(len(rows[split]) for split in SPLITS):
        raise InputError("a split would be empty. Give more trajectories, or change --split.")
    key = hashlib.sha256(b"".join(np.ascontiguousarray(a).tobytes() for a in (inputs, times, states, *rows.values())))
    header = Header(span, input_names, state_names, origin={"imported": True, "key": key.hexdigest()[:16]})

    source = "" if roles.time is None else f"column '{roles.names[roles.time]}', "
    count = f"{longest} shared" if shared else f"each trajectory's own, up to {longest},"
    unused = [name for i, name in enumerate(roles.names) if i not in (roles.time, *roles.inputs, *roles.states)]
    notes = [
        *collection.notes,
        f"times: {source}{count} from {span[0]:g} to {span[-1]:g}",
        f"states ({len(state_names)}): {listing(state_names, 40)}",
        f"inputs ({len(input_names)}): {listing(input_names, 40)}",
        *([f"columns left out: {listing(unused)}"] if unused else []),
        "trajectories: " + ", ".join(f"{len(rows[split])} {split}" for split in SPLITS),
    ]
    return header, {split: everything[rows[split]] for split in SPLITS}, notes


def _roles(collection: Collection, options: Options) -> _Roles:
    source, width = collection.series[0].source, collection.series[0].values.shape[1]
    if options.names and len(options.names) != width:
        raise InputError(f"--names gives {len(options.names)} names, but {source} has {width} columns. Name them all.")
    given = list(options.names) or collection.names
    names = [(given[index] if given else "") or f"x{index}" for index in range(width)]
    inputs = [pick_column(names, name, source, "--input-columns") for name in options.input_columns]
    time = None
    if options.time_column:
        time = pick_column(names, options.time_column, source, "--time-column")
    elif collection.times is None:
        time = _find_time(collection, names, named=bool(given))
    # A spreadsheet's or pandas's row numbers come with an empty name.
    unnamed = [
        i for i in range(width) if given and not given[i] and np.all(np.diff(collection.series[0].values[:, i]) > 0)
    ]
    taken = (time, *collection.labels, *inputs, *unnamed)
    states = [pick_column(names, name, source, "--columns") for name in options.columns]
    states = states or [column for column in range(width) if column not in taken]
    if not states:
        raise InputError(f"{source} has no column left for the states. Check --columns and --input-columns.")
    return _Roles(names, time, inputs, states)


def _find_time(collection: Collection, names: list[str], named: bool) -> int:
    """The column called time or t. Without names, the first, if it rises in a table of text."""
    rises = [bool(np.all(np.diff(column) > 0)) for column in collection.series[0].values.T]
    for matches in (
        [bool(_TIME_NAME.fullmatch(name)) for name in names],
        [bool(re.fullmatch(r"t(\s*[\[(/].*)?", name)) for name in names],
        [
            name == "T" and rises[i] and len({one.values[0, i] for one in collection.series}) == 1
            for i, name in enumerate(names)
        ],
    ):
        if sum(matches) == 1:
            return matches.index(True)
    first = int(0 in collection.labels)
    if not named and collection.series[0].label is not None and first < len(names) and rises[first]:
        return first
    hint = " If each row is a quantity, add --transpose." if len(names) > len(collection.series[0].values) else ""
    raise InputError(
        f"no times were found in {collection.series[0].source} (columns: {listing(names)}). "
        f"Give --time-column NAME, or --times with a file, an array or log:FIRST:LAST:COUNT.{hint}"
    )


def _times_of(collection: Collection, index: int, roles: _Roles) -> np.ndarray:
    one, times = collection.series[index], collection.times
    if roles.time is not None or times is None:
        return one.values[:, roles.time]
    if times.shape not in ((len(one.values),), (len(collection.series), len(one.values))):
        raise InputError(
            f"the times have the shape {times.shape}, but {one.source} has {len(one.values)} times. "
            "Check --times, and --time-axis or --transpose."
        )
    return times[index] if times.ndim == 2 else times


def _checked_times(one: Series, times: np.ndarray, roles: _Roles) -> np.ndarray:
    used = roles.states + roles.inputs
    for column in sorted(one.faults.keys() & {roles.time, *used}):
        raise InputError(one.faults[column])
    for row, column in np.argwhere(~np.isfinite(np.column_stack([times, one.values[:, used]])))[:1]:
        name = "the time" if column == 0 else f"'{roles.names[used[column - 1]]}'"
        raise InputError(f"{one.where(row)}: {name} is NaN or infinite. Mend or remove that trajectory.")
    if len(times) < 2:
        raise InputError(f"{one.source}: a trajectory has fewer than two times. Remove it, or check the options.")
    for row in np.flatnonzero(np.diff(times) <= 0)[:1] + 1:
        fault = "is repeated" if times[row] == times[row - 1] else f"comes after {times[row - 1]:.10g}"
        raise InputError(
            f"{one.where(row)}: the time {times[row]:.10g} {fault}. Times must increase: sort them and remove repeats."
        )
    for row, column in np.argwhere(one.values[:, roles.inputs] != one.values[0, roles.inputs])[:1]:
        raise InputError(
            f"{one.where(row)}: the input '{roles.names[roles.inputs[column]]}' changes along a trajectory. "
            "Make it a state."
        )
    return times


def _inputs(
    collection: Collection, options: Options, roles: _Roles, times: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Those that were given. If there are none, or in a CODES file beside them, the initial values that vary."""
    count = len(collection.series)
    columns = [np.array([one.values[0, roles.inputs] for one in collection.series])]
    names = [roles.names[column] for column in roles.inputs]
    if (given := collection.inputs) is not None:
        given = given[:, None] if given.ndim == 1 else given.T if len(given) != count == given.shape[-1] else given
        if given.ndim != 2 or len(given) != count:
            raise InputError(
                f"the inputs have the shape {given.shape}. Give one row for each of the {count} trajectories."
            )
        for row, column in np.argwhere(~np.isfinite(given))[:1]:
            raise InputError(f"input {column} of {collection.series[row].source} is NaN or infinite. Mend it.")
        columns.append(given)
        names += collection.input_names or [f"p{index + 1}" for index in range(given.shape[1])]
    if not names or collection.splits or options.initial_inputs:
        initial = np.column_stack([states[:, 0], times[:, 0]])
        varies = np.ptp(initial, axis=0) > 1e-9 * np.abs(initial).max(axis=0)
        columns.append(initial[:, varies])
        labels = [*(roles.names[column] for column in roles.states), "start_time"]
        names += [label for label, used in zip(labels, varies, strict=True) if used]
    inputs = np.hstack(columns)
    if not np.ptp(inputs, axis=0).any():
        raise InputError(
            "no input varies between the trajectories, nor does the initial state. Give --inputs or --input-columns."
        )
    if options.input_names and len(options.input_names) != len(names):
        raise InputError(
            f"--input-names gives {len(options.input_names)} names for the inputs {listing(names)}. Name them all."
        )
    return inputs, list(options.input_names) or names


def _split(inputs: np.ndarray, options: Options) -> dict[str, np.ndarray]:
    """At random. Trajectories with the same inputs stay together, so that no test case is also trained on."""
    _, first, group = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)[np.random.default_rng(options.seed).permutation(len(first))]
    val, test = (max(1, round(share * len(first))) for share in options.split)
    groups = {"train": order[val + test :], "val": order[:val], "test": order[val : val + test]}
    return {split: np.flatnonzero(np.isin(group, groups[split])) for split in SPLITS}

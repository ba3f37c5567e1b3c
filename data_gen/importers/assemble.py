"""From columns as they were read to checked times, inputs and states, split by trajectory."""

import hashlib
import logging
from typing import Any

import numpy as np

from data_gen.base.arrays import first_true_cell
from data_gen.base.errors import InputError, listing
from data_gen.importers.checks import checked_times
from data_gen.importers.fields import fields_among
from data_gen.importers.melted import name_column, pivoted
from data_gen.importers.roles import Roles, find_roles
from data_gen.importers.series import MAX_IMPORT_VALUES, USUAL_SPLIT, Collection, Options
from data_gen.sets.dataset import MOST_POOLED, SPLITS, Header, Trajectories
from data_gen.sets.hdf5 import check_size

MIN_TRAJECTORIES = 4
MOST_POOLED_INPUTS = 16  # with 30 initial values as inputs, a teacher did more harm than good
DENSE, FEW = 6, 64  # trajectories along each independent input, and in all, from which they no longer limit a network
log = logging.getLogger("lilan")


def assemble(collection: Collection, options: Options) -> tuple[Header, dict[str, Trajectories], list[str]]:
    """The header, the splits, and what was understood, in words. Guesses that may be wrong are logged as warnings."""
    if (count := len(collection)) < MIN_TRAJECTORIES:
        raise InputError(
            f"only {count} trajectories were found. Give at least {MIN_TRAJECTORIES}, to split three ways."
        )
    if collection.texts and (column := name_column(collection, options)) is not None:
        collection, options = pivoted(collection, column, options)
    roles = find_roles(collection, options)
    times, states = _padded(collection, checked_times(collection, roles, options), roles)
    state_names = [roles.names[column] for column in roles.states]
    inputs, input_names = _inputs(collection, options, roles, times, states)
    for kind, names in (("state", state_names), ("input", input_names)):
        if len(set(names)) < len(names):
            raise InputError(f"two {kind}s are called '{max(names, key=names.count)}'. Rename one, or use --names.")
    shared = bool(np.all(np.abs(times - times[0]) <= 1e-9 * np.diff(times[0]).min()))
    if shared and collection.planned_times is None:
        span = times[0].copy()
        times[:] = span
    elif collection.planned_times is not None:
        span = collection.planned_times
    else:
        span = np.unique(np.nanquantile(times, np.linspace(0, 1, times.shape[1])))
    rows = collection.splits or _split(collection, inputs, states, options)
    if not all(len(rows[split]) for split in SPLITS):
        raise InputError("a split would be empty. Give more trajectories, or change --split.")
    key = hashlib.sha256()
    for array in (inputs, times, states, *rows.values()):
        key.update(np.ascontiguousarray(array).data)
    units = {name: unit for name, unit in collection.units.items() if name in ("time", *state_names, *input_names)}
    origin: dict[str, Any] = {"imported": True, "key": key.hexdigest()[:16]}
    may_pool = not (collection.splits or options.split) and _are_scarce(inputs)
    header = Header(
        times=span,
        input_names=input_names,
        state_names=state_names,
        units=units,
        origin=origin | {"pooled": ["train", "val"]} if may_pool else origin,
        shapes={} if collection.splits else fields_among(state_names, collection.shapes),
        ends_early=collection.planned_times is not None,
    )
    for doubt in dict.fromkeys(collection.doubts):
        log.warning(doubt)
    notes = [*collection.notes, *_understood(collection, roles, header, shared), *_pairs(collection, header, inputs)]
    notes.append("trajectories: " + ", ".join(f"{len(rows[split])} {split}" for split in SPLITS))
    if may_pool:
        notes.append("with so few, val is trained on too and cross-validated, unless --split is given")
    everything = Trajectories(inputs, times, states)
    return header, {split: everything[rows[split]] for split in SPLITS}, notes


def _are_scarce(inputs: np.ndarray) -> bool:
    """Whether the trajectories are so few that it pays to train on all, and to cross-validate."""
    count, varying = len(inputs), inputs[:, np.ptp(inputs, axis=0) > 0]
    if count > MOST_POOLED or inputs.shape[1] > MOST_POOLED_INPUTS:
        return False
    ranks = varying.argsort(axis=0).argsort(axis=0) - (count - 1) / 2
    independent = np.linalg.matrix_rank(ranks, rtol=0.05)
    return count < max(FEW, float(DENSE) ** independent)


def _padded(collection: Collection, times: np.ndarray, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(collection), int(collection.lengths.max()), len(roles.states))
    check_size(shape, "the padded data", MAX_IMPORT_VALUES)
    is_all = roles.states == list(range(collection.values.shape[1]))
    values = collection.values if is_all else collection.values.take(roles.states, axis=1)
    if len(times) == shape[0] * shape[1]:
        return times.reshape(shape[:2]).copy(), values.reshape(shape)
    present = np.arange(shape[1]) < collection.lengths[:, None]
    padded_times, states = np.full(shape[:2], np.nan), np.full(shape, np.nan)
    padded_times[present], states[present] = times, values
    return padded_times, states


def _understood(collection: Collection, roles: Roles, header: Header, shared: bool) -> list[str]:
    source = "" if roles.time is None else f"column '{roles.names[roles.time]}', "
    longest = collection.lengths.max()
    count = f"{longest} shared" if shared else f"each trajectory's own, up to {longest},"
    used = {roles.time, *roles.inputs, *roles.states}
    unused = [name for column, name in enumerate(roles.names) if column not in used]
    lines = [
        f"times: {source}{count} from {header.times[0]:g} to {header.times[-1]:g}",
        f"states ({len(header.state_names)}): {listing(header.state_names, 40)}",
        f"inputs ({len(header.input_names)}): {listing(header.input_names, 40)}",
    ]
    if unused:
        lines.append(f"columns left out: {listing(unused)}")
    return lines


def _pairs(collection: Collection, header: Header, inputs: np.ndarray) -> list[str]:
    """A few trajectories beside the inputs that came from elsewhere, for the user to check."""
    if collection.inputs is None:
        return []
    lines = []
    for row in sorted({0, 1, len(inputs) // 2, len(inputs) - 1}):
        values = (f"{name} = {value:.6g}" for name, value in zip(header.input_names, inputs[row], strict=True))
        lines.append(f"  {collection.name_of(row)}: {listing(values, 4)}")
    return lines


def _inputs(
    collection: Collection, options: Options, roles: Roles, times: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Those that were given. If there are none, or in a CODES file beside them, the initial values that vary."""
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
            raise InputError(
                f"input {column} of {collection.name_of(row)} in {collection.source(row)} is NaN or infinite. "
                "Correct it."
            )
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
            "no input varies between the trajectories, nor does the initial state. Give --input-columns, or --inputs "
            "with a table such as 'file,k' and then 'run1.csv,0.5', or --name-pattern '{k}.csv' for numbers in "
            "the files' names."
        )
    if options.input_names and len(options.input_names) != len(names):
        raise InputError(
            f"--input-names gives {len(options.input_names)} names for the inputs {listing(names)}. Name them all."
        )
    return inputs, list(options.input_names) or names


def _split(collection: Collection, inputs: np.ndarray, states: np.ndarray, options: Options) -> dict[str, np.ndarray]:
    """At random. Trajectories with the same inputs stay together, so that no test case is also trained on."""
    _, first, group = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    original = first[group]  # for each trajectory, the first that has its inputs
    twins = np.flatnonzero(original != np.arange(len(inputs)))[:1000]
    agrees = np.isclose(states[twins, 1], states[original[twins], 1], rtol=1e-3, atol=0).all(axis=1)
    if not agrees.all():
        row = twins[agrees.argmin()]
        collection.doubts.append(
            f"{collection.name_of(original[row])} and {collection.name_of(row)} have the same inputs but differ. "
            "If an input is missing, give --inputs, --initial-inputs or --name-pattern."
        )
    order = np.argsort(first)[np.random.default_rng(options.seed).permutation(len(first))]
    val, test = (max(1, round(share * len(first))) for share in options.split or USUAL_SPLIT)
    groups = {"train": order[val + test :], "val": order[:val], "test": order[val : val + test]}
    return {split: np.flatnonzero(np.isin(group, groups[split])) for split in SPLITS}

"""The import of trajectories that are already in memory."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.coordinates import check_coordinates_match, checked_coordinates
from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder
from data_gen.base.fingerprint import fingerprint
from data_gen.base.shapes import MOST_STATES, Shapes, shapes_of_array, state_names_of
from data_gen.importers.assemble import assemble
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options
from data_gen.sets.dataset import RECORD, SPLITS, write_dataset
from data_gen.sets.hdf5 import check_size


def store_arrays(
    states: np.ndarray | Mapping[str, np.ndarray],
    times: np.ndarray,
    inputs: np.ndarray | None,
    input_names: Sequence[str] | None,
    state_names: Sequence[str] | None,
    cache: Path,
    signals: Mapping[str, np.ndarray] | None = None,
    coordinates: Mapping[str, ArrayLike] | None = None,
    scalars: Mapping[str, np.ndarray] | None = None,
    record: bool | None = None,
) -> Path:
    """Check and split arrays as `lilan import` does, and return their data set's file, named by its content.

    The per-run numbers are the `scalars`, and those entries of a dict of `states` that have the shape (N,).
    """
    shapes: Shapes = {}
    scalars = dict(scalars or {})
    if isinstance(states, Mapping) and any(array.ndim > 1 for array in states.values()):
        scalars = {name: array for name, array in states.items() if array.ndim == 1} | scalars
        states = {name: array for name, array in states.items() if array.ndim != 1}
    nodes = checked_coordinates(coordinates, bool(signals))
    if len(nodes) == 1 and not isinstance(states, Mapping) and states.ndim > 2 and state_names is None:
        states = dict.fromkeys(nodes, states)  # An unnamed array is the field that the coordinates name.
    if isinstance(states, Mapping) or states.ndim > 3:
        states, shapes = _flattened(states, state_names)
        state_names = state_names_of(shapes)
    if states.ndim not in (2, 3) or times.shape not in (states.shape[1:2], states.shape[:2]):
        raise InputError(
            f"states has the shape {states.shape}, and times {times.shape}. Give (N, T, n_x), and (T,) or (N, T)."
        )
    if scalars and signals:
        raise InputError(
            f"{listing(scalars)} has one number for each run, and under signals a run may be of any length. "
            "Give its value at each time, such as the peak or the total so far."
        )
    if scalars:
        states, state_names = _with_scalars(np.atleast_3d(states), _as_texts(state_names), scalars)
        shapes = {**shapes, **dict.fromkeys(scalars, ())} if shapes else {}
    check_size(states.shape, "states", MAX_IMPORT_VALUES)
    check_size(states.shape[2:], "one time of states", MOST_STATES)
    collection = Collection.of_array(np.atleast_3d(np.asarray(states, float)), "states")
    collection.times, collection.shapes = np.asarray(times, float), shapes
    names = _as_texts(state_names)
    if signals:
        names = _with_signals(collection, names, signals, states.shape[:2])
    if times.ndim == 2:  # NaN pads the times of short trajectories.
        collection.take(np.flatnonzero(~np.isnan(times)), (~np.isnan(times)).sum(axis=1))
    if inputs is not None:
        collection.inputs = np.asarray(inputs[:, None] if inputs.ndim == 1 else inputs, float)
    options = Options(names=names, input_names=_as_texts(input_names), signals=list(signals or ()), record=record)
    try:
        header, splits, notes = assemble(collection, options)
    except InputError as error:
        raise InputError(_in_keywords(str(error))) from None
    if RECORD in header.origin:
        if scalars:
            raise InputError(f"a measured record has no per-run numbers, but {listing(scalars)} came. Leave them out.")
        logging.getLogger("lilan").info("Measured data:\n  %s", "\n  ".join(notes))
    if "pooled" in header.origin:  # The user never sees this file's test split, so it is cross-validated too.
        header = replace(header, origin=header.origin | {"pooled": list(SPLITS)})
    if scalars:
        if list(header.outputs)[-len(scalars) :] != list(scalars):
            raise InputError(f"the {len(scalars)} per-run numbers are named like the values of a field. Rename them.")
        header = replace(header, scalars=list(scalars), origin=header.origin | {"scalars": len(scalars)})
    if nodes:
        check_coordinates_match(nodes, header.shapes)
        origin = header.origin | {"key": fingerprint(header.origin["key"], nodes)[:16]}
        header = replace(header, coordinates=nodes, origin=origin)
    key = fingerprint(header.origin, header.input_names, header.state_names, header.shapes, *header.signal_names)[:16]
    path = make_folder(cache, "data_dir=DIR") / f"arrays-{key}.h5"
    if not path.exists():
        write_dataset(path, header, splits)
    return path


def _with_scalars(
    states: np.ndarray, names: list[str], scalars: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[str]]:
    """Append each per-run number to the states (N, T, n_x) as a constant column, and return them with all names."""
    for name, values in scalars.items():
        if values.shape != states.shape[:1] or not np.isfinite(values).all():
            raise InputError(
                f"the per-run number {name} has the shape {values.shape}, or is not finite. Give a finite number for "
                f"each of the {len(states)} runs."
            )
    columns = np.where(np.isnan(states[:, :, :1]), np.nan, np.column_stack(list(scalars.values()))[:, None])
    names = names or [f"x{index}" for index in range(states.shape[2])]
    return np.concatenate([states, columns], axis=2), [*names, *scalars]


def _with_signals(
    collection: Collection, names: list[str], signals: Mapping[str, np.ndarray], shape: tuple[int, ...]
) -> list[str]:
    """Append each signal to the collection as a column, and return the names of all columns."""
    width = collection.values.shape[1]
    if len(names) not in (0, width):
        raise InputError(f"state_names gives {len(names)} names, but states has {width} columns. Name them all.")
    for name, values in signals.items():
        if values.shape not in (shape, shape[1:]) or name in names:
            raise InputError(f"signal {name} has the shape {values.shape}. Give {shape}, under a name of its own.")
    columns = [np.broadcast_to(values, shape).ravel() for values in signals.values()]
    collection.values = np.column_stack([collection.values, *columns])
    return [*(names or (f"x{index}" for index in range(width))), *signals]


def _flattened(states: np.ndarray | Mapping[str, np.ndarray], names: Sequence[str] | None) -> tuple[np.ndarray, Shapes]:
    """Flatten a field or named outputs into states (N, T, n_x), and return them with the outputs' shapes."""
    if not isinstance(states, Mapping):
        shapes = shapes_of_array(states.shape[2:], None if names is None else _as_texts(names))
        if shapes is None:
            raise InputError(f"states has the shape {states.shape}, which state_names does not fit. Give one name.")
        return states.reshape(*states.shape[:2], -1), shapes
    if names is not None or len({array.shape[:2] for array in states.values()}) != 1:
        found = listing(f"{name} {array.shape}" for name, array in states.items())
        raise InputError(f"states holds {found or 'nothing'}. Give arrays (N, T, ...) alike, and no state_names.")
    cubes = [array.reshape(*array.shape[:2], -1) for array in states.values()]
    cube = cubes[0] if len(cubes) == 1 else np.concatenate(cubes, axis=-1)
    return cube, {name: array.shape[2:] for name, array in states.items()}


def _as_texts(names: Sequence[str] | None) -> list[str]:
    return [] if names is None else [str(name) for name in names]


def _in_keywords(message: str) -> str:
    """Reword a message for a caller in Python, to whom the options of `lilan import` mean nothing."""
    message = message.replace("--input-names", "input_names").replace("--names", "state_names")
    message = message.replace("--record", "record=True").replace("--signals.", "signals=.")
    return re.sub(r"\. [^.]*--.*", ". Check the arrays.", message)

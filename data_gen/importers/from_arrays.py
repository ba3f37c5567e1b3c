"""The import of trajectories from a file of arrays, with any times, inputs and signals that it holds."""

import fnmatch
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.importers.arrays import describe_arrays, list_arrays, named_array
from data_gen.importers.axes import Axes, find_axes, is_time_dimension
from data_gen.importers.beside import read_times
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options, Stored, natural_order
from data_gen.sets.hdf5 import check_size

TIME_NAMES = ("ts", "time", "times", "timesteps", "tspan", "t-coordinate")
INPUT_NAMES = ("inputs", "params", "parameters")

Arrays = dict[str, Stored]


def read_array_file(path: Path, options: Options, among_many: bool = False) -> Collection:
    """Read the trajectories of one file. With `among_many`, the file is one of many and may be a single trajectory."""
    arrays = list_arrays(path)
    own_times = {} if options.time_column else _times_in(arrays, options.times)
    own_inputs = {} if options.input_columns else _inputs_in(arrays, options.inputs)
    rest = {name: array for name, array in arrays.items() if name not in own_times | own_inputs}
    signals = {name: rest.pop(name) for name in (text.strip("/") for text in options.signals) if name in rest}
    states = _states_in(rest, path, options, among_many)
    rest = {name: array for name, array in rest.items() if name not in states}
    times = None
    if own_times:
        times = np.atleast_1d(_only(own_times).read().squeeze())
    elif options.times:
        times = read_times(options.times, options.dialect)
    n_times = None if times is None else times.shape[-1]

    first = _only(states)
    is_one = options.one_per_file or (among_many and _is_one_trajectory(first, options, own_inputs))
    if _is_one_for_each_time(states, n_times, options):
        first = _stacked_in_time(states)
        states = {"": first}
        options = replace(options, time_axis=len(first.shape) - 1)
    axes_of_a_run = len(first.shape) if is_one else len(first.shape) - 1
    if axes_of_a_run < 1:
        raise InputError(f"{first.source} has the shape {first.shape}. Give (trajectory, time, state).")
    axes = find_axes(first, n_times, next(iter(own_inputs.values()), None), rest, options, is_one)
    if axes_of_a_run > 2 and not first.dimensions and options.time_axis is None:
        raise InputError(f"{first.source} has the shape {first.shape}. Add --time-axis; the other axes become columns.")

    collection = _collected(states, axes, arrays)
    _add_signals(collection, signals, first, axes)
    collection.times = times
    collection.keys = [str(path)] if is_one else _labels(arrays, first, axes.trajectory)
    if own_times and (unit := _only(own_times).unit):
        collection.units["time"] = unit
    if own_inputs:
        _attach_inputs(collection, own_inputs, arrays, is_one)
    if first.dimensions:
        _drop_padding(collection)
    coordinates = first.dimensions or ()
    unused = {name: array for name, array in rest.items() if name.rpartition("/")[2] not in coordinates}
    _note_unused(collection, unused, options)
    return collection


def _collected(states: Arrays, axes: Axes, arrays: Arrays) -> Collection:
    """Join the arrays of states as columns, and name the columns where the file's `arrays` allow it."""
    first = _only(states)
    check_size((sum(math.prod(array.shape) for array in states.values()),), first.source, MAX_IMPORT_VALUES)
    cubes = [_oriented(array, first, axes) for array in states.values()]
    cube = cubes[0] if len(cubes) == 1 else np.concatenate(cubes, axis=2)
    collection = Collection.of_array(cube, first.source)
    for name, array in states.items():
        others = [length for axis, length in enumerate(array.shape) if axis not in (axes.trajectory, axes.time)]
        collection.shapes = {**collection.shapes, name: tuple(others)}
    if axes.doubt and len(states) == 1:
        collection.doubts.append(axes.doubt)
    if axes.trajectory is not None:
        collection.notes.append(f"{first.source}: {cube.shape} as (trajectory, time, column)")
    _name_columns(collection, states, [part.shape[2] for part in cubes], arrays, axes)
    return collection


def _add_signals(collection: Collection, signals: Arrays, first: Stored, axes: Axes) -> None:
    """Append each array of signals to the collection as a column, under its own name."""
    if not signals:
        return
    names = collection.names or [f"x{index}" for index in range(collection.values.shape[1])]
    shape, columns = (len(collection), int(collection.lengths[0])), []
    for name, array in signals.items():
        check_size(array.shape, array.source, MAX_IMPORT_VALUES)
        values = array.read().squeeze()
        is_turned = axes.trajectory is not None and axes.time < axes.trajectory
        if array.dimensions and first.dimensions and values.ndim == 2:
            is_turned = array.dimensions[0] == first.dimensions[axes.time]
        if values.shape[::-1] == shape and (is_turned or values.shape != shape):
            values = values.T
        if values.shape not in (shape, shape[1:]):
            raise InputError(
                f"{array.source} has the shape {array.shape}. Give a signal as (trajectory, time): {shape}."
            )
        columns.append(np.broadcast_to(values, shape).ravel())
        if array.unit:
            collection.units[name] = array.unit
    collection.values, collection.names = np.column_stack([collection.values, *columns]), [*names, *signals]


def _only(arrays: Arrays) -> Stored:
    return next(iter(arrays.values()))


def _times_in(arrays: Arrays, given: str | None) -> Arrays:
    """Return the array of times, which --times names or which has a usual name. A capital T is a temperature."""
    if given:
        return {name: array for name, array in arrays.items() if name == given.strip("/")}
    for name, array in arrays.items():
        own = name.rpartition("/")[2]
        if own == "t" or own.lower() in TIME_NAMES or (array.dimensions == (own,) and is_time_dimension(own)):
            return {name: array}
    return {}


def _inputs_in(arrays: Arrays, given: str | None) -> Arrays:
    if given:
        names = [given.strip("/")] if given.strip("/") in arrays else [name.strip(" /") for name in given.split(",")]
        return {name: arrays[name] for name in names} if all(name in arrays for name in names) else {}
    usual = [name for name in arrays if name.rpartition("/")[2].lower() in INPUT_NAMES]
    return {name: arrays[name] for name in usual[:1]}


def _states_in(arrays: Arrays, path: Path, options: Options, among_many: bool) -> Arrays:
    """Return the arrays that --states lists, where * stands for any text, or else the only array of the right rank."""
    if options.states:
        states: dict[str, Stored] = {}
        texts = [options.states] if options.states in arrays else [text.strip() for text in options.states.split(",")]
        for text in texts:
            fitting = [text] if text in arrays else sorted(fnmatch.filter(arrays, text.strip("/")), key=natural_order)
            states |= {name: named_array(arrays, name, path) for name in fitting or [text]}
        return states
    ranks = (3, 2) if among_many or options.one_per_file else (3,)
    for rank in ranks:
        found = {name: array for name, array in arrays.items() if len(array.shape) == rank}
        if len(found) == 1:
            return found
        if found:
            break
    raise InputError(
        f"{path} must hold one array of (trajectory, time, state), but has {describe_arrays(arrays)}. "
        "Name the states with --states, as one array or a list."
    )


def _is_one_trajectory(first: Stored, options: Options, inputs: Arrays) -> bool:
    """Return whether one of many files is a single trajectory: a vector, or a matrix without an input for each row."""
    if len(first.shape) != 2 or options.trajectory_axis is not None:
        return len(first.shape) == 1
    return not options.states and not any(array.shape[:1] == first.shape[:1] for array in inputs.values())


def _is_one_for_each_time(states: Arrays, n_times: int | None, options: Options) -> bool:
    first = _only(states)
    if options.stack:
        return options.stack == "times"
    has_time_axis = any(map(is_time_dimension, first.dimensions or ()))
    if len(states) == 1 or len(states) != n_times or has_time_axis:
        return False
    if n_times in first.shape:
        raise InputError(
            f"{listing(states)} may be an array for each state or for each time. Add --stack states or times."
        )
    return True


def _stacked_in_time(states: Arrays) -> Stored:
    first = _only(states)
    if any(array.shape != first.shape for array in states.values()):
        raise InputError(f"{describe_arrays(states)} differ in shape. Give the arrays of all times the same.")

    def stack() -> np.ndarray:
        return np.stack([array.read() for array in states.values()], axis=-1)

    dimensions = (*first.dimensions, "time") if first.dimensions else None
    return Stored(first.source, (*first.shape, len(states)), numeric=True, reader=stack, dimensions=dimensions)


def _oriented(array: Stored, first: Stored, axes: Axes) -> np.ndarray:
    """Read an array as (trajectory, time, column). Named axes may be in another order than in the first array."""
    wanted = [axis for axis in (axes.trajectory, axes.time) if axis is not None]
    own = wanted
    if first.dimensions and array.dimensions and {first.dimensions[axis] for axis in wanted} <= set(array.dimensions):
        own = [array.dimensions.index(first.dimensions[axis]) for axis in wanted]
    if max(own) >= len(array.shape) or [array.shape[axis] for axis in own] != [first.shape[axis] for axis in wanted]:
        raise InputError(
            f"{array.source} {array.shape} and {first.source} {first.shape} differ in their trajectories or times. "
            "Check --states."
        )
    values = np.moveaxis(array.read(), own, range(len(own)))
    if axes.trajectory is None:
        values = values[None]
    return values.reshape(*values.shape[:2], math.prod(values.shape[2:]))


def _labels(arrays: Arrays, array: Stored, axis: int | None) -> list[str] | None:
    """Return the coordinate along a named axis as text, or None if the file has none."""
    if axis is None or not array.dimensions:
        return None
    for name, other in arrays.items():
        if other.dimensions != (array.dimensions[axis],):
            continue
        if name.rpartition("/")[2] == array.dimensions[axis] or not other.numeric:
            check_size(other.shape, other.source, MAX_IMPORT_VALUES)
            return [f"{value:.12g}" if other.numeric else str(value).strip() for value in other.reader().tolist()]
    return None


def _name_columns(collection: Collection, states: Arrays, widths: list[int], arrays: Arrays, axes: Axes) -> None:
    names = []
    for (name, array), width in zip(states.items(), widths, strict=True):
        others = [axis for axis in range(len(array.shape)) if axis not in (axes.time, axes.trajectory)]
        labels = _labels(arrays, array, others[0]) if len(others) == 1 else None
        stem = name.rpartition("/")[2]
        if labels is None and len(states) == 1 and not (array.dimensions and width == 1):
            return  # The name of a file's only array says nothing about its columns.
        if labels and len(states) == 1 and labels[0][:1].isalpha():
            own = labels
        elif width == 1 and not labels:
            own = [stem]
        else:
            own = [f"{stem}_{label}" for label in labels or range(width)]
        if array.unit:
            collection.units |= dict.fromkeys(own, array.unit)
        names += own
    collection.names = names


def _attach_inputs(collection: Collection, inputs: Arrays, arrays: Arrays, is_one: bool) -> None:
    columns, names = [], []
    for name, array in inputs.items():
        values, stem, count = array.read(), name.rpartition("/")[2], len(collection)
        is_turned = values.ndim == 2 and len(values) != count and values.shape[1] == count
        if is_one:
            values = values.reshape(1, -1)
        elif values.ndim == 1:
            values = values[:, None]
        elif is_turned:
            values = values.T
        if values.ndim != 2 or len(values) != count:
            raise InputError(
                f"{array.source} has the shape {array.shape}. Give one row for each of the {count} trajectories."
            )
        axis_of_inputs = 0 if is_turned else 1
        if len(array.shape) == 2 and (labels := _labels(arrays, array, axis_of_inputs)):
            names += labels
        elif values.shape[1] == 1:
            names.append(stem)
        else:
            names += [f"{stem}_{index}" for index in range(values.shape[1])]
        if array.unit:
            collection.units[stem] = array.unit
        columns.append(values)
    collection.inputs = np.hstack(columns)
    if len(inputs) > 1 or _only(inputs).dimensions:
        collection.input_names = names


def _drop_padding(collection: Collection) -> None:
    """Drop the rows with which NetCDF pads both the times and the states of a short trajectory."""
    filled = ~np.isnan(collection.values).all(axis=1).reshape(len(collection), -1)
    lengths = filled.shape[1] - filled[:, ::-1].argmax(axis=1)
    times = collection.times
    if not isinstance(times, np.ndarray) or times.shape != filled.shape or not np.isnan(times).any():
        return
    if np.any(lengths < filled.shape[1]):
        kept = np.arange(filled.shape[1]) < lengths[:, None]
        collection.times = np.where(kept, times, np.nan)
        collection.take(np.flatnonzero(kept), lengths)
        collection.notes.append(f"{np.sum(lengths < filled.shape[1])} trajectories are shorter, and are filled up")


def _note_unused(collection: Collection, unused: Arrays, options: Options) -> None:
    if unused:
        collection.notes.append(f"not used: {describe_arrays(unused)}")
    maybe = [name for name, array in unused.items() if array.numeric and array.shape == (len(collection),)]
    if maybe and len(collection) > 1 and collection.inputs is None and not (options.inputs or options.input_columns):
        collection.doubts.append(
            f"{listing(maybe)} has a value for each trajectory, and is left out. --inputs {','.join(maybe)} uses it."
        )

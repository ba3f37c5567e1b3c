"""Trajectories from a three-dimensional array, and times or inputs from beside it."""

import re
from pathlib import Path

import numpy as np

from data_gen.errors import InputError
from data_gen.importers.arrays import Stored, describe_arrays, holds_arrays, list_arrays, named_array
from data_gen.importers.from_tables import read_whole
from data_gen.importers.series import Collection, Options, Series
from data_gen.importers.table import Dialect, Table

TIME_NAMES = ("t", "ts", "time", "times", "timesteps", "tspan")
INPUT_NAMES = ("inputs", "params", "parameters")
MAX_TIMES = 10_000_000


def read_array_file(path: Path, options: Options) -> Collection:
    arrays = list_arrays(path)
    if options.states:
        stored = named_array(arrays, options.states, path)
    else:
        cubes = [array for array in arrays.values() if len(array.shape) == 3]
        if len(cubes) != 1:
            raise InputError(
                f"{path} must hold one array of (trajectory, time, state), but has {describe_arrays(arrays)}. "
                "Name the states with --states."
            )
        stored = cubes[0]
    if len(stored.shape) not in (2, 3):
        raise InputError(f"{stored.source} has the shape {stored.shape}. Give (trajectory, time, state).")

    def beside(given: str | None, usual: tuple[str, ...]) -> Stored | None:
        """An array of this file, which the option names or which has a usual name."""
        if given:
            return arrays.get(given.strip("/"))
        return next((array for name, array in arrays.items() if name.rpartition("/")[2].lower() in usual), None)

    own_times = None if options.time_column else beside(options.times, TIME_NAMES)
    own_inputs = None if options.input_columns else beside(options.inputs, INPUT_NAMES)
    times = (
        np.atleast_1d(own_times.read().squeeze())
        if own_times
        else read_times(options.times, options.dialect)
        if options.times
        else None
    )
    states = _oriented(stored, times, options)
    collection = Collection([Series(f"{stored.source}, trajectory {i}", values) for i, values in enumerate(states)])
    collection.times = times
    collection.notes.append(f"{stored.source}: {states.shape} as (trajectory, time, column)")
    if own_inputs:
        collection.inputs = own_inputs.read()
    used = (stored, own_times, own_inputs)
    if unused := {name: array for name, array in arrays.items() if array not in used}:
        collection.notes.append(f"not used: {describe_arrays(unused)}")
    return collection


def read_times(spec: str, dialect: Dialect) -> np.ndarray:
    """From linspace:START:STOP:COUNT, logspace:FIRST:LAST:COUNT, a list such as 0,0.5,1, or a file."""
    try:
        if spaced := re.fullmatch(r"(lin|log)(?:space)?:([^:]+):([^:]+):(\d+)", spec):
            first, last, count = float(spaced[2]), float(spaced[3]), int(spaced[4])
            if not 0 < count <= MAX_TIMES or (spaced[1] == "log" and min(first, last) <= 0):
                raise InputError(
                    f"--times {spec}: give 1 to {MAX_TIMES:,} times; log takes the times, not their exponents."
                )
            return (np.linspace if spaced[1] == "lin" else np.geomspace)(first, last, count)
        return np.array([float(cell) for cell in spec.replace(",", " ").split()])
    except InputError:
        raise
    except ValueError:
        if not Path(spec).exists() and not Path(spec.rpartition(":")[0] or spec).exists():
            raise InputError(
                f"--times {spec} is no file or array. "
                "Give a file, numbers, lin:FIRST:LAST:COUNT or log:FIRST:LAST:COUNT."
            ) from None
    stored = separate_array(spec)
    return np.atleast_1d((stored.read() if stored else read_whole(Table(Path(spec), dialect)).numbers()).squeeze())


def separate_array(spec: str) -> Stored | None:
    """The array that FILE or FILE:NAME names, or None for a text table."""
    file, _, name = (spec, "", "") if Path(spec).exists() or ":" not in spec else spec.rpartition(":")
    if not holds_arrays(Path(file)):
        return None
    arrays = list_arrays(Path(file))
    if not name and len(arrays) != 1:
        raise InputError(f"{file} holds {describe_arrays(arrays)}. Name one as {file}:NAME.")
    return named_array(arrays, name or next(iter(arrays)), Path(file))


def _oriented(stored: Stored, times: np.ndarray | None, options: Options) -> np.ndarray:
    """As (trajectory, time, column). Unless it is given, the time axis is the one as long as the times, or else 1."""
    shape, time_axis = stored.shape, options.time_axis
    for axis in (time_axis, options.trajectory_axis):
        if axis is not None and not -len(shape) <= axis < len(shape):
            raise InputError(f"{stored.source} has no axis {axis}: its shape is {shape}. Count axes from 0.")
    if time_axis is None:
        fitting = [axis for axis, size in enumerate(shape) if times is not None and size == times.shape[-1]]
        if len(fitting) > 1 and 1 not in fitting:
            raise InputError(f"two axes of {stored.source} {shape} are as long as the times. Choose with --time-axis.")
        time_axis = fitting[0] if len(fitting) == 1 else 1
    time_axis %= len(shape)
    trajectory_axis = int(time_axis == 0) if options.trajectory_axis is None else options.trajectory_axis % len(shape)
    if trajectory_axis == time_axis:
        raise InputError(f"axis {time_axis} cannot be both time and trajectory. Set --time-axis and --trajectory-axis.")
    return np.atleast_3d(np.moveaxis(stored.read(), (trajectory_axis, time_axis), (0, 1)))

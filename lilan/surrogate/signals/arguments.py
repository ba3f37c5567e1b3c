"""Checks of the inputs, times and signals of a call, which are the same for a surrogate and for the solver."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column
from data_gen.problems.inputs import Choices
from lilan.surrogate.calls import check_finite, column_keys, is_table, real_array, trajectory_arrays

_NO_TIMES = np.empty(0)


class History(NamedTuple):
    """The arguments of a call in contiguous float64. The times and the signals may have one row for all inputs."""

    inputs: np.ndarray  # (N, n_in)
    times: np.ndarray  # (1 or N, T)
    signals: np.ndarray  # (1 or N, T, n_signals)

    def rows(self, rows: np.ndarray) -> "History":
        """Select some rows. In the result, every array has a row for each of them."""
        return History(*(array[rows if len(array) > 1 else 0 * rows] for array in self))


def given_inputs(inputs: Any, names: list[str], choices: Choices) -> np.ndarray:
    """Return the checked inputs as (N, n_in). If the problem has no inputs, None stands for one cell."""
    if not names and (inputs is None or isinstance(inputs, Mapping) or np.shape(inputs) == (0,)):
        if isinstance(inputs, Mapping) and inputs:
            raise InputError(f"there are no inputs, but {listing(inputs)} came. Give None, and signals as signals=.")
        return np.empty((1, 0))
    array = np.ascontiguousarray(trajectory_arrays(inputs, _NO_TIMES, names, choices)[0], float)
    check_finite(array, _NO_TIMES, names)
    return array


def given_history(
    inputs: Any, times: Any, signals: Any, input_names: list[str], signal_names: Sequence[str], choices: Choices
) -> History:
    """Check that the inputs, times and signals are finite and fit together, and that the times never decrease."""
    inputs, times = given_inputs(inputs, input_names, choices), np.atleast_1d(real_array(times, "times"))
    if times.ndim not in (1, 2):
        raise InputError(f"times has shape {times.shape}, but must be (T,) or (N, T).")
    times = np.ascontiguousarray(times if times.ndim == 2 else times[None], float)
    columns, length = signal_columns(signals, signal_names), times.shape[1]
    counts = {len(inputs), len(times)}
    for name, column in zip(signal_names, columns, strict=True):
        if column.ndim > 2 or column.shape[-1:] not in ((), (length,)):
            raise InputError(
                f"signal {name} has shape {column.shape}, but must be ({length},) or (N, {length}): a value for each "
                "time, which holds until the next."
            )
        counts.add(len(column) if column.ndim == 2 else 1)
    if len(counts - {1}) > 1:
        raise InputError(f"inputs, times and signals have {listing(sorted(counts))} rows. Give each one, or as many.")
    count = next(iter(counts - {1}), 1)
    values = stacked(columns, signal_names, (count if any(column.ndim == 2 for column in columns) else 1, length))
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or infinity. Give finite numbers.")
    if (goes_back := times[:, 1:] < times[:, :-1]).any():
        row, index = np.argwhere(goes_back)[0]
        raise InputError(
            f"the times go back from {times[row, index]:g} to {times[row, index + 1]:g} at index {index + 1}. "
            "A history needs them in order."
        )
    return History(inputs if len(inputs) == count else inputs.repeat(count, axis=0), times, values)


def held_steps(times: np.ndarray, signals: np.ndarray, same_row: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps and their signals with which an engine gives the states at each of a history's times.

    The first step has no length. With `same_row`, the signals have one more row, so that each state sees its own.
    """
    dt = np.zeros(times.shape)
    np.subtract(times[:, 1:], times[:, :-1], out=dt[:, 1:])
    return dt, np.concatenate([signals[:, :1], signals if same_row else signals[:, :-1]], axis=1)


def signal_columns(signals: Any, names: Sequence[str]) -> list[np.ndarray]:
    """Return the signals' arrays in the order of `names`. A data frame may have other columns too."""
    if type(signals) is dict and list(signals) == names:  # This is the usual call, which must be quick.
        return [real_array(values, "signals") for values in signals.values()]
    example = f"as in signals={{{names[0]!r}: values}}"
    if signals is None or not is_table(signals):
        found = "are missing" if signals is None else f"came as a {type(signals).__name__}"
        raise InputError(f"the signals {found}. Give {listing(names)} by name, {example}.")
    keys = column_keys(signals)
    places = [find_column(list(map(str, keys)), name, "signals", f"Give each of {listing(names)}.") for name in names]
    unknown = [key for place, key in enumerate(keys) if place not in places]
    if len(set(places)) < len(places) or (unknown and isinstance(signals, Mapping)):
        raise InputError(f"signals holds {listing(keys)}, but must hold just {listing(names)}.")
    return [real_array(signals[keys[place]], "signals") for place in places]


def stacked(columns: list[np.ndarray], names: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast the signals into one array (*shape, n_signals), and refuse values that are not finite."""
    values = np.empty((*shape, len(columns)))
    for index, column in enumerate(columns):
        values[..., index] = column
    if not np.isfinite(values).all():
        *place, signal = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"signal {names[signal]} is {values[*place, signal]} at index {place}. Give finite numbers.")
    return values

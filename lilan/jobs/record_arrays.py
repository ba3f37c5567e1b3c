"""Measured records of several lengths, as `fit` takes them in lists."""

from collections.abc import Iterable, Mapping, Sized
from typing import Any

import numpy as np

from data_gen.base.durations import durations_as_numbers
from data_gen.base.errors import InputError, listing
from data_gen.importers.series import MAX_IMPORT_VALUES
from data_gen.sets.hdf5 import check_size
from lilan.surrogate.calls import real_array


def is_ragged(times: Any) -> bool:
    return isinstance(times, list | tuple) and len({len(one) for one in times if isinstance(one, Sized)}) > 1


def padded_records(states: Any, times: Any, signals: Mapping[str, Any]) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Turn lists of arrays of several lengths into arrays that are padded with NaN."""
    lengths = [np.size(one) for one in times]

    def padded(given: Any, what: str) -> np.ndarray:
        arrays = [np.atleast_1d(real_array(one, what)) for one in given] if isinstance(given, Iterable) else []
        if list(map(len, arrays)) != lengths or len({one.shape[1:] for one in arrays}) > 1:
            raise InputError(
                f"{what} has the shapes {listing(one.shape for one in arrays)}, and times the lengths "
                f"{listing(lengths)}. Give one array for each record, with a row for each of its times."
            )
        shape = (len(arrays), max(lengths), *arrays[0].shape[1:])
        check_size(shape, what, MAX_IMPORT_VALUES)
        result = np.full(shape, np.nan)
        for row, one in zip(result, arrays, strict=True):
            row[: len(one)] = one
        return result

    def each(given: Mapping[str, Any], what: str) -> dict[str, np.ndarray]:
        return {name: padded(values, f"{what}['{name}']") for name, values in given.items()}

    seconds = padded([durations_as_numbers(one, "times") for one in times], "times")
    outputs = each(states, "states") if isinstance(states, Mapping) else padded(states, "states")
    return outputs, seconds, each(signals, "signals")

"""Conversion of durations to numbers and refusal of dates, both of which NumPy would cast to counts of their unit."""

import datetime
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.units import Conversions

_DURATIONS = (np.timedelta64, datetime.timedelta)  # pandas's own types are subclasses of Python's.
_DATES = (np.datetime64, datetime.date, datetime.time)


def holds_clock_values(values: Any) -> bool:
    """Return whether an array, a list or a single value holds any duration or date."""
    try:
        array = np.asarray(values) if not hasattr(values, "magnitude") else np.empty(0)
    except (TypeError, ValueError, RuntimeError):  # The caller refuses whatever is no array.
        return False
    if array.dtype == object:
        return any(issubclass(kind, _DURATIONS + _DATES) for kind in set(map(type, array.flat)))
    return array.dtype.kind in "mM"


def refuse_clock_values(values: Any, what: str) -> None:
    if holds_clock_values(values):
        raise InputError(
            f"{what} must be plain numbers, but durations or dates came. Give numbers in the problem's own unit, "
            "such as durations / numpy.timedelta64(1, 's') for seconds."
        )


def durations_as_numbers(values: Any, what: str, unit: str | None = None) -> Any:
    """Return durations as numbers in a problem's unit of time, which is the second unless `unit` names another.

    A missing duration becomes NaN, and dates are refused. Values of any other type are returned as they came.
    """
    if not holds_clock_values(values):
        return values
    array = np.asarray(values)
    if isinstance(values, list | tuple):  # NumPy would take a plain integer beside durations for one more duration.
        array = np.array(values, object) if array.ndim == 1 else array
    if array.dtype == object:
        seconds = np.array([_seconds(cell, what) for cell in array.flat], float).reshape(array.shape)
    else:
        seconds = _seconds(array, what)
    return Conversions("a duration").apply(what, np.asarray(seconds), "s", unit)[()]


def _seconds(value: Any, what: str) -> Any:
    if value is None or str(value) in ("NaT", "nan", "<NA>"):
        return np.nan
    if hasattr(value, "to_timedelta64"):  # This keeps the nanoseconds of a pandas.Timedelta.
        value = value.to_timedelta64()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    kind = np.asarray(value).dtype
    if kind.kind == "m" and np.datetime_data(kind)[0] not in ("Y", "M", "generic"):
        return value / np.timedelta64(1, "s")
    if kind.kind == "m":
        raise InputError(f"{what} holds durations in months, years or no unit, which have no fixed length. Give days.")
    if kind.kind == "M" or isinstance(value, _DATES):
        raise InputError(f"{what} holds dates or times of day. Subtract the first from each, to give durations.")
    if value == 0:
        return 0.0
    raise InputError(f"{what} holds both durations and {value!r}, which has no unit. Give all in one form.")

"""The argument checks and the choice of back end that the calls of surrogates, steppers and the solver share."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.arrays import first_true_cell
from data_gen.base.durations import refuse_clock_values
from data_gen.base.errors import InputError, listing
from data_gen.base.installation import check_fallback
from data_gen.base.names import find_column, folded
from data_gen.codegen.compiler import NativeUnavailable
from data_gen.importers.headers import name_and_unit
from data_gen.problems.inputs import Choices, positions

if TYPE_CHECKING:  # The solver needs no error estimate, and the libraries behind it are slow to import.
    from lilan.scaling.error_measure import ErrorEstimate

K = TypeVar("K")
Backend = Literal["auto", "native", "torch"]
Policy = Literal["warn", "raise", "ignore"]  # What to do about rows out of range, in a call that cannot solve them.
Arrays = tuple[np.ndarray, ...]  # The checked inputs and times of a call, followed by its signals if it has any.
NO_ROWS = np.empty(0, int)
_reported_reasons: set[str] = set()
_building = threading.Lock()


class OutOfRangeWarning(UserWarning):
    """The warning that some rows lie outside the trained range.

    Attributes
    ----------
    rows : array of int
        The indices of those rows.
    """

    rows = NO_ROWS


def check_options(out_of_range: str, threads: int | None, no_solver: str = "") -> None:
    """Refuse an unknown policy or number of threads. `no_solver` is the reason why a call cannot offer "solve"."""
    if out_of_range not in ("warn", "raise", "ignore", "solve"):
        raise InputError(f"out_of_range={out_of_range!r} is unknown. Use 'warn', 'raise', 'ignore' or 'solve'.")
    if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
        raise InputError(f"threads={threads!r} is impossible. Give a positive whole number, or None.")
    if no_solver and out_of_range == "solve":
        raise InputError(f"{no_solver}. Use out_of_range='warn', 'raise' or 'ignore'.")


def check_no_signals(signals: Any) -> None:
    if signals is not None:
        raise InputError("signals were given, but the problem has none. Leave them out, or declare them in it.")


def check_error_estimate(error_estimate: "ErrorEstimate | None", tolerance: float | None = None) -> None:
    """Refuse a call that needs an error estimate if there is none, and warn if the estimate is not calibrated."""
    if tolerance is not None and not (isinstance(tolerance, int | float | np.number) and tolerance >= 0):
        raise InputError(f"tolerance={tolerance!r} is impossible. Give the largest relative error to accept, as 0.01.")
    if error_estimate is None:
        raise InputError(
            "this file has no error estimate: an older lilan saved it, or its training did not finish. "
            "Train it again to get one."
        )
    if not error_estimate.is_calibrated:
        warnings.warn(error_estimate.caveat, stacklevel=3)


class HandedOver(threading.local):
    """The rows that each thread's last call handed to the solver, or could not solve."""

    rows = NO_ROWS


def real_array(values: ArrayLike, what: str) -> np.ndarray:
    """Return an array of real numbers. One of any real type is returned as it is, so that it is not copied."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiu":
            return array
        refuse_clock_values(array, what)
        return array.astype(float, casting="unsafe" if array.dtype == object else "safe")
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(f"{what} must be rectangular arrays of real numbers.") from None


def result_array(shape: tuple[int, ...], out: Any, dtype: Any, given: Arrays) -> np.ndarray:
    """Return `out` after checking it, or else a new array. `out` must share no memory with the `given` arrays."""
    if out is None and dtype is None:  # This is the usual call, which may take only microseconds in all.
        return np.empty(shape)
    try:
        wanted = np.dtype(getattr(out, "dtype", float) if dtype is None else dtype)
    except TypeError:
        wanted = np.dtype(object)
    if out is None:
        if wanted not in (np.float32, np.float64):
            raise InputError(f"dtype={dtype!r} is not offered. Use numpy.float64 or numpy.float32.")
        return np.empty(shape, wanted)
    remedy = f"Pass numpy.empty({shape}), in float64 or float32."
    if not isinstance(out, np.ndarray):
        raise InputError(f"out is a {type(out).__name__}, not an array. {remedy}")
    if out.shape != shape or out.dtype not in (np.float32, np.float64):
        raise InputError(f"out has shape {out.shape} and type {out.dtype}. {remedy}")
    if out.dtype != wanted:
        raise InputError(f"out is {out.dtype}, but dtype={dtype!r}. Leave out dtype.")
    if not (out.flags.c_contiguous and out.flags.writeable and out.flags.aligned):
        raise InputError(f"out is read-only, or not one block of memory in C order. {remedy}")
    if any(np.may_share_memory(out, array) and np.shares_memory(out, array) for array in given):
        raise InputError(f"out shares memory with the inputs or the times. {remedy}")
    return out


def is_table(given: Any) -> bool:
    """Tell whether something is a dict of columns or a data frame."""
    return type(given) is not np.ndarray and (isinstance(given, Mapping) or hasattr(given, "columns"))


def column_keys(table: Any) -> list[Any]:
    return list(table if isinstance(table, Mapping) else table.columns)


def _is_named_row(given: Any, names: Sequence[str]) -> bool:
    """Tell whether something is a pandas Series, such as `frame.iloc[0]`, with some of the `names` as labels."""
    if type(given) is np.ndarray or not (hasattr(given, "to_dict") and getattr(given, "ndim", 0) == 1):
        return False
    return not {folded(str(label)) for label in given.index}.isdisjoint(map(folded, names))


def _without_units(headers: list[str], wanted: list[str], what: str) -> list[str]:
    """Return the headers with `k [1/min]` read as `k`, and warn that a call from Python does not convert its unit."""
    missing = set(wanted) - set(map(folded, headers))
    if not missing:
        return headers
    names = {header: name_and_unit(header)[0] for header in headers if folded(header) not in wanted}
    names = {header: name for header, name in names.items() if folded(name) in missing}
    if names:
        warnings.warn(
            f"{what} states a unit in {listing(names)}, but its numbers are taken to be in the model's own units. "
            "Convert them and remove the unit from the header, or use `lilan predict`, which converts.",
            stacklevel=5,
        )
    return [names.get(header, header) for header in headers]


def by_name(table: Any, names: list[str], what: str, choices: Choices | None = None) -> Any:
    """Turn a dict or a data frame into rows in the order of `names`, with each choice replaced by its position.

    A frame is read by position if it has none of the names, or only some of them, each in its proper place.
    """
    if _is_named_row(table, names):
        table = table.to_dict()
    if not is_table(table):
        return table
    keys = column_keys(table)
    wanted = list(map(folded, names))
    texts = list(map(str, keys))
    if not isinstance(table, Mapping):
        texts = _without_units(texts, wanted, what)
    named_places = [place for place, text in enumerate(texts) if folded(text) in wanted]
    is_in_place = len(texts) == len(names) and all(folded(texts[place]) == wanted[place] for place in named_places)
    goes_by_position = not named_places or (is_in_place and len(named_places) < len(names))
    if goes_by_position and not isinstance(table, Mapping):
        if not choices or len(keys) != len(names):
            return table
        found = keys
    else:
        found = [keys[find_column(texts, name, what, "Add or rename it.")] for name in names]
    if len(set(found)) < len(found):
        raise InputError(f"{what} has one column for two names that differ only in case. Add the other.")
    columns = [table[key] for key in found]
    for name, options in (choices or {}).items():
        columns[names.index(name)] = positions(name, options, columns[names.index(name)])
    try:
        return np.stack(np.broadcast_arrays(*map(np.atleast_1d, columns)), axis=1)
    except (TypeError, ValueError):
        for key, column in zip(found, columns, strict=True):
            refuse_clock_values(column, f"the column {key} of {what}")
        raise InputError(
            f"the columns of {what} differ in length. Give each one value, or one for every row."
        ) from None


def with_fixed_inputs(inputs: Any, names: Sequence[str], fixed: Mapping[str, float]) -> Any:
    """Return the caller's inputs, completed by those of the `fixed` inputs that they leave out."""
    if inputs is None:
        return np.array([[fixed[name] for name in names]]) if len(fixed) == len(names) else None
    if not fixed:
        return inputs
    if _is_named_row(inputs, names):
        inputs = inputs.to_dict()
    if is_table(inputs):
        keys = column_keys(inputs)
        given = {folded(str(key)) for key in keys}
        if given & set(map(folded, names)) or not keys:
            missing = {name: value for name, value in fixed.items() if folded(name) not in given}
            return {key: inputs[key] for key in keys} | missing
    array, varying = real_array(inputs, "inputs"), [name not in fixed for name in names]
    if array.ndim not in (1, 2) or array.shape[-1] != sum(varying):
        return array
    complete = np.tile(np.array([fixed.get(name, 0.0) for name in names]), (*array.shape[:-1], 1))
    complete[..., varying] = array
    return complete


def check_finite(inputs: np.ndarray, times: np.ndarray, input_names: Sequence[str], first_row: int = 0) -> None:
    if fault := first_true_cell(~np.isfinite(inputs)):
        row, column = fault
        value = inputs[row, column]
        raise InputError(f"input {input_names[column]} is {value} in row {first_row + row}. Give finite numbers.")
    if not np.isfinite(times).all():
        raise InputError("times holds NaN or infinity. Give finite numbers.")


def trajectory_arrays(
    inputs: Any, times: ArrayLike, input_names: list[str], choices: Choices | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs as (N, n_in), and the times as (T,) or (N, T). A single row or time gets its missing axis."""
    if inputs is None:
        raise InputError(f"the inputs are missing. Give one row of ({listing(input_names)}) for each run.")
    inputs = by_name(inputs, input_names, "inputs", choices)
    if (
        choices
        and isinstance(inputs, list | tuple)
        and any(isinstance(cell, str) for cell in np.array(inputs, object).flat)
    ):
        raise InputError("an array holds a choice by its position, from 0. To give its name, make the inputs a dict.")
    inputs = real_array(inputs, "inputs and times")
    times = real_array(times, "inputs and times")
    if inputs.ndim < 2 and inputs.size == len(input_names):
        inputs = inputs.reshape(1, -1)
    if times.ndim == 0:
        times = times[None]
    if inputs.ndim != 2 or inputs.shape[1] != len(input_names):
        raise InputError(
            f"inputs has shape {inputs.shape}, but must be (N, {len(input_names)}): "
            f"one row of ({listing(input_names)}) for each run."
        )
    if times.ndim != 1 and (times.ndim != 2 or len(times) != len(inputs)):
        raise InputError(f"times has shape {times.shape}, but must be (T,) or ({len(inputs)}, T).")
    return inputs, times


class LazyKernel(Generic[K]):
    """A native kernel that is compiled on first use."""

    def __init__(self, build: Callable[[], K]) -> None:
        self.build, self.reason = build, ""  # The reason says why no kernel could be built.
        self.kernel: K | None = None

    def choose(self, backend: str) -> K | None:
        """Return the compiled kernel for this back end, or None if PyTorch is to predict."""
        if backend == "torch":
            return None
        if backend not in ("auto", "native"):
            raise InputError(f"backend={backend!r} is unknown. Use 'auto', 'native' or 'torch'.")
        if self.kernel is None and not self.reason:
            with _building:
                try:
                    self.kernel = self.kernel or self.build()
                except NativeUnavailable as reason:
                    self.reason = str(reason)
        if self.kernel is None:
            check_fallback("torch", self.reason)
        if self.kernel is None and backend == "native":
            raise InputError(f"{self.reason}. Use backend='torch'.")
        if self.kernel is None and self.reason not in _reported_reasons:
            _reported_reasons.add(self.reason)
            warnings.warn(f"{self.reason}, so lilan predicts with PyTorch, which is slower.", stacklevel=3)
        return self.kernel

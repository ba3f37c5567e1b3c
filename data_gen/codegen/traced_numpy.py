"""NumPy's array functions on symbols. A function that is not listed here may only be called on constants."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from data_gen.codegen.paths import refuse
from data_gen.codegen.traced_values import (
    Traced,
    TracedArray,
    as_number,
    as_traced,
    as_truth,
    chosen,
    for_each,
    interpolate,
    is_truth,
    objects,
)

# An np.array of up to this many numbers becomes an object array, so that symbols can be written into it. A larger one
# is taken for data, on which object arithmetic would be slow.
MAX_FILLED = 1000
# These only move entries, or call ufuncs and operators on them, so NumPy's own code serves.
_AS_THEY_ARE = """
    append array_split atleast_1d atleast_2d block broadcast_arrays broadcast_to column_stack concatenate copy delete
    diag diagonal expand_dims flip fliplr flipud hsplit hstack moveaxis ndim ravel repeat reshape resize roll shape size
    split squeeze stack swapaxes take tile transpose tril triu vstack real
    all amax amin any average cumprod cumsum max mean min prod ptp round around std sum trace var
    convolve cross diff dot einsum inner kron outer polyval tensordot trapezoid vdot
    argmax argmin argsort sort
"""
_OWN_CODE = {getattr(np, name) for name in _AS_THEY_ARE.split()}


def call_function(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Call a NumPy function on symbols, through our rewritten version or else through NumPy's own implementation."""
    if function in _REWRITTEN:
        return _REWRITTEN[function](*arguments, **options)
    if function in _OWN_CODE:
        if options.get("dtype") is not None and np.dtype(options["dtype"]) == float:
            del options["dtype"]
        return as_traced(function._implementation(*arguments, **options))
    # Any other function may only take constants, such as an array that np.zeros made.
    numbers = partial(_constants, function.__name__)
    return function(*numbers(arguments), **{name: numbers(option) for name, option in options.items()})


def _constants(name: str, given: Any) -> Any:
    if isinstance(given, list | tuple):
        return type(given)(_constants(name, part) for part in given)
    if not isinstance(given, Traced | TracedArray):
        return given
    entries = objects(given)
    if any(isinstance(entry, Traced) and entry.value.constant is None for entry in entries.flat):
        refuse(f"it calls {name}, which lilan cannot write as C")
    constants = entries.astype(bool if any(map(is_truth, entries.flat)) else float)
    constants.flags.writeable = False  # Anything written into this copy would be lost.
    return constants


def _where(condition: Any, *choices: Any) -> Any:
    return for_each(chosen, condition, *choices) if choices else np.nonzero(objects(condition))


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    a = np.maximum(a, -np.inf if low is None else low)
    return np.minimum(a, np.inf if high is None else high, out=out)


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Any:
    largest = float(np.finfo(float).max)
    x = _where(x > largest, largest if posinf is None else posinf, x)
    x = _where(x < -largest, -largest if neginf is None else neginf, x)
    return _where(np.isnan(x), nan, x)


def _norm(x: Any, *, axis: int | None = None) -> Any:
    return np.sqrt(np.sum(np.square(x), axis=axis))


def _full(shape: Any, fill_value: Any, dtype: Any = None, order: str = "C") -> Any:
    """Imitate np.full. An array of float64 is made able to hold symbols, and one of any other type refuses them."""
    if _type_of(fill_value, dtype) != np.float64:
        return np.full(shape, fill_value, _type_of(fill_value, dtype), order)  # type: ignore[call-overload]
    array = np.empty(shape, object, order)  # type: ignore[call-overload]
    array[...] = for_each(as_number, fill_value)
    return array.view(TracedArray) if array.ndim else array


def _filled(fill: float, shape: Any, dtype: Any = None, order: str = "C") -> Any:
    return _full(shape, fill, dtype, order)


def _full_like(like: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full(np.shape(like) if shape is None else shape, fill_value, _type_of(like, dtype))


def _filled_like(fill: float, like: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return _full_like(like, fill, dtype, shape=shape)


def _type_of(values: Any, dtype: Any) -> np.dtype:
    """Return `dtype` if it is given, or else the type that the values would have as numbers."""
    found = np.asarray(values).dtype if dtype is None else np.dtype(dtype)
    if found.kind != "O":
        return found
    return np.dtype(bool if dtype is None and all(map(is_truth, objects(values).flat)) else float)


def _array(function: Callable[..., np.ndarray], values: Any, dtype: Any = None, **options: Any) -> Any:
    array = function(values, **options)
    if not (array.dtype == object and (isinstance(values, TracedArray) or any(type(x) is Traced for x in array.flat))):
        numbers = function(values, dtype, **options)
        may_be_filled = function is np.array and numbers.dtype == np.float64 and 0 < numbers.size <= MAX_FILLED
        return for_each(as_number, numbers) if may_be_filled and numbers.ndim else numbers
    if not isinstance(values, np.ndarray):
        array = objects(for_each(as_truth if all(map(is_truth, array.flat)) else as_number, array))
    traced = array.view(TracedArray)
    return as_traced(traced if dtype is None else traced.astype(dtype, copy=False))


_FILLS = {"zeros": 0.0, "empty": 0.0, "ones": 1.0}
# NumPy does not always dispatch these through __array_function__, so the user's function gets them in place of NumPy's.
CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    **{name: partial(_filled, fill) for name, fill in _FILLS.items()},
    **{f"{name}_like": partial(_filled_like, fill) for name, fill in _FILLS.items()},
    **{name: partial(_array, getattr(np, name)) for name in ("array", "asarray", "asanyarray", "ascontiguousarray")},
    "full": _full,
    "full_like": _full_like,
    "interp": lambda *arguments, **options: (
        interpolate if any(np.asarray(given).dtype == object for given in arguments) else np.interp
    )(*arguments, **options),
}
_REWRITTEN: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): CONSTRUCTORS[name] for name in CONSTRUCTORS if name.endswith("_like")},
    np.interp: interpolate,
    np.where: _where,
    np.select: _select,
    np.clip: _clip,
    np.nan_to_num: _nan_to_num,
    np.linalg.norm: _norm,
}

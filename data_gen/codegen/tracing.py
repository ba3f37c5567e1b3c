"""A Python function as a graph, by calling it on values that record what is done to them.

A function that branches on a value is called once for each way through it, and the results are merged.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from data_gen.base.errors import first_line
from data_gen.base.fingerprint import is_installed
from data_gen.codegen.graph import Graph, Value
from data_gen.codegen.traced_values import (
    FUNCTIONS,
    Path,
    Traced,
    Untraceable,
    as_traced,
    current_path,
    extreme,
    traced,
    where,
)

MAX_PATHS = 1024


def traceable_graph() -> Graph:
    return Graph(Traced)


def traced_array(values: Sequence[Value]) -> np.ndarray:
    array = np.empty(len(values), object)
    array[:] = values
    return as_traced(array)


def trace(graph: Graph, function: Callable[..., Any], arguments: Callable[[], Sequence[Any]]) -> list[Value]:
    """What `function(*arguments())` returns, as a flat list. Where it raises on one side of a branch, that is NaN."""
    accepting = _StandIns().of(function)
    paths, errors = 0, []

    def explore(planned: list[bool]) -> list[Value] | None:
        """The result for all the ways that begin with the planned turns."""
        nonlocal paths
        paths += 1
        if paths > MAX_PATHS:
            raise Untraceable(f"there are over {MAX_PATHS} ways through its branches; np.where needs none")
        path, result = Path(graph, planned), None
        current_path.set(path)
        try:
            result = [traced(value) for value in np.array(accepting(*arguments()), object).ravel()]
        except Untraceable:
            raise
        except Exception as error:  # a user's function may raise anything
            if isinstance(error.__cause__, Untraceable):
                raise error.__cause__ from None
            if isinstance(error, TypeError | AttributeError | IndexError):  # it is our values that it cannot take
                raise Untraceable(f"on lilan's symbols it raises {_described(error)}") from None
            errors.append(error)
        conditions, turns = list(path.turns), list(path.turns.values())
        for depth in reversed(range(len(planned), len(turns))):
            result = _merged(graph.at(conditions[depth]), result, explore([*turns[:depth], False]))
        return result

    with np.errstate(all="ignore"):
        found = explore([])
    if found is None:
        raise Untraceable(f"on lilan's symbols it raises {_described(errors[0])}")
    return found


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {first_line(error)[:160]}"


def _merged(condition: Value, then: list[Value] | None, otherwise: list[Value] | None) -> list[Value] | None:
    if then is None and otherwise is None:
        return None
    undefined = [math.nan] * len(then or otherwise or ())
    return [where(condition, a, b) for a, b in zip(then or undefined, otherwise or undefined, strict=True)]


class _AnyFloat(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float | Traced)


class _Float(float, metaclass=_AnyFloat):
    """Python's float, which lets a traced value through."""

    def __new__(cls, value: Any = 0.0) -> Any:
        return value if isinstance(value, Traced) else float(value)


def _from_math(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if not any(isinstance(argument, Traced) for argument in arguments):
            return getattr(math, name)(*arguments)
        if name == "log" and len(arguments) == 2:
            return FUNCTIONS["log"](arguments[0]) / FUNCTIONS["log"](arguments[1])
        return FUNCTIONS[name](*arguments)

    return function


def _filled(shape: Any, fill: Any, dtype: Any = None) -> np.ndarray:
    """An array of floats must be able to hold traced values too."""
    is_float = dtype in (None, _Float) or np.dtype(dtype).kind == "f"
    return as_traced(np.full(shape, 0, object) + fill) if is_float else np.full(shape, fill, dtype)


def _array(values: Any, dtype: Any = None, **options: Any) -> Any:
    array = np.array(values, **options)
    if array.dtype == object or dtype is None:
        return as_traced(array)
    return array.astype(float if dtype is _Float else dtype)


def _with(module: ModuleType, **changes: Any) -> ModuleType:
    other = ModuleType(module.__name__)
    vars(other).update(vars(module), **changes)
    return other


_MATH = {name: _from_math(name) for name in FUNCTIONS if hasattr(math, name) and name != "remainder"}
_NUMPY: dict[str, Any] = {
    **dict.fromkeys(("zeros", "empty"), lambda shape, dtype=None: _filled(shape, 0.0, dtype)),
    **dict.fromkeys(("zeros_like", "empty_like"), lambda like, dtype=None: _filled(np.shape(like), 0.0, dtype)),
    **dict.fromkeys(("array", "asarray"), _array),
    "ones": lambda shape, dtype=None: _filled(shape, 1.0, dtype),
    "full": _filled,
}
_BUILTINS = {"max": extreme(max), "min": extreme(min), "float": _Float}


class _StandIns:
    """Copies of a user's functions, and of the helpers that they call, in which `math` and `numpy` take our values."""

    def __init__(self) -> None:
        self.known: dict[int, Any] = {id(math): _with(math, **_MATH), id(np): _with(np, **_NUMPY)}
        self.known |= {id(getattr(math, name)): function for name, function in _MATH.items()}
        self.known |= {id(getattr(np, name)): function for name, function in _NUMPY.items()}
        self.namespaces: dict[int, dict[str, Any]] = {}

    def of(self, item: Any) -> Any:
        if id(item) in self.known:
            return self.known[id(item)]
        if isinstance(item, functools.partial):
            return functools.partial(self.of(item.func), *item.args, **item.keywords)
        if isinstance(item, MethodType):
            return MethodType(self.of(item.__func__), item.__self__)
        if isinstance(item, FunctionType) and not is_installed(item.__module__):
            return self._function(item)
        return item

    def _function(self, function: FunctionType) -> FunctionType:
        is_new = id(function.__globals__) not in self.namespaces
        namespace = self.namespaces.setdefault(id(function.__globals__), _BUILTINS | function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        other = FunctionType(function.__code__, namespace, function.__name__, function.__defaults__, cells)
        other.__kwdefaults__ = copy.copy(function.__kwdefaults__)
        self.known[id(function)] = other  # before its helpers, which may call it in turn
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.of(original.cell_contents)
        if is_new:
            namespace.update({name: self.of(value) for name, value in function.__globals__.items()})
        return other

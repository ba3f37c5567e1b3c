"""The numbers and arrays that a user's function is called on, so that its NumPy calls and branches are recorded.

A comparison is a value too: 1 where it holds and 0 where it does not.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from functools import reduce
from typing import Any

import numpy as np

from data_gen.codegen.compiler import NativeUnavailable
from data_gen.codegen.graph import Graph, Value, exp, if_less, log
from data_gen.codegen.operations import LIBM_FUNCTIONS

MAX_OPERATIONS = 200_000


class Untraceable(NativeUnavailable):
    """The message is a clause that says why a function cannot be compiled."""


class Path:
    """One way through a function's branches. It takes the `planned` turns first, and then each "yes"."""

    def __init__(self, graph: Graph, planned: list[bool]) -> None:
        self.graph, self.planned = graph, planned
        self.turns: dict[int, bool] = {}  # by the node of each condition, in the order met

    def decide(self, condition: Value) -> bool:
        if len(self.graph.nodes) > MAX_OPERATIONS or len(self.turns) > 200:
            raise Untraceable("it loops on a value, or has too many branches")
        if condition.number not in self.turns:
            count = len(self.turns)
            self.turns[condition.number] = self.planned[count] if count < len(self.planned) else True
        return self.turns[condition.number]


current_path: ContextVar[Path] = ContextVar("current_path")


def traced(number: Any) -> Any:
    return current_path.get().graph.value(number)


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    condition = traced(condition)
    if condition.node.operation == "if_less":
        a, b, if_so, if_not = condition.arguments
        if if_so.constant is not None and if_not.constant is not None:
            if_below = then if if_so.constant else otherwise
            if_not_below = then if if_not.constant else otherwise
            return if_less(a, b, if_below, if_not_below)
    return if_less(0, abs(condition), then, otherwise)


def _apply(operation: str) -> Callable[..., Any]:
    return lambda first, *others: traced(first).apply(operation, *others)


def _exponential_integral(order: Any, x: Any) -> Any:
    """E_n, by the recurrence n E_(n+1) = exp(-x) - x E_n."""
    result = traced(x).apply("exp1")
    for n in range(1, int(order)):
        result = (exp(-traced(x)) - x * result) / n
    return result if int(order) else exp(-traced(x)) / x


# By their names in NumPy, SciPy and `math`.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _apply(name) for name in (*LIBM_FUNCTIONS, "sqrt", "exp", "log", "exp1")},
    **{f"arc{name}": _apply(f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("power", "float_power"), _apply("pow")),
    **dict.fromkeys(("absolute", "fabs"), _apply("abs")),
    **dict.fromkeys(("maximum", "fmax"), _apply("max")),
    **dict.fromkeys(("minimum", "fmin"), _apply("min")),
    "log10": lambda x: log(traced(x)) / math.log(10),
    "log2": lambda x: log(traced(x)) / math.log(2),
    "exp2": lambda x: 2 ** traced(x),
    "expit": lambda x: 0.5 + 0.5 * (traced(x) / 2).apply("tanh"),
    "expn": _exponential_integral,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / traced(x),
    "hypot": lambda x, y: traced(x * x + y * y).apply("sqrt"),
    "floor_divide": lambda x, y: (traced(x) / y).apply("floor"),
    "remainder": lambda x, y: x - y * (traced(x) / y).apply("floor"),
    "sign": lambda x: if_less(0, traced(x), 1, if_less(traced(x), 0, -1, 0)),
    "heaviside": lambda x, at_zero: if_less(0, traced(x), 1, if_less(traced(x), 0, 0, at_zero)),
    "clip": lambda x, low, high: traced(x).apply("max", low).apply("min", high),
    "less": lambda a, b: if_less(traced(a), b, 1, 0),
    "greater": lambda a, b: if_less(traced(b), a, 1, 0),
    "less_equal": lambda a, b: if_less(traced(b), a, 0, 1),
    "greater_equal": lambda a, b: if_less(traced(a), b, 0, 1),
    "equal": lambda a, b: where(traced(a) - b, 0, 1),
    "not_equal": lambda a, b: where(traced(a) - b, 1, 0),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: where(a, where(b, 1, 0), 0)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: where(a, 1, where(b, 1, 0))),
    **dict.fromkeys(("logical_not", "invert"), lambda a: where(a, 0, 1)),
}
_ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative", "positive", "matmul")  # NumPy has these for objects


def _objects(given: Any) -> np.ndarray:
    """A plain array of objects, on which NumPy does not call back."""
    if isinstance(given, Traced):
        holder = np.empty((), object)
        holder[()] = given
        return holder
    return np.asarray(given, object)


def as_traced(result: Any) -> Any:
    if not isinstance(result, np.ndarray) or result.dtype != object:
        return result
    return result.view(TracedArray) if result.ndim else result[()]


def _for_each(function: Callable[..., Any], *arguments: Any) -> Any:
    return as_traced(np.frompyfunc(function, len(arguments), 1)(*map(_objects, arguments)))


def _interpolate(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    xp, fp = np.array(xp, float), np.array(fp, float)
    widths = np.diff(xp)
    slopes = np.append(np.diff(fp) / np.where(widths > 0, widths, np.inf), 0)

    def at(point: Any) -> Any:
        graph = traced(point).graph
        inside = FUNCTIONS["clip"](point, xp[0], xp[-1])
        segment = graph.look_up("segment", xp, inside)
        start, height, slope = (graph.look_up("entry", table, segment) for table in (xp, fp, slopes))
        value = height + slope * (inside - start)
        value = value if left is None else if_less(traced(point), xp[0], left, value)
        return value if right is None else if_less(xp[-1], traced(point), right, value)

    return _for_each(at, x)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _for_each(where, condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    low, high = named.get("min", a_min), named.get("max", a_max)
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


_ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, then, otherwise: _for_each(where, condition, then, otherwise),
    np.interp: _interpolate,
    np.select: _select,
    np.clip: _clip,
}


class _RecordsNumPy:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if name not in FUNCTIONS and name not in _ARITHMETIC:
            raise Untraceable(f"it calls {name}, which lilan cannot write as C")
        function = ufunc if name in _ARITHMETIC else np.frompyfunc(FUNCTIONS[name], ufunc.nin, 1)
        (out,) = options.pop("out", (None,))
        options.pop("dtype", None)
        arrays = [_objects(given) for given in inputs]
        if method == "at":
            arrays[1] = inputs[1]
        result = as_traced(getattr(function, method)(*arrays, **options))
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return as_traced(_ARRAY_FUNCTIONS.get(function, function._implementation)(*arguments, **options))


class TracedArray(_RecordsNumPy, np.ndarray):  # type: ignore[misc]
    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, TracedArray):  # as in y[y < 0] = 0
            key, value = ..., np.where(key, value, self)
        super().__setitem__(key, value)

    def astype(self, *arguments: Any, **options: Any) -> Any:
        return self.copy()


class Traced(_RecordsNumPy, Value):  # type: ignore[misc]
    shape, ndim, size = (), 0, 1

    def __bool__(self) -> bool:
        return current_path.get().decide(self) if self.constant is None else bool(self.constant)

    def __float__(self) -> float:
        if self.constant is None:
            raise Untraceable("it hands a state, an input or the time to code that takes only floats")
        return self.constant

    def __int__(self) -> int:
        return int(float(self))

    def __invert__(self) -> Any:
        return FUNCTIONS["invert"](self)

    def __pos__(self) -> "Traced":
        return self

    def __getattr__(self, name: str) -> Any:
        """On a plain array of objects, np.exp calls each one's method `exp`."""
        if name not in FUNCTIONS:
            raise AttributeError(name)
        return lambda *others: FUNCTIONS[name](self, *others)


def _operator(function: Callable[..., Any]) -> Callable[..., Any]:
    """With an array on the other side, NumPy takes over and calls back for each entry."""

    def method(self: Traced, other: Any) -> Any:
        if len(self.graph.nodes) > MAX_OPERATIONS:
            raise Untraceable(f"it takes more than {MAX_OPERATIONS:,} operations")
        return NotImplemented if isinstance(other, np.ndarray | None) else function(self, other)

    return method


def _swapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b: function(b, a)


for _name in ("add", "sub", "mul", "truediv", "pow"):
    for _side in (f"__{_name}__", f"__r{_name}__"):
        setattr(Traced, _side, _operator(getattr(Value, _side)))
_COMPARISONS = {"lt": "less", "gt": "greater", "le": "less_equal", "ge": "greater_equal", "eq": "equal"}
for _name, _function in (_COMPARISONS | {"ne": "not_equal"}).items():
    setattr(Traced, f"__{_name}__", _operator(FUNCTIONS[_function]))
_OTHERS = {"mod": "remainder", "floordiv": "floor_divide", "and": "logical_and", "or": "logical_or"}
for _name, _function in _OTHERS.items():
    setattr(Traced, f"__{_name}__", _operator(FUNCTIONS[_function]))
    setattr(Traced, f"__r{_name}__", _operator(_swapped(FUNCTIONS[_function])))


def extreme(builtin: Callable[..., Any]) -> Callable[..., Any]:
    """Python's max or min, which needs no branch."""

    def function(*given: Any, **options: Any) -> Any:
        values = list(given if len(given) > 1 else given[0])
        if options or not any(isinstance(value, Traced) for value in values):
            return builtin(values, **options)
        return reduce(_apply(builtin.__name__), values)

    return function

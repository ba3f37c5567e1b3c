"""A Python right-hand side as C, with its exact Jacobian, by calling it on symbols."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import sympy

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
MAX_STATES = 400
MAX_OPERATIONS = 20_000  # beyond which tracing would take longer than it saves


class Symbolic:
    """A number that records what is done to it. It cannot be compared, so a branch ends the tracing."""

    def __init__(self, expression: Any, operations: Iterator[int]) -> None:
        self.expression, self.operations = expression, operations
        if next(operations) > MAX_OPERATIONS:
            raise ValueError(f"it takes more than {MAX_OPERATIONS:,} operations")

    def __neg__(self) -> "Symbolic":
        return Symbolic(-self.expression, self.operations)

    def __bool__(self) -> bool:
        raise TypeError("it branches on a value")

    def __eq__(self, other: object) -> bool:
        return bool(self)


def _expression(value: Any) -> Any:
    if isinstance(value, Symbolic):
        return value.expression
    return sympy.Integer(int(value)) if abs(value) < 100 and value == int(value) else sympy.Float(float(value), 17)


def _binary(operation: Callable[[Any, Any], Any], swapped: bool) -> Callable[[Symbolic, Any], Any]:
    def method(self: Symbolic, other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return Symbolic(operation(*(self.expression, _expression(other))[:: -1 if swapped else 1]), self.operations)

    return method


def _unary(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        if isinstance(x, Symbolic):
            return Symbolic(getattr(sympy, name)(x.expression), x.operations)
        return getattr(math, name)(x)

    return function


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Symbolic, f"__{_name}__", _binary(getattr(operator, _name), swapped=False))
    setattr(Symbolic, f"__r{_name}__", _binary(getattr(operator, _name), swapped=True))
for _name in FUNCTIONS:  # NumPy applies np.exp to an object by calling its method `exp`
    setattr(Symbolic, _name, _unary(_name))


def _patched(module: ModuleType, **changes: Any) -> ModuleType:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module), **changes)
    return copy


def _accepting_symbols(function: Any) -> Any:
    """A copy of the function whose `math` takes symbols, and whose `numpy` makes arrays that can hold them."""
    if not isinstance(function, FunctionType):
        return function
    blank = dict.fromkeys(("zeros", "empty"), lambda shape, dtype=None: np.zeros(shape, object))
    as_given = dict.fromkeys(("array", "asarray"), lambda values, dtype=None: np.array(values))
    stand_ins = {
        id(math): _patched(math, **{name: _unary(name) for name in FUNCTIONS}),
        id(np): _patched(np, **blank, **as_given),
    }
    stand_ins |= {id(getattr(math, name)): _unary(name) for name in FUNCTIONS}  # type: ignore[misc]
    names = {name: stand_ins.get(id(value), value) for name, value in function.__globals__.items()}
    return FunctionType(function.__code__, names, argdefs=function.__defaults__, closure=function.__closure__)


def traced_source(rhs: Callable[..., Any], n_states: int, n_inputs: int, as_p: Callable[[np.ndarray], Any]) -> str:
    """The C functions rhs, jacobian and rhs_by_time. Raises whatever the user's function raises on symbols."""
    if n_states > MAX_STATES:
        raise ValueError(f"it has more than {MAX_STATES} states")
    t, count = sympy.Symbol("t"), itertools.count()
    y = [sympy.Symbol(f"y[{index}]") for index in range(n_states)]
    p = [sympy.Symbol(f"p[{index}]") for index in range(n_inputs)]
    states, inputs = (np.array([Symbolic(symbol, count) for symbol in symbols]) for symbols in (y, p))
    result = _accepting_symbols(rhs)(Symbolic(t, count), states, as_p(inputs))
    slopes = [_expression(value) for value in np.atleast_1d(result)]
    used = [slope.free_symbols for slope in slopes]
    functions = {
        "rhs": slopes,
        "jacobian": [slope.diff(x) if x in own else 0 for slope, own in zip(slopes, used, strict=True) for x in y],
        "rhs_by_time": [slope.diff(t) for slope in slopes],
    }
    return "\n".join(_c_function(name, expressions) for name, expressions in functions.items())


def _c_function(name: str, expressions: list[Any]) -> str:
    nonzero = {index: expression for index, expression in enumerate(expressions) if expression != 0}
    shared, results = sympy.cse(list(nonzero.values()), order="none")
    lines = [f"const double {symbol} = {sympy.ccode(value, order='none')};" for symbol, value in shared]
    lines += [f"memset(out, 0, {len(expressions)} * sizeof *out);"] * (len(nonzero) < len(expressions))
    lines += [
        f"out[{index}] = {sympy.ccode(value, order='none')};" for index, value in zip(nonzero, results, strict=True)
    ]
    head = (
        f"static inline void {name}(double t, const double *restrict y, const double *restrict p, double *restrict out)"
    )
    return "\n    ".join([head + " {", *lines]) + "\n}"

"""NumPy's and SciPy's scalar functions as expression graphs. Each gives NaN where its original does.

A Boolean is a number too: 1 for true and 0 for false.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from data_gen.codegen.graph import Value, choice, exp, if_at_most, if_less
from data_gen.codegen.operations import CHOICES, LIBM_FUNCTIONS
from data_gen.codegen.paths import refuse

MAX_EXPN_ORDER = 3  # Above this order, the upward recurrence for E_n loses too many digits.
Formula = Callable[..., Value]


def where(condition: Value, then: Value | float, otherwise: Value | float) -> Value:
    """Select as np.where does: any condition other than zero is true, and so is NaN."""
    if condition.node.operation in CHOICES:
        a, b, if_so, if_not = condition.arguments
        if if_so.constant is not None and if_not.constant is not None:
            when_so = then if if_so.constant else otherwise
            when_not = then if if_not.constant else otherwise
            return choice(condition.node.operation, a, b, when_so, when_not)
    return if_at_most(abs(condition), 0, otherwise, then)


def _unless_nan(x: Value, then: Value | float, otherwise: Value | float) -> Value:
    return if_at_most(x, x, then, otherwise)


def _extreme(operation: str, a: Value, b: Value) -> Value:
    """Return a maximum or minimum that propagates NaN, which the C function does only for its second argument."""
    if b.constant is not None:
        a, b = b, a
    return _unless_nan(a, a.apply(operation, b), a)


def _heaviside(x: Value, at_zero: Value | float, below: float = 0) -> Value:
    return if_less(0, x, 1, if_less(x, 0, below, _unless_nan(x, at_zero, math.nan)))


def _equal(a: Value, b: Value) -> Value:
    return if_at_most(a, b, if_at_most(b, a, 1, 0), 0)


def _expit(x: Value) -> Value:
    small = exp(-abs(x))  # This form cannot overflow.
    return if_less(x, 0, small, 1) / (1 + small)


def _exponential_integral(order: Value, x: Value) -> Value:
    """Return the exponential integral E_n(x), by the recurrence n E_(n+1) = exp(-x) - x E_n."""
    if order.constant is None or order.constant not in range(MAX_EXPN_ORDER + 1):
        refuse(f"it calls expn with another order than 0 to {MAX_EXPN_ORDER}")
    if order.constant == 0:
        return exp(-x) / x
    result = x.apply("exp1")
    for n in range(1, int(order.constant)):
        result = (exp(-x) - x * result) / n
    return result


def _remainder(fmod: Formula, x: Value, y: Value) -> Value:
    """Return Python's x % y, which has the sign of y, from C's fmod, which has the sign of x."""
    rest = fmod(x, y)
    return if_less(rest * y, 0, rest + y, rest)


def _floor_divide(fmod: Formula, x: Value, y: Value) -> Value:
    return ((x - _remainder(fmod, x, y)) / y).apply("rint")


def formulas(as_written: bool) -> dict[str, Formula]:
    """Return the formula of each supported ufunc, by its name. `Graph.apply` says what `as_written` means."""

    def operation(name: str) -> Formula:
        return lambda *values: values[0].graph.apply(name, *values, as_written=as_written)

    own_names = (*LIBM_FUNCTIONS, "add", "subtract", "multiply", "divide", "sqrt", "exp", "log", "exp1")
    return {
        **{name: operation(name) for name in own_names},
        **{f"arc{name}": operation(f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
        **dict.fromkeys(("power", "float_power"), operation("pow")),
        **dict.fromkeys(("absolute", "fabs"), abs),
        **dict.fromkeys(("positive", "conjugate"), lambda x: x),
        **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
        **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
        "negative": lambda x: -x,
        "square": lambda x: x * x,
        "reciprocal": lambda x: 1 / x,
        "maximum": partial(_extreme, "max"),
        "minimum": partial(_extreme, "min"),
        "fmax": lambda a, b: _unless_nan(a, if_less(a, b, b, a), b),
        "fmin": lambda a, b: _unless_nan(a, if_less(b, a, b, a), b),
        "clip": lambda x, low, high: _extreme("min", _extreme("max", x, low), high),
        "sign": lambda x: _heaviside(x, 0, below=-1),
        "heaviside": _heaviside,
        "remainder": partial(_remainder, operation("fmod")),
        "floor_divide": partial(_floor_divide, operation("fmod")),
        "expit": _expit,
        "expn": _exponential_integral,
        **TRUTHS,
    }


TRUTHS: dict[str, Formula] = {
    "less": lambda a, b: if_less(a, b, 1, 0),
    "greater": lambda a, b: if_less(b, a, 1, 0),
    "less_equal": lambda a, b: if_at_most(a, b, 1, 0),
    "greater_equal": lambda a, b: if_at_most(b, a, 1, 0),
    "equal": _equal,
    "not_equal": lambda a, b: where(_equal(a, b), 0, 1),
    "isnan": lambda x: _unless_nan(x, 0, 1),
    "isfinite": lambda x: if_less(abs(x), math.inf, 1, 0),
    "isinf": lambda x: if_at_most(math.inf, abs(x), 1, 0),
    "logical_and": lambda a, b: where(a, where(b, 1, 0), 0),
    "logical_or": lambda a, b: where(a, 1, where(b, 1, 0)),
    "logical_xor": lambda a, b: where(a, where(b, 0, 1), where(b, 1, 0)),
    "logical_not": lambda a: where(a, 0, 1),
}


def interpolated(x: Value, knots: Sequence[Value], heights: Sequence[Value], left: Value, right: Value) -> Value:
    """Return np.interp of x. Knots that are out of order give NaN, where NumPy's result has no meaning."""
    fixed_knots, fixed_heights = ([value.constant for value in values] for values in (knots, heights))
    if None in fixed_knots or None in fixed_heights:
        inside = _through_knots(x, knots, heights)
    else:
        inside = _from_table(x, np.array(fixed_knots), np.array(fixed_heights))
    return if_less(x, knots[0], left, if_less(knots[-1], x, right, inside))


def _from_table(x: Value, knots: np.ndarray, heights: np.ndarray) -> Value:
    widths = np.diff(knots)
    if not (np.all(widths >= 0) and np.isfinite([knots, heights]).all()):
        refuse("it gives np.interp a table that is out of order or not finite")
    slopes = np.append(np.diff(heights) / np.where(widths > 0, widths, np.inf), 0)
    segment = x.graph.look_up("segment", knots, x)
    start, height, slope = (x.graph.look_up("entry", table, segment) for table in (knots, heights, slopes))
    return height + slope * (x - start)


def _through_knots(x: Value, knots: Sequence[Value], heights: Sequence[Value]) -> Value:
    """Interpolate in a table that is not constant, by a chain of comparisons with one for each knot."""
    value = x.graph.value(math.nan)
    for start, end, first, last in zip(knots, knots[1:], heights, heights[1:], strict=False):
        value = if_at_most(start, x, first + (last - first) / (end - start) * (x - start), value)
    value = if_at_most(knots[-1], x, heights[-1], value)
    for start, end in pairwise(knots):
        value = if_less(end, start, math.nan, value)
    return value

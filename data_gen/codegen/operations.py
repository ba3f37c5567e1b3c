"""The operations that a graph may hold, and what each means in NumPy."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from data_gen.base.installation import has_library


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        if hasattr(math, name) and not has_library("scipy"):  # Python's own is far slower on an array.
            return np.vectorize(getattr(math, name), otypes=[float])(x)[()]
        import scipy.special  # It is slow to import, and few equations need it.

        return getattr(scipy.special, name)(x)

    return function


# These have libm's names, and the C calls libm for each lane in turn.
LIBM_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("expm1", "exp2", "log1p", "log2", "log10", "cbrt")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "rint", "trunc", "pow", "atan2", "fmod", "hypot")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
    **{name: _special(name) for name in ("erf", "erfc")},
}
NUMPY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": np.divide,
    "negate": operator.neg,
    "abs": abs,
    "max": np.maximum,
    "min": np.minimum,
    "if_less": lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
    "if_at_most": lambda a, b, then, otherwise: np.where(a <= b, then, otherwise),
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "exp1": _special("exp1"),
    **LIBM_FUNCTIONS,
}
COMMUTATIVE = ("add", "multiply")
CHOICES = ("if_less", "if_at_most")  # These compare their first two arguments to select one of the last two.
STAIRS = ("floor", "ceil", "rint", "trunc", "segment")  # These are piecewise constant.
SWITCHES = (*CHOICES, *STAIRS, "max", "min", "abs")  # These have a jump or a kink.

"""Stand-ins for SciPy's exponential integrals, with which an equation can be traced where SciPy is not installed.

On symbols they record the same operations as the originals. On numbers they give NaN, so they suit only an equation
whose slopes nothing but SciPy's own solvers would evaluate in Python.
"""

from functools import partial
from typing import Any

import numpy as np

from data_gen.codegen.traced_values import Traced, TracedArray, calculate, for_each


def exp1(x: Any) -> Any:
    return _recorded("exp1", x)


def expn(order: Any, x: Any) -> Any:
    return _recorded("expn", order, x)


def _recorded(name: str, *operands: Any) -> Any:
    if any(isinstance(operand, Traced | TracedArray) for operand in operands):
        return for_each(partial(calculate, name), *operands)
    return np.full(np.broadcast(*operands).shape, np.nan)

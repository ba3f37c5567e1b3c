"""The Rosenbrock method of rosenbrock.c, compiled together with an equation."""

import ctypes
from pathlib import Path

import numpy as np

from data_gen.compiler import load_library

FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math"]


class Rosenbrock:
    """`equation` is C that defines rhs, jacobian and rhs_by_time for `size` states."""

    def __init__(self, equation: str, size: int) -> None:
        head = f"#include <math.h>\n#include <stddef.h>\n#include <string.h>\n#define N {size}\n"
        source = f"{head}{equation}\n{Path(__file__).with_suffix('.c').read_text()}"
        self.library = library = load_library(source, lambda: source, FLAGS)
        pointer, count, real = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double
        library.solve_batch.argtypes = [pointer, count, pointer, count, real, pointer, count, real, real, real, pointer]
        library.advance_batch.argtypes = [pointer, count, pointer, pointer, count, real, real, real]

    def advance(
        self, parameters: np.ndarray, states: np.ndarray, dt: np.ndarray, rtol: float, atol: float, first: float
    ) -> np.ndarray:
        """Each row after its own `dt`, of which the first step tries the share `first`; NaN where the solve fails."""
        parameters, states, dt = (np.array(values, float, order="C") for values in (parameters, states, dt))
        head = (parameters.ctypes, parameters.shape[1], states.ctypes, dt.ctypes, len(states))
        self.library.advance_batch(*head, first, rtol, atol)
        return states

    def slope(self, parameters: np.ndarray, time: float, state: np.ndarray) -> np.ndarray:
        buffer, parameters, slope = np.append(time, state), np.array(parameters, float), np.empty(len(state))
        self.library.call_rhs(buffer.ctypes, parameters.ctypes, slope.ctypes)
        return slope

"""The Rosenbrock method of rosenbrock.c, compiled together with an equation."""

import ctypes
import functools
from pathlib import Path

import numpy as np

from data_gen.compiler import load_library
from data_gen.solvers.control import Control

FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math"]
MAX_STEPS = 100_000
_POINTER, _COUNT, _REAL = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double


class _Options(ctypes.Structure):
    _fields_ = (
        *((name, _REAL) for name in ("start", "rtol", "max_step")),
        *((name, _POINTER) for name in ("atol", "stops")),
        *((name, _COUNT) for name in ("n_stops", "max_steps")),
        ("steps", _POINTER),
    )


class Rosenbrock:
    """`equation` is C that defines rhs, jacobian and rhs_by_time for `size` states."""

    def __init__(self, equation: str, size: int) -> None:
        head = f"#include <math.h>\n#include <stddef.h>\n#include <string.h>\n#define N {size}\n"
        source = f"{head}{equation}\n{Path(__file__).with_suffix('.c').read_text()}"
        self.size, self.library = size, load_library(source, lambda: source, FLAGS)
        self.library.solve_batch.restype = ctypes.c_long
        self.library.solve_batch.argtypes = (*(_POINTER, _COUNT) * 3, _COUNT, _REAL, _POINTER, _POINTER)

    def solve(
        self,
        parameters: np.ndarray,
        initial: np.ndarray,
        elapsed: np.ndarray,
        control: Control,
        start: float = 0.0,
        first: float = 0.0,
        steps: list[float] | None = None,
    ) -> np.ndarray:
        """States (N, T, size) at the times (T,) or (N, T) since `start`; NaN where a solve fails.

        The first step tries the share `first` of the span, unless that is zero. The last row's are added to `steps`.
        """
        atol = np.broadcast_to(control.atol, self.size)
        parameters, initial, elapsed, atol, stops = (
            np.ascontiguousarray(values, float) for values in (parameters, initial, elapsed, atol, control.stops)
        )
        states, n_times = np.empty((len(initial), elapsed.shape[-1], self.size)), elapsed.shape[-1]
        most = MAX_STEPS + len(stops)
        taken = np.empty(0 if steps is None else most)
        options = _Options(start, control.rtol, control.max_step, atol.ctypes.data, stops.ctypes.data, len(stops), most)
        options.steps = None if steps is None else taken.ctypes.data
        count = self.library.solve_batch(
            *(parameters.ctypes.data, parameters.shape[1], initial.ctypes.data, len(initial)),
            *(elapsed.ctypes.data, n_times, n_times * (elapsed.ndim - 1)),
            *(first, ctypes.addressof(options), states.ctypes.data),
        )
        if steps is not None:
            steps += taken[: max(count, 0)].tolist()
        return states

    def advance(
        self, parameters: np.ndarray, states: np.ndarray, dt: np.ndarray, control: Control, first: float
    ) -> np.ndarray:
        """Each row of an autonomous equation after its own `dt`."""
        return self.solve(parameters, states, dt[:, None], control, first=first)[:, 0]


@functools.lru_cache(maxsize=8)
def compiled(equation: str, size: int) -> Rosenbrock:
    """A problem keeps only the text, which it can take to other processes."""
    return Rosenbrock(equation, size)

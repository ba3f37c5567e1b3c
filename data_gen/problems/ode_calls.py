"""The calls of a user's right-hand side and Jacobian, which get copies and whose results are copied and checked."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from data_gen.base.errors import InputError
from data_gen.codegen.traced_values import TracedArray
from data_gen.problems.inputs import Choices, Parameters
from data_gen.solvers.stiff import System

_FLOAT64 = np.dtype(float)
MOST_DENSE = 64  # Up to this many states, a sparse Jacobian is quicker to use as a dense one.
MAX_PROBE_TIMES = 4000  # A right-hand side is probed at up to this many times. Beyond that, it counts as forced.


class TracedParameters(TracedArray):
    """The counterpart of `Parameters` that holds symbols while a function is traced."""

    named: dict[str, Any]

    def __getitem__(self, key: Any) -> Any:
        return self.named[key] if isinstance(key, str) else self.view(TracedArray)[key]

    def keys(self) -> Any:
        return self.named.keys()


def traced_parameters(names: Sequence[str], symbols: np.ndarray, choices: Choices | None = None) -> TracedParameters:
    """Build the `p` of a trace. A choice gets its value by a branch on its position, so that each option is traced."""
    for name, options in (choices or {}).items():
        place = list(names).index(name)
        chosen = (option for position, option in enumerate(options[:-1]) if symbols[place] < position + 0.5)
        symbols.view(np.ndarray)[place] = next(chosen, options[-1])
    p = symbols.view(TracedParameters)
    p.named = dict(zip(names, symbols, strict=True))
    return p


class _WatchedNumber(float):
    """A stand-in for an input, which records whether it is converted to an integer."""

    is_cast = False

    def __int__(self) -> int:
        self.is_cast = True
        return super().__int__()

    def __round__(self, digits: Any = None) -> Any:
        self.is_cast |= digits is None
        return super().__round__(digits)


def cast_to_integers(call: Callable[[Parameters], None], p: Parameters, names: Sequence[str]) -> list[str]:
    """Return the inputs among `names` that `call` passes unchanged to int or to round."""
    watched = {name: _WatchedNumber(p[name]) for name in names}
    p.named = p.named | watched
    p.objects = p.objects | {list(p.named).index(name): number for name, number in watched.items()}
    with suppress(Exception), np.errstate(all="ignore"):  # A float lacks some methods of NumPy's numbers.
        call(p)
    return [name for name, number in watched.items() if number.is_cast]


# The next three functions call the user's `rhs` and `jac`, and check the shape and type of the results. Every ODE's
# fingerprint covers their code, docstrings and constants' names, so any edit invalidates its cached data.
def checked_slope(rhs: Callable[..., Any], start: float, p: Parameters, elapsed: float, y: np.ndarray) -> np.ndarray:
    result = rhs(start + elapsed, y.copy(), p.fresh())
    try:
        slope = np.array(result)
        if slope.dtype is _FLOAT64 and slope.shape == y.shape:
            return slope
    except ValueError:
        slope = np.empty(0)
    if result is None or slope.size != len(y) or slope.squeeze().ndim > 1:
        raise InputError(f"rhs returned shape {slope.shape} for {len(y)} states. Return one slope for each.")
    return _real(slope, "rhs").reshape(y.shape)


def checked_jacobian(jac: Callable[..., Any], start: float, p: Parameters, elapsed: float, y: np.ndarray) -> Any:
    """An array, or one of SciPy's sparse matrices if `jac` gives a large one."""
    result, size = jac(start + elapsed, y.copy(), p.fresh()), len(y)
    is_sparse = hasattr(result, "toarray")
    if is_sparse and size > MOST_DENSE and result.shape == (size, size) and result.dtype.kind != "c":
        return result.tocsc().astype(float, copy=True)
    matrix = np.array(result.toarray() if is_sparse else result)
    if result is None or (matrix.shape != (size, size) and not matrix.size == size == 1):
        raise InputError(f"jac returned shape {matrix.shape} for {size} states. Return a {size} by {size} matrix.")
    return _real(matrix, "jac").reshape(size, size)


def _real(values: np.ndarray, name: str) -> np.ndarray:
    if values.dtype.kind == "c":
        if np.any(values.imag):
            raise InputError(f"{name} returned complex numbers. Make the real and imaginary parts states of their own.")
        values = values.real
    return values.astype(float)


def perturbed_state(initial: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random state near the initial one, in which no component is zero."""
    size = np.abs(initial)
    filled = np.where(size > 0, initial, 0.1 * min(size[size > 0], default=1.0))
    return filled * rng.uniform(0.8, 1, len(size))


def depends_on_time(system: System, times: np.ndarray) -> bool:
    """Return whether the slopes differ at and between the times, at a state without zeros that could hide a term."""
    elapsed, rng = times - system.start, np.random.default_rng(0)
    between = elapsed[:-1] + np.diff(elapsed) * rng.uniform(0.3, 0.7, len(elapsed) - 1)
    if 2 * len(elapsed) > MAX_PROBE_TIMES:
        return True  # Stopping the solver at so many times costs no more than probing them.
    y = perturbed_state(system.initial, rng)
    try:
        with np.errstate(all="ignore"):
            slopes = np.array([system.rhs(t, y) for t in (*elapsed, *between)])
    except Exception:  # A perturbed state may be impossible.
        return True
    return not np.all(slopes == slopes[0])


class _WatchedTime:
    """A stand-in for t, which records any operation on it and then raises."""

    is_used = False

    def use(self, *arguments: Any, **options: Any) -> NoReturn:
        self.is_used = True
        raise TypeError("the time is used")


_OPERATORS = "add sub mul truediv floordiv mod divmod pow"
_OTHER_USES = "getattr float int index bool hash round floor ceil trunc neg abs lt le gt ge eq ne array array_ufunc"
for _name in [*_OTHER_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))]:
    setattr(_WatchedTime, f"__{_name}__", _WatchedTime.use)


def reads_time(rhs: Callable[..., Any], y: np.ndarray, p: Parameters) -> bool:
    """Return whether the function uses t at all. This finds a pulse that sampling the times would miss."""
    time = _WatchedTime()
    try:
        with np.errstate(all="ignore"):
            rhs(time, y.copy(), p.fresh())
    except Exception:  # It may come from using the time, or from an impossible perturbed state.
        return True
    return time.is_used

"""Calling a user's right-hand side and Jacobian. They get copies, and what they return is copied and checked."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from data_gen.base.errors import InputError
from data_gen.codegen.traced_values import TracedArray
from data_gen.problems.base import Parameters
from data_gen.problems.inputs import Choices
from data_gen.solvers.stiff import System

_FLOAT64 = np.dtype(float)
MOST_DENSE = 64  # states, up to which a sparse Jacobian is quicker to use as a dense one
MOST_PROBES = 4000  # times at which a right-hand side is tried


class TracedParameters(TracedArray):
    """The `p` of a trace: `Parameters`, on symbols."""

    named: dict[str, Any]

    def __getitem__(self, key: Any) -> Any:
        return self.named[key] if isinstance(key, str) else self.view(TracedArray)[key]

    def keys(self) -> Any:
        return self.named.keys()


def traced_parameters(names: Sequence[str], symbols: np.ndarray, choices: Choices | None = None) -> TracedParameters:
    """A choice is its own value, through a branch on its position. So the function is traced for each."""
    for name, options in (choices or {}).items():
        place = list(names).index(name)
        chosen = (option for position, option in enumerate(options[:-1]) if symbols[place] < position + 0.5)
        symbols.view(np.ndarray)[place] = next(chosen, options[-1])
    p = symbols.view(TracedParameters)
    p.named = dict(zip(names, symbols, strict=True))
    return p


class _WatchedNumber(float):
    """In the place of an input. It notes being made an integer."""

    is_cast = False

    def __int__(self) -> int:
        self.is_cast = True
        return super().__int__()

    def __round__(self, digits: Any = None) -> Any:
        self.is_cast |= digits is None
        return super().__round__(digits)


def cast_to_integers(call: Callable[[Parameters], None], p: Parameters, names: Sequence[str]) -> list[str]:
    """Those of the `names` whose own value `call` gives to int or to round."""
    watched = {name: _WatchedNumber(p[name]) for name in names}
    p.named = p.named | watched
    p.objects = p.objects | {list(p.named).index(name): number for name, number in watched.items()}
    with suppress(Exception), np.errstate(all="ignore"):  # a float is not all that NumPy's numbers are
        call(p)
    return [name for name, number in watched.items() if number.is_cast]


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


def made_up_state(initial: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Near the initial state, with no part zero."""
    size = np.abs(initial)
    filled = np.where(size > 0, initial, 0.1 * min(size[size > 0], default=1.0))
    return filled * rng.uniform(0.8, 1, len(size))


def depends_on_time(system: System, times: np.ndarray) -> bool:
    """Tried at and between the times, on a state of which no part is zero, so that no term hides."""
    elapsed, rng = times - system.start, np.random.default_rng(0)
    between = elapsed[:-1] + np.diff(elapsed) * rng.uniform(0.3, 0.7, len(elapsed) - 1)
    if 2 * len(elapsed) > MOST_PROBES:
        return True  # stopping at so many times costs no more than looking
    y = made_up_state(system.initial, rng)
    try:
        with np.errstate(all="ignore"):
            slopes = np.array([system.rhs(t, y) for t in (*elapsed, *between)])
    except Exception:  # a state that we made up may be impossible
        return True
    return not np.all(slopes == slopes[0])


class _WatchedTime:
    """In the place of t. Whatever is done to it is noted, and raises."""

    def __init__(self) -> None:
        self.is_used = False

    def use(self, *arguments: Any, **options: Any) -> NoReturn:
        self.is_used = True
        raise TypeError("the time is used")


_OPERATORS = "add sub mul truediv floordiv mod divmod pow"
_OTHER_USES = "getattr float int index bool hash round floor ceil trunc neg abs lt le gt ge eq ne array array_ufunc"
for _name in [*_OTHER_USES.split(), *(side + name for name in _OPERATORS.split() for side in ("", "r"))]:
    setattr(_WatchedTime, f"__{_name}__", _WatchedTime.use)


def reads_time(rhs: Callable[..., Any], y: np.ndarray, p: Parameters) -> bool:
    """Whether the function so much as looks at t. That finds a pulse which no sample of the times would."""
    time = _WatchedTime()
    try:
        with np.errstate(all="ignore"):
            rhs(time, y.copy(), p.fresh())
    except Exception:  # from the time, or from a state that we made up
        return True
    return time.is_used

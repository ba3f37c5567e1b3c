"""What the calls of a surrogate and of a stepper share: checking options, and choosing the back end."""

import threading
import warnings
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from data_gen.compiler import NativeUnavailable
from data_gen.errors import InputError

K = TypeVar("K")
_said: set[str] = set()
_building = threading.Lock()


def check_options(out_of_range: str, threads: int | None) -> None:
    if out_of_range not in ("warn", "raise", "ignore", "solve"):
        raise InputError(f"out_of_range={out_of_range!r} is unknown. Use 'warn', 'raise', 'ignore' or 'solve'.")
    if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
        raise InputError(f"threads={threads!r} is impossible. Give a positive whole number, or None.")


def real_array(values: ArrayLike, what: str) -> np.ndarray:
    """Real numbers of any type stay as they are, so that a large array is not copied."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiu":
            return array
        return array.astype(float, casting="unsafe" if array.dtype == object else "safe")
    except (TypeError, ValueError):
        raise InputError(f"{what} must be rectangular arrays of real numbers.") from None


class LazyKernel(Generic[K]):
    """Compiled on first use."""

    def __init__(self, build: Callable[[], K]) -> None:
        self.build, self.reason = build, ""  # why there is none
        self.kernel: K | None = None

    def choose(self, backend: str) -> K | None:
        """None stands for PyTorch."""
        if backend == "torch":
            return None
        if backend not in ("auto", "native"):
            raise InputError(f"backend={backend!r} is unknown. Use 'auto', 'native' or 'torch'.")
        if self.kernel is None and not self.reason:
            with _building:
                try:
                    self.kernel = self.kernel or self.build()
                except NativeUnavailable as reason:
                    self.reason = str(reason)
        if self.kernel is None and backend == "native":
            raise InputError(f"{self.reason}. Use backend='torch'.")
        if self.kernel is None and self.reason not in _said:
            _said.add(self.reason)
            warnings.warn(f"{self.reason}, so lilan predicts with PyTorch, which is slower.", stacklevel=3)
        return self.kernel

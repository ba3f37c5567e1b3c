"""A trained surrogate, as its users call it."""

import os
import threading
import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from data_gen.compiler import NativeUnavailable
from data_gen.errors import InputError, listing
from lilan.native.kernel import NOT_FINITE, Kernel
from lilan.saved.file import FILE_NAME, Metadata, Weights, read_surrogate
from lilan.surrogate.ranges import OutOfRangeWarning, find_out_of_range

if TYPE_CHECKING:
    import torch

_said: set[str] = set()
_building = threading.Lock()


def load(path: str | os.PathLike[str]) -> "Surrogate":
    """Open a surrogate's file, or the folder of the run that made it."""
    file = Path(path).expanduser()
    return Surrogate(*read_surrogate(file / FILE_NAME if file.is_dir() else file))


class Surrogate:
    """Maps inputs and times to states, in physical units. `lilan.load` and `lilan.fit` return one."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        self._metadata, self._weights = metadata, weights
        self.input_names, self.state_names = list(metadata.input_names), list(metadata.state_names)
        self.times = np.array(metadata.times)
        self._n_inputs, self._n_states = len(self.input_names), len(self.state_names)
        self._kernel: Kernel | str | None = None  # a string says why there is none

    def __repr__(self) -> str:
        return f"<lilan.Surrogate of ({listing(self.input_names, 4)}) -> ({listing(self.state_names, 4)})>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Surrogate, (self._metadata, self._weights)

    @cached_property
    def module(self) -> "torch.nn.Module":
        """A differentiable torch module: module(inputs (N, n_in), times (T,) or (N, T)) -> (N, T, n_x)."""
        from lilan.surrogate.torch_backend import build_module

        return build_module(self._metadata, self._weights)

    @cached_property
    def _own_module(self) -> Any:
        """`predict` has its own copy, since callers may move or change `module`."""
        from lilan.surrogate.torch_backend import build_module

        return build_module(self._metadata, self._weights)

    def predict(
        self,
        inputs: ArrayLike,
        times: ArrayLike | None = None,
        *,
        backend: Literal["auto", "native", "torch"] = "auto",
        threads: int | None = None,
        out_of_range: Literal["warn", "raise", "ignore", "solve"] = "warn",
        problem: Any = None,
    ) -> np.ndarray:
        """States (N, T, n_x) in float64, for inputs (N, n_in) and times (T,) or (N, T); by default `self.times`.

        `threads=None` uses every core on a large batch. `out_of_range="solve"` answers the rows outside the
        trained range with the solver of `problem` (built-in problems need none), and warns which rows they were.
        """
        if out_of_range not in ("warn", "raise", "ignore", "solve"):
            raise InputError(f"out_of_range={out_of_range!r} is unknown. Use 'warn', 'raise', 'ignore' or 'solve'.")
        if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
            raise InputError(f"threads={threads!r} is impossible. Give a positive whole number, or None.")
        inputs, times = self._arrays(inputs, times)
        kernel = self._kernel
        if backend != "auto" or type(kernel) is not Kernel:
            kernel = self._choose_kernel(backend)
        states = np.empty((len(inputs), times.shape[-1], self._n_states))
        if states.size == 0:
            return states
        if kernel:
            status = kernel.predict_into(states, inputs, times, threads)
            if status == 0 or (out_of_range == "ignore" and not status & NOT_FINITE):
                return states

        mask, reasons = find_out_of_range(self._metadata, inputs, times)
        rows = np.flatnonzero(mask)
        some = listing(rows[:8]) + ", ..." * (len(rows) > 8)
        message = f"{len(rows)} of {len(mask)} rows ({some}) are outside the trained range: {reasons}"
        if out_of_range == "raise" and mask.any():
            raise InputError(f"{message}. Train on a wider range, or pass out_of_range='solve'.")
        if not kernel:
            from lilan.surrogate.torch_backend import predict_into

            predict_into(states, self._own_module, inputs, times, threads)
        if out_of_range != "ignore" and mask.any():
            outcome = "The solver answered them." if out_of_range == "solve" else "Their states are extrapolated."
            warning = OutOfRangeWarning(f"{message}. {outcome}")
            warning.rows = rows
            if out_of_range == "solve":
                from lilan.surrogate.fallback import problem_of, solve_rows

                solve_rows(problem_of(self._metadata, problem, "Pass it as problem=."), inputs, times, rows, states)
            warnings.warn(warning, stacklevel=2)
        return states

    def out_of_range(self, inputs: ArrayLike, times: ArrayLike | None = None) -> np.ndarray:
        """For each row, whether its inputs or any of its times lie outside the trained range."""
        return find_out_of_range(self._metadata, *self._arrays(inputs, times))[0]

    def _arrays(self, inputs: ArrayLike, times: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        try:
            inputs, times = np.asarray(inputs), np.asarray(self.times if times is None else times)
            if inputs.dtype.kind not in "fiu" or times.dtype.kind not in "fiu":
                inputs, times = (
                    a.astype(float, casting="unsafe" if a.dtype == object else "safe") for a in (inputs, times)
                )
        except (TypeError, ValueError):
            raise InputError("inputs and times must be rectangular arrays of real numbers.") from None
        if inputs.ndim != 2 or inputs.shape[1] != self._n_inputs:
            raise InputError(
                f"inputs has shape {inputs.shape}, but must be (N, {self._n_inputs}): "
                f"one row of ({listing(self.input_names)}) for each trajectory."
            )
        if times.ndim != 1 and (times.ndim != 2 or len(times) != len(inputs)):
            raise InputError(f"times has shape {times.shape}, but must be (T,) or ({len(inputs)}, T).")
        return inputs, times

    def _choose_kernel(self, backend: str) -> Kernel | None:
        if backend == "torch":
            return None
        if backend not in ("auto", "native"):
            raise InputError(f"backend={backend!r} is unknown. Use 'auto', 'native' or 'torch'.")
        if self._kernel is None:
            with _building:
                try:
                    self._kernel = self._kernel or Kernel(self._metadata, self._weights)
                except NativeUnavailable as reason:
                    self._kernel = str(reason)
        if isinstance(self._kernel, Kernel):
            return self._kernel
        if backend == "native":
            raise InputError(f"{self._kernel}. Use backend='torch'.")
        if self._kernel not in _said:
            _said.add(self._kernel)
            warnings.warn(f"{self._kernel}, so lilan predicts with PyTorch, which is slower.", stacklevel=3)
        return None

"""A trained surrogate, as its users call it."""

import warnings
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from data_gen.errors import InputError, listing
from lilan.native.kernel import NOT_FINITE, Kernel
from lilan.saved.file import Metadata, Weights
from lilan.surrogate.calls import LazyKernel, check_options, real_array
from lilan.surrogate.ranges import OutOfRangeWarning, find_out_of_range

if TYPE_CHECKING:
    import torch


class Surrogate:
    """Maps inputs and times to states, in physical units. `lilan.load` and `lilan.fit` return one."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        self._metadata, self._weights = metadata, weights
        self.input_names, self.state_names = list(metadata.input_names), list(metadata.state_names)
        self.times = np.array(metadata.times)
        self._n_inputs, self._n_states = len(self.input_names), len(self.state_names)
        self._native = LazyKernel(partial(Kernel, metadata, weights))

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
        check_options(out_of_range, threads)
        inputs, times = self._arrays(inputs, times)
        kernel = self._native.choose(backend)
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
        inputs = real_array(inputs, "inputs and times")
        times = real_array(self.times if times is None else times, "inputs and times")
        if inputs.ndim != 2 or inputs.shape[1] != self._n_inputs:
            raise InputError(
                f"inputs has shape {inputs.shape}, but must be (N, {self._n_inputs}): "
                f"one row of ({listing(self.input_names)}) for each trajectory."
            )
        if times.ndim != 1 and (times.ndim != 2 or len(times) != len(inputs)):
            raise InputError(f"times has shape {times.shape}, but must be (T,) or ({len(inputs)}, T).")
        return inputs, times

"""A trained stepper, as its users call it."""

import warnings
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from data_gen.errors import InputError, listing
from lilan.native.kernel import NOT_FINITE
from lilan.native.step_kernel import StepKernel
from lilan.saved.file import StepMetadata, Weights
from lilan.surrogate.calls import LazyKernel, check_options, real_array
from lilan.surrogate.ranges import OutOfRangeWarning
from lilan.surrogate.step_checks import check_out, check_values, range_reasons


class Stepper:
    """Maps cells' states and a time step to their next states. `lilan.load` and `lilan.fit_stepper` return one.

    A mechanism's states are T (K), p (Pa) and the mass fractions. `dt_range` is what one pass of the network covers.
    """

    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        self._metadata, self._weights = metadata, weights
        self.state_names, self.input_names = list(metadata.state_names), list(metadata.input_names)
        self.dt_range = metadata.scaling.law.dt
        self._native = LazyKernel(partial(StepKernel, metadata, weights))

    def __repr__(self) -> str:
        low, high = self.dt_range
        return f"<lilan.Stepper of ({listing(self.state_names, 4)}) for dt from {low:g} to {high:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Stepper, (self._metadata, self._weights)

    @cached_property
    def _torch(self) -> Any:
        from lilan.surrogate.torch_steps import TorchStepper

        return TorchStepper(self._metadata, self._weights)

    def step(
        self,
        states: ArrayLike,
        dt: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        out: np.ndarray | None = None,
        backend: Literal["auto", "native", "torch"] = "auto",
        threads: int | None = None,
        out_of_range: Literal["warn", "raise", "ignore"] = "warn",
    ) -> np.ndarray:
        """The states (N, n) after `dt`, which is one number or (N,).

        An ODE's `inputs` are (N, n_in), or (n_in,) for every cell. `out` is a float64 array for the result, and may be
        `states` itself. `threads=None` uses every core on a large batch.
        """
        check_options(out_of_range, threads)
        states, dt, inputs = self._arrays(states, dt, inputs)
        backend_in_use = self._native.choose(backend) or self._torch
        if out is None:
            out = np.empty(states.shape)
        else:
            out = check_out(out, states)
            check_values(self._metadata, states, inputs, dt)  # before anything is overwritten
        if len(states) == 0:
            return out
        flagged = backend_in_use.step_into(out, states, inputs, dt, threads)
        if not flagged:
            return out

        rows, flags = (np.concatenate(part) for part in zip(*flagged, strict=True))
        if flags.max() > 1:
            check_values(self._metadata, states, inputs, dt)
            row = rows[flags & NOT_FINITE != 0].min()
            raise InputError(f"the step of row {row} is not finite, so far is it from the trained range. Check it.")
        if out_of_range != "ignore":
            rows.sort()
            reasons = range_reasons(self._metadata, states[rows[:1000]], inputs[rows[:1000]])
            if out_of_range == "raise":
                raise InputError(f"{len(rows)} cells ({listing(rows[:4])}) are outside the trained range: {reasons}.")
            # The text names no cell, so that Python shows it once and not at every step of a flow.
            warning = OutOfRangeWarning(f"some cells are outside the trained range, and are extrapolated: {reasons}.")
            warning.rows = rows
            warnings.warn(warning, stacklevel=2)
        return out

    def _arrays(
        self, states: ArrayLike, dt: ArrayLike, inputs: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, dt = real_array(states, "states and dt"), real_array(dt, "states and dt")
        width = len(self.state_names)
        if states.ndim != 2 or states.shape[1] != width:
            raise InputError(
                f"states has shape {states.shape}, but must be (N, {width}): "
                f"one row of ({listing(self.state_names)}) for each cell."
            )
        if dt.shape not in ((), (len(states),)):
            raise InputError(f"dt has shape {dt.shape}, but must be one number or ({len(states)},).")
        if not self.input_names:
            if inputs is not None:
                raise InputError("this stepper has no inputs: its cells' states hold all that varies. Leave them out.")
            return states, dt, states[:, :0]
        wanted = (len(states), len(self.input_names))
        given = real_array(() if inputs is None else inputs, "inputs")
        if given.shape not in (wanted, wanted[1:], (1, wanted[1])):
            raise InputError(
                f"inputs {'is missing' if inputs is None else f'has shape {given.shape}'}. "
                f"Give ({listing(self.input_names)}) once, or for each cell as {wanted}."
            )
        return states, dt, np.broadcast_to(given, wanted)


def advance_cells(stepper: Stepper, cells: np.ndarray, dt: np.ndarray | float, backend: str = "auto") -> np.ndarray:
    """For our own runs, on rows of states and inputs. A cell whose step is not finite stays as it is, with no error."""
    states, inputs = np.hsplit(cells, [len(stepper.state_names)])
    out = np.empty(states.shape)
    (stepper._native.choose(backend) or stepper._torch).step_into(out, states, inputs, np.asarray(dt), None)
    return out

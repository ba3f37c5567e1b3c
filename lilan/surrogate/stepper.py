"""A trained stepper, as its users call it."""

import math
import sys
import warnings
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from data_gen.errors import InputError, listing
from lilan.native.kernel import NOT_FINITE
from lilan.native.step_kernel import BAD_DT, OUT_OF_RANGE, OVER_TOLERANCE, StepCall, StepKernel
from lilan.saved.file import StepMetadata, Weights
from lilan.surrogate.calls import Backend, HandedOver, LazyKernel, by_name, check_bound, check_options, real_array
from lilan.surrogate.ranges import OutOfRangeWarning
from lilan.surrogate.step_checks import check_out, check_values, range_reasons
from lilan.surrogate.step_fallback import StepSolver


class Stepper:
    """Maps cells' states and a time step to their next states. `lilan.load` and `lilan.fit_stepper` return one.

    A mechanism's states are T (K), p (Pa) and the mass fractions. `dt_range` is what one pass of the network covers.
    """

    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        self._metadata, self._weights = metadata, weights
        self.state_names, self.input_names = list(metadata.state_names), list(metadata.input_names)
        self.dt_range = metadata.scaling.law.dt
        self._native = LazyKernel(partial(StepKernel, metadata, weights))
        self._solver, self._last = StepSolver(metadata), HandedOver()

    def __repr__(self) -> str:
        low, high = self.dt_range
        return f"<lilan.Stepper of ({listing(self.state_names, 4)}) for dt from {low:g} to {high:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Stepper, (self._metadata, self._weights)

    @cached_property
    def _torch(self) -> Any:
        from lilan.surrogate.torch_steps import TorchStepper

        return TorchStepper(self._metadata, self._weights)

    @property
    def handed_over(self) -> np.ndarray:
        """The rows that the solver answered in this thread's last call of `step`."""
        return self._last.rows

    @property
    def missed_states(self) -> np.ndarray:
        """A random sample of at most 20,000 of all the cells that were handed over. `lilan.refit` learns from them."""
        return self._solver.sample.copy()

    def step(
        self,
        states: ArrayLike,
        dt: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        out: np.ndarray | None = None,
        backend: Backend = "auto",
        threads: int | None = None,
        out_of_range: Literal["warn", "raise", "ignore", "solve"] = "warn",
        problem: Any = None,
        tolerance: float | None = None,
    ) -> np.ndarray:
        """The states (N, n) after `dt`, which is one number or (N,).

        An ODE's `inputs` are (N, n_in), or (n_in,) for every cell. `out` is a float64 array for the result, and may be
        `states` itself. `threads=None` uses every core on a large batch. With `tolerance`, the real solver answers
        each cell whose `error` is larger, and `handed_over` then lists them; your own ODE must be given as `problem`.
        `out_of_range="solve"` hands over the cells outside the trained range.
        """
        check_options(out_of_range, threads)
        states, dt, inputs = self._arrays(states, dt, inputs)
        runner, self._last.rows = self._native.choose(backend) or self._torch, HandedOver.rows
        if tolerance is None and out_of_range == "solve":
            tolerance = sys.float_info.max  # which only an infinite bound exceeds
        if tolerance is not None:
            check_bound(self._metadata.bound, tolerance)
            self._solver.of(problem)
        if out is None:
            out = np.empty(states.shape)
        else:
            out = check_out(out, states)
            check_values(self._metadata, states, inputs, dt)  # before anything is overwritten
        limit = math.inf if tolerance is None else float(tolerance)
        flagged = runner.run(StepCall(out, states, inputs, dt, threads, limit)) if len(states) else []
        if not flagged:
            return out

        rows, flags = (np.concatenate(part) for part in zip(*sorted(flagged, key=lambda part: part[0][0]), strict=True))
        if np.any(flags & (BAD_DT | NOT_FINITE)):
            check_values(self._metadata, states, inputs, dt)
        if out_of_range == "raise" or (out_of_range == "warn" and limit == math.inf):
            self._report(rows[flags & OUT_OF_RANGE != 0], states, inputs, out_of_range == "raise")
        if len(over := rows[flags & OVER_TOLERANCE != 0]):
            spans = np.broadcast_to(dt, len(states))[over].astype(float)
            out[over] = self._solver.solve(problem, np.hstack([out[over], inputs[over]]), spans, over)
            self._last.rows = over
        for row in rows[flags & (NOT_FINITE | OVER_TOLERANCE) == NOT_FINITE][:1]:
            raise InputError(f"the step of row {row} is not finite, so far is it from the trained range. Check it.")
        return out

    def error(
        self,
        states: ArrayLike,
        dt: ArrayLike,
        *,
        inputs: ArrayLike | None = None,
        backend: Backend = "auto",
        threads: int | None = None,
    ) -> np.ndarray:
        """A bound (N,) that holds for 95 % of steps from cells like the training ones; infinite out of range.

        It bounds the largest |stepped - true| / (|true| + floor) over the states, where a state's floor is 1e-3 of its
        largest size in training.
        """
        check_options("ignore", threads)
        check_bound(self._metadata.bound)
        states, dt, inputs = self._arrays(states, dt, inputs)
        check_values(self._metadata, states, inputs, dt)
        bounds = np.empty(len(states))
        if len(states):
            (self._native.choose(backend) or self._torch).run(
                StepCall(None, states, inputs, dt, threads, bounds=bounds)
            )
        return bounds

    def _report(self, rows: np.ndarray, states: np.ndarray, inputs: np.ndarray, refuse: bool) -> None:
        if len(rows) == 0:
            return
        reasons = range_reasons(self._metadata, states[rows[:1000]], inputs[rows[:1000]])
        if refuse:
            raise InputError(f"{len(rows)} cells ({listing(rows[:4])}) are outside the trained range: {reasons}.")
        # The text names no cell, so that Python shows it once and not at every step of a flow.
        warning = OutOfRangeWarning(f"some cells are outside the trained range, and are extrapolated: {reasons}.")
        warning.rows = rows
        warnings.warn(warning, stacklevel=3)

    def _arrays(
        self, states: ArrayLike, dt: ArrayLike, inputs: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        states, inputs = by_name(states, self.state_names, "states"), by_name(inputs, self.input_names, "inputs")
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


def advance_cells(
    stepper: Stepper, cells: np.ndarray, dt: np.ndarray | float, backend: str = "auto", bounds: np.ndarray | None = None
) -> np.ndarray:
    """For our own runs, on rows of states and inputs. A cell whose step is not finite stays as it is, with no error."""
    states, inputs = np.hsplit(cells, [len(stepper.state_names)])
    out = np.empty(states.shape)
    (stepper._native.choose(backend) or stepper._torch).run(
        StepCall(out, states, inputs, np.asarray(dt), bounds=bounds)
    )
    return out

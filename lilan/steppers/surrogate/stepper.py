"""A trained stepper, as its users call it."""

import math
import sys
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError, SolveError, listing
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from lilan.native.library import NOT_FINITE
from lilan.saved.file import Weights
from lilan.steppers.native.kernel import OUT_OF_RANGE, OVER_TOLERANCE, StepCall, StepKernel, flagged_rows
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import MAX_SUBSTEPS
from lilan.steppers.surrogate.fallback import StepSolver
from lilan.steppers.surrogate.ranges import range_reasons
from lilan.surrogate.calls import (
    NO_ROWS,
    Backend,
    HandedOver,
    LazyKernel,
    check_error_estimate,
    check_options,
    with_fixed_inputs,
)
from lilan.surrogate.cell_checks import Columns, GivenCells, check_out, given_cells
from lilan.surrogate.ranges import warn_of_rows

SOLVED_TOLERANCE = 1e-3  # that out_of_range="solve" stands for


class Stepper:
    """A trained network that advances the cells of a flow by one time step. `fit_stepper` and `load` return one.

    Attributes
    ----------
    state_names, input_names : list of str
        A gas's states are T (K), p (Pa) and the mass fractions.
    dt_range : (float, float)
        The steps that one pass of the network covers. A longer one is split.
    """

    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        self._metadata, self._weights = metadata, weights
        self.state_names, self.input_names = list(metadata.state_names), list(metadata.input_names)
        self.dt_range = metadata.scaling.law.dt
        self._columns = Columns(self.state_names, self.input_names, metadata.scaling.law.gas is not None)
        conditions = metadata.origin.get("conditions", {})
        self._pressures = conditions.get("p") if self._columns.is_gas else None
        self._fixed = {
            name: low for name, (low, high) in conditions.items() if low == high and name in self.input_names
        }
        self._native = LazyKernel(partial(StepKernel, metadata, weights))
        self._solver, self._last = StepSolver(metadata), HandedOver()

    def __repr__(self) -> str:
        low, high = self.dt_range
        return f"<lilan.Stepper of ({listing(self.state_names, 4)}) for dt from {low:g} to {high:g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Stepper, (self._metadata, self._weights)

    @cached_property
    def _torch(self) -> Any:
        from lilan.steppers.surrogate.torch_backend import TorchStepper

        return TorchStepper(self._metadata, self._weights)

    @property
    def handed_over(self) -> np.ndarray:
        """The rows that the solver answered in this thread's last call of `step`."""
        return self._last.rows

    @property
    def missed_states(self) -> np.ndarray:
        """A random sample of at most 20,000 of all the cells that were handed over. `lilan.refit` learns from them."""
        return self._solver.missed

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
        """Advance cells by one time step. A call that raises changes nothing.

        Parameters
        ----------
        states, dt, inputs, out, threads
            As for `Solver.step`.
        backend, out_of_range, problem, tolerance
            As for `Surrogate.predict`, for each cell. Only an ODE of your own needs `problem`.

        Returns
        -------
        array (N, n)
        """
        check_options(out_of_range, threads)
        given = given_cells(self._columns, states, dt, with_fixed_inputs(inputs, self.input_names, self._fixed))
        runner = self._runner(backend)
        self._last.rows = NO_ROWS
        limit = math.inf if tolerance is None else tolerance  # of the bound, above which a cell is handed over
        if tolerance is None and out_of_range == "solve":
            limit = sys.float_info.max  # which only the infinite bound of a cell out of range exceeds
            tolerance = SOLVED_TOLERANCE
        if tolerance is not None:
            check_error_estimate(self._metadata.error_estimate, tolerance)
            solver = self._solver.prepare(problem, tolerance)
        is_callers = out is not None
        out = np.empty(given.states.shape) if out is None else check_out(out, given.states)
        given.check(MAX_SUBSTEPS * self.dt_range[1])
        if limit < math.inf and out_of_range != "ignore" and (doubts := given.doubts(self._pressures)):
            self._report(f"some cells seem to be in other units: {doubts}.", NO_ROWS, out_of_range)

        # A refusal must leave the caller's array as it was, so that the call can be made again.
        target = np.empty(out.shape) if is_callers and out_of_range == "raise" else out
        call = StepCall(target, given.states, given.inputs, given.dt, threads, float(limit))
        rows, flags = flagged_rows(runner.run(call) if len(out) else [])
        outside = rows[(flags & OUT_OF_RANGE) != 0]
        is_extrapolated = out_of_range == "warn" and limit == math.inf
        if len(outside) and (is_extrapolated or out_of_range == "raise"):
            self._report(self._outside_message(given, outside, out_of_range), outside, out_of_range)
        over = rows[(flags & OVER_TOLERANCE) != 0]
        if len(over):  # these include every cell that the network failed on
            failed = self._hand_over(*solver, given, target, over, threads)
        else:
            failed = rows[(flags & NOT_FINITE) != 0]
        if len(failed):
            self._report_failed(failed, may_raise=target is not out or not is_callers)
        if target is not out:
            out[...] = target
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
        """The error estimate (95 %) of one step, as `Surrogate.error` defines it.

        Parameters
        ----------
        states, dt, inputs, backend, threads
            As for `step`.

        Returns
        -------
        array (N,)
            Infinite out of range.
        """
        check_options("ignore", threads)
        check_error_estimate(self._metadata.error_estimate)
        given = given_cells(self._columns, states, dt, with_fixed_inputs(inputs, self.input_names, self._fixed))
        given.check(MAX_SUBSTEPS * self.dt_range[1])
        bounds = np.empty(len(given.states))
        if len(bounds):
            self._runner(backend).run(StepCall(None, given.states, given.inputs, given.dt, threads, bounds=bounds))
        return bounds

    def _runner(self, backend: str) -> Any:
        return self._native.choose(backend) or self._torch

    def _hand_over(
        self, cells: Cells, control: Control, given: GivenCells, out: np.ndarray, rows: np.ndarray, threads: int | None
    ) -> np.ndarray:
        """The network has left these rows as they were. Returns those that the solver has to leave so too."""
        states, inputs = out[rows], given.inputs[rows]
        self._solver.keep(np.hstack([states, inputs]))
        flags = cells.step(states, inputs, given.dt[rows] if given.dt.ndim else given.dt, control, states, threads)
        out[rows] = states
        self._last.rows = rows
        return rows[flags != 0]

    def _outside_message(self, given: GivenCells, rows: np.ndarray, out_of_range: str) -> str:
        reasons = range_reasons(self._metadata, given.states[rows[:1000]], given.inputs[rows[:1000]])
        if out_of_range == "raise":
            return f"{len(rows)} cells ({listing(rows[:4])}) are outside the trained range: {reasons}."
        # The text names no cell, so that Python shows it once and not at every step of a flow.
        return f"some cells are outside the trained range, and are extrapolated: {reasons}."

    @staticmethod
    def _report(message: str, rows: np.ndarray, out_of_range: str) -> None:
        if out_of_range == "raise":
            raise InputError(message)
        warn_of_rows(message, rows, stacklevel=3)

    @staticmethod
    def _report_failed(rows: np.ndarray, may_raise: bool) -> None:
        """Once the caller's own array has changed, an error would invite a second step of the other cells."""
        if may_raise:
            raise SolveError(f"the step of row {rows[0]} is not finite, so far is it from the trained range. Check it.")
        warn_of_rows("some cells could not be stepped, and are left as they were. Check them.", rows, stacklevel=3)


def contents_of(stepper: Stepper) -> tuple[StepMetadata, Weights]:
    """Of its file, for lilan's own packages. They are no part of the public interface."""
    return stepper._metadata, stepper._weights


def advance_cells(
    stepper: Stepper,
    cells: np.ndarray,
    dt: np.ndarray | float,
    backend: str = "auto",
    bounds: np.ndarray | None = None,
    threads: int | None = None,
) -> np.ndarray:
    """For our own runs, on rows of states and inputs. A cell whose step is not finite stays as it is, with no error."""
    states, inputs = np.hsplit(cells, [len(stepper.state_names)])
    out = np.empty(states.shape)
    stepper._runner(backend).run(StepCall(out, states, inputs, np.asarray(dt), threads, bounds=bounds))
    return out

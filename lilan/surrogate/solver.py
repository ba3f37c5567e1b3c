"""The public interface of the compiled solver, which needs no training."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.display import Displayed, View, view_of
from data_gen.base.errors import InputError, listing
from data_gen.problems.base import Problem, Summed
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.inputs import check_positions
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import LEAST_RTOL
from lilan.surrogate.calls import (
    Arrays,
    HandedOver,
    OutOfRangeWarning,
    by_name,
    check_no_signals,
    check_options,
    result_array,
    trajectory_arrays,
    with_fixed_inputs,
)
from lilan.surrogate.cell_checks import Columns, check_out, given_cells
from lilan.surrogate.signals.arguments import given_history
from lilan.surrogate.solver_systems import system_of
from lilan.surrogate.solver_trajectories import solve_arrays

STEP_REMEDY = (
    "The solution may end before dt, at a pole or a blow-up. If not, take a shorter dt, or a larger rtol or atol."
)


class Solver(Displayed):
    """A stiff solver that is generated as C from the equation, and solves one cell or trajectory in each SIMD lane.

    Parameters
    ----------
    problem : ODEProblem, PDEProblem, Mechanism, a mechanism's file or a built-in problem's name
        The system to solve.
    reactor : "constant_pressure" or "constant_volume", optional
        The reactor of a gas. By default it is the Mechanism's own, or else one at constant pressure.

    Attributes
    ----------
    state_names : list of str
        The columns of a cell, which for a gas are T (K), p (Pa) and the mass fractions.
    input_names, signal_names, predicted_names : list of str
        The names of the inputs and signals that `predict` takes, and of the states that it returns.
    times : array (T,)
        The problem's own times, at which `predict` gives the states by default.
    """

    def __init__(self, problem: Problem | str | os.PathLike[str], reactor: str | None = None) -> None:
        self._problem, self._given = system_of(problem, reactor), (problem, reactor)
        if self._problem.is_simulator:
            raise InputError("a Simulator has no equation to compile. Call its function, or train with lilan.fit.")
        self._problem.refresh()
        self._last = HandedOver()
        self.input_names, self.predicted_names = self._problem.constant_names, list(self._problem.state_names)
        self.signal_names = list(self._problem.signals)
        has_cells = isinstance(self._problem, CellProblem)
        self.state_names = list(self._cells.state_names if has_cells else self.predicted_names)
        self.times = self._problem.times.copy()

    def __repr__(self) -> str:
        return f"<lilan.Solver of {self._problem.name} ({listing(self.state_names, 4)})>"

    def _view(self) -> View:
        return replace(view_of(self._problem), title=f"Solver of {self._problem.name}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, self._given

    @property
    def unsolved(self) -> np.ndarray:
        """The rows that could not be solved in this thread's last call."""
        return self._last.rows

    def step(
        self,
        states: ArrayLike,
        dt: ArrayLike,
        *,
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        out: np.ndarray | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Advance cells by one time step. A cell that cannot be solved is left as it was, and `unsolved` lists it.

        Parameters
        ----------
        states : array (N, n), dict or data frame
            The cells, in the order of `state_names`.
        dt : float or array (N,)
            The time step. A cell with dt = 0 is left alone.
        rtol : float, optional
            The relative tolerance: by default 1e-3 for a gas, and for an ODE its own or 1e-6.
        atol : float or array (n,), optional
            The absolute tolerance, in the states' units.
        inputs : array (N, n_in) or (n_in,), optional
            An ODE's inputs with the present values of any signals, or a mechanism's rate multipliers.
        out : array (N, n) of float64, optional
            An array for the result. It may be `states` itself.
        threads : int, optional
            The number of threads. By default, a large batch uses every core.

        Returns
        -------
        array (N, n)
        """
        check_options("ignore", threads)
        self._problem.notice_edits()
        cells = self._cells
        cells.check_autonomous()
        rtol, atol = self._tolerances(rtol, atol, len(self.state_names))
        control = cells.control(rtol, atol)
        inputs = with_fixed_inputs(inputs, cells.input_names, cells.usual_inputs)
        choices = self._problem.choices
        if choices:
            inputs = by_name(inputs, cells.input_names, "inputs", choices)
        given = given_cells(Columns(cells.state_names, cells.input_names, cells.is_gas), states, dt, inputs)
        if choices:
            check_positions(cells.input_names, np.atleast_2d(given.inputs), choices)
        out = np.empty(given.states.shape) if out is None else check_out(out, given.states)
        given.check()
        if atol is not None:
            cells.check_atol(atol, given.states)
        if doubts := given.doubts():
            warnings.warn(OutOfRangeWarning(f"some cells seem to be in other units: {doubts}."), stacklevel=2)

        is_direct = out.flags.c_contiguous and out.flags.aligned
        target = out if is_direct else np.empty(out.shape)
        flags = cells.step(given.states, given.inputs, given.dt, control, target, threads)
        if not is_direct:
            out[...] = target
        self._report(flags.nonzero()[0], "some cells could not be solved, and are left as they were", STEP_REMEDY)
        return out

    def predict(
        self,
        inputs: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        signals: Any = None,
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        out: np.ndarray | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Solve whole trajectories. A trajectory that cannot be solved is NaN, and `unsolved` lists it.

        Parameters
        ----------
        inputs, times, signals, out, threads
            As for `Surrogate.predict`. With a mechanism's bare file, the inputs are whole cells.
        rtol : float, optional
            The relative tolerance.
        atol : float or array (n,), optional
            The absolute tolerance. Both tolerances are by default those of the problem's training data.

        Returns
        -------
        array (N, T, n_x)
        """
        check_options("ignore", threads)
        problem = self._problem
        problem.notice_edits()
        inputs = with_fixed_inputs(inputs, self.input_names, problem.fixed_inputs)
        times = self.times if times is None else times
        if problem.signals:
            arrays: Arrays = given_history(inputs, times, signals, self.input_names, self.signal_names, problem.choices)
        else:
            check_no_signals(signals)
            arrays = trajectory_arrays(inputs, times, self.input_names, problem.choices)
        states = result_array((len(arrays[0]), arrays[1].shape[-1], len(self.predicted_names)), out, None, arrays)
        control = self._trajectory_control(rtol, atol, problem.centre[None] if problem.signals else arrays[0])
        failures = solve_arrays(problem, arrays, control, states, threads)
        reason = f"For one, {next(iter(failures.values()), '')}"
        self._report(np.array(list(failures), int), "some trajectories could not be solved, and are NaN", reason)
        return states

    @property
    def _cells(self) -> Cells:
        problem = self._problem
        if isinstance(problem, Summed):
            raise InputError(
                f"the states of {problem.name} are sums, which do not decide their own future. "
                f"Step {problem.parent.name}."
            )
        if not isinstance(problem, CellProblem):
            raise InputError(f"a step is for one cell's ODE or mechanism, and {problem.name} is a PDE. Use predict.")
        return problem.cells

    def _trajectory_control(self, rtol: float | None, atol: ArrayLike | None, inputs: np.ndarray) -> Control | None:
        """Return the step control for these tolerances, or None for that of the problem's training data."""
        if rtol is None and atol is None:
            return None
        problem = self._problem.solved_problem
        if not isinstance(problem, CellProblem):
            raise InputError(f"{problem.name} is a PDE, whose solver chooses its own steps. Leave out rtol and atol.")
        rtol, atol = self._tolerances(rtol, atol, len(problem.cells.state_names))
        changes: dict[str, Any] = {} if rtol is None else {"rtol": rtol}
        if atol is not None:
            problem.cells.check_atol(atol, problem.initial_cells(np.asarray(inputs[:8], float))[0])
            changes |= {"atol": atol, "looser": ()}
        return replace(problem.compiled_control, allows_single=True, **changes)

    @staticmethod
    def _tolerances(rtol: Any, atol: Any, n_states: int) -> tuple[float | None, np.ndarray | None]:
        if rtol is not None and not (isinstance(rtol, int | float | np.number) and LEAST_RTOL <= rtol < 1):
            raise InputError(f"rtol={rtol!r} is impossible. Give a number from {LEAST_RTOL:g} to below 1, as 1e-4.")
        rtol = None if rtol is None else float(rtol)
        if atol is None:
            return rtol, None
        values = np.asarray(atol)
        is_numbers = values.dtype.kind in "fiu" and values.shape in ((), (1,), (n_states,))
        if not (is_numbers and 0 < values.min() <= values.max() < np.inf):
            raise InputError(
                f"atol={atol!r} is impossible. Give a positive number, or one for each of {n_states} states."
            )
        return rtol, values

    def _report(self, rows: np.ndarray, what: str, remedy: str) -> None:
        self._last.rows = rows
        if len(rows):
            warnings.warn(f"{what}; solver.unsolved lists them. {remedy}", RuntimeWarning, stacklevel=3)


def equation_of(solver: Solver) -> Problem:
    """Return the problem that a solver solves. As an attribute, it would be part of the public interface."""
    return solver._problem


def solver_cells(solver: Solver) -> Cells:
    return solver._cells

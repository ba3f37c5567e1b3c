"""The numerical side of an ODE: its initial states, the sizes of its states, and its solution by SciPy."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError, SolveError, user_code
from data_gen.codegen.compiler import NativeUnavailable
from data_gen.codegen.evaluate import Evaluator
from data_gen.codegen.graph import Graph, Value
from data_gen.codegen.tracing import symbols, trace
from data_gen.problems.base import Probes
from data_gen.problems.cell_problem import CellProblem
from data_gen.problems.inputs import Parameters, as_vector
from data_gen.problems.ode_calls import (
    checked_jacobian,
    checked_slope,
    depends_on_time,
    perturbed_state,
    reads_time,
    traced_parameters,
)
from data_gen.solvers.control import Control
from data_gen.solvers.stiff import PATIENCE, System, is_sparse, solve_stiff

RTOL = 1e-9  # SciPy generates data at this default rtol, which leaves its error far below any surrogate's.
# The default atol is this fraction of a state's scale, so that trace amounts keep their relative accuracy.
ATOL = 1e-20
PILOT_RTOL = 1e-3  # This is the loosest rtol of the pilot solve, which only has to show the states' sizes.
PILOT_PATIENCE = 10_000  # BDF gives the pilot solve up after this many evaluations, so that it never takes long.
MAX_STOPS = 1001  # SciPy stops at each of up to this many times even if the equation does not read t. Stops are slow.
MAX_UNTRACED_ROWS = 8  # The initial states of up to this many rows are quicker to compute directly than to trace.
LOOSER_ATOLS = (1e-12, 1e-9)  # A failed solve is retried with atol at these fractions of each state's peak, in turn.
# A state that starts at rest at zero has a scale of at most this multiple of the largest initial value. Without a cap,
# a solution that blows up would get too loose an atol.
MAX_GROWTH = 1e6


class ODESystem(CellProblem):
    """The part of an `ODEProblem` that its compiled solver builds on."""

    solvers = ("auto", "lsoda", "bdf", "rosenbrock")
    library_solver = "lsoda"
    remedy = "Lower rtol or atol. If the equation has fast forcing, give more times, max_step or switch_times."
    compiled_rtol = 1e-7  # The Rosenbrock method's error lies well below its tolerance.
    _probed = np.empty(0)

    rhs: Callable[..., ArrayLike]
    jac: Callable[..., ArrayLike] | None
    initial_state: ArrayLike | Callable[..., ArrayLike]
    given_rtol: float | None
    given_atol: np.ndarray | None
    max_step: float
    switch_times: np.ndarray

    # Every ODE's fingerprint covers this method's code and docstring, so any edit invalidates its cached data.
    def system(self, inputs: np.ndarray) -> System:
        """The initial value problem of one trajectory. It shares no array with the user's functions."""
        p, start = self.parameters(inputs), self.start
        given = self.initial_state(p.fresh()) if callable(self.initial_state) else self.initial_state
        initial = as_vector(given, "initial_state")
        jacobian = self.jac and partial(checked_jacobian, self.jac, start, p)
        return System(partial(checked_slope, self.rhs, start, p), jacobian, initial, start)

    def slope(self, time: float, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Evaluate the user's own right-hand side on numbers."""
        return checked_slope(self.rhs, time, self.parameters(inputs), 0.0, states)

    def refresh(self) -> None:
        """Discard the cached properties that derive from the user's functions, and refuse functions that are random."""
        if self.is_fixed:
            return
        for name in set(vars(self)) - {"_probe_point"}:
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)
        self._probed = self._probe()
        if not np.allclose(self._probe(), self._probed, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"the functions of {self.name} give different values for the same arguments, so it has no one "
                "solution. Draw random numbers outside them, or make them inputs."
            )

    def notice_edits(self) -> None:
        if not self.is_fixed and self._probe().tobytes() != self._probed.tobytes():
            self.refresh()

    def _probe(self) -> np.ndarray:
        """Return the initial state and one slope, which change with most constants that the functions use."""
        time, states, p = self._probe_point
        try:
            with np.errstate(all="ignore"):
                initial = self.initial_state(p.fresh()) if callable(self.initial_state) else self.initial_state
                return np.concatenate([initial, checked_slope(self.rhs, time, p, 0.0, states)], axis=None, dtype=float)
        except Exception:  # A perturbed state may be impossible.
            return np.empty(0)

    @cached_property
    def _probe_point(self) -> tuple[float, np.ndarray, Parameters]:
        rng, (low, high) = np.random.default_rng(0), self.corners
        inputs = low + 0.6 * (high - low)
        time = self.start + 0.4321 * (float(self.times[-1]) - self.start)
        return time, perturbed_state(self._initial(inputs), rng), self.parameters(inputs)

    def initial_cells(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not callable(self.initial_state):
            return np.tile(as_vector(self.initial_state, "initial_state"), (len(inputs), 1)), inputs
        if len(inputs) > MAX_UNTRACED_ROWS and self._traced_start:
            return self._traced_start(inputs.T).T, inputs
        return np.reshape([self._initial(row) for row in inputs], (len(inputs), len(self.state_names))), inputs

    def _initial(self, row: np.ndarray) -> np.ndarray:
        with user_code(self.describe(row)):
            initial = self.system(row).initial
        if len(initial) != len(self.state_names):
            raise InputError(f"initial_state changes its length {self.describe(row)}. Keep it the same.")
        return initial

    @cached_property
    def _traced_start(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """A vectorised `initial_state` for columns of inputs, or None. A loop would take longer than the solves."""
        graph = Graph()
        inputs = graph.leaves("input", len(self.input_names))
        try:
            return Evaluator(graph, self.traced_initial_state(graph, inputs), inputs)
        except NativeUnavailable:
            return None

    def traced_initial_state(self, graph: Graph, inputs: list[Value]) -> list[Value]:
        """Return the initial state as nodes of a graph, or raise `NativeUnavailable` if it cannot be traced."""
        if not callable(self.initial_state):
            return [graph.value(value) for value in self._initial(self.centre).tolist()]
        probes = np.vstack([self.corners, self.sample(Probes(16), "test")])
        parameters = partial(traced_parameters, self.input_names, choices=self.choices)
        try:
            states = trace(graph, self.initial_state, lambda: [parameters(symbols(inputs, False))])
        except NativeUnavailable as reason:
            raise NativeUnavailable(f"its initial_state cannot be compiled, since {reason}") from None
        expected = np.transpose([self._initial(row) for row in probes])
        found = Evaluator(graph, states, inputs)(probes.T)
        if len(found) != len(expected) or not np.allclose(found, expected, rtol=1e-14, atol=0):
            raise NativeUnavailable("its initial_state gives other values when it is compiled")
        return states

    def definition(self) -> list[Any]:
        # The slope also catches changes that the code does not show, such as a table read from a file.
        with user_code(self.describe(self.centre)):
            system = self.system(self.centre)
            slope = system.rhs(0.0, system.initial)
            if system.jacobian:
                system.jacobian(0.0, system.initial)
        settings = [self.given_atol, self.compiled_rtol, self.max_step, self.switch_times]
        return [type(self).system, self.rhs, self.jac, self.initial_state, [f"{v:.9e}" for v in slope], settings]

    def step_times(self, inputs: np.ndarray, solver: str) -> np.ndarray:
        steps: list[float] = []
        self.solve_by_library(inputs, self.times, solver, self.control, steps)
        return self.start + np.array(steps)

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """Solve one trajectory by another method, stopping halfway between the times too to reveal fast forcing."""
        solver, control = self.resolve_solver(solver), self.control
        other = "bdf" if solver == "lsoda" else "lsoda"
        if self._has_sparse_jacobian:  # LSODA cannot use one.
            other = "bdf" if solver == "rosenbrock" else "radau"
        if len(control.stops):
            control = replace(control, stops=np.union1d(control.stops, (control.stops[1:] + control.stops[:-1]) / 2))
        first_rtol = self.compiled_rtol if solver == "rosenbrock" else control.rtol
        rtol = float(np.clip(first_rtol / 10, 1e-12, 1e-8))
        control = replace(control, rtol=rtol, atol=control.atol / 10, max_step=control.max_step / 2)
        return self.solve_by_library(inputs, times, other, control), f"{other.upper()} at rtol {control.rtol:.0e}"

    @cached_property
    def control(self) -> Control:
        """The tolerances and the stops with which SciPy generates data."""
        if self.given_atol is None:
            return self._control(self.scales, self.sizes)
        self.cells.check_atol(self.given_atol)
        return self._control(self.given_atol, self.given_atol)

    @cached_property
    def compiled_control(self) -> Control:
        return replace(self.control, rtol=self.compiled_rtol, allows_single=False)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The peak of each state at the box's centre. A state that stays at zero takes the smallest other peak."""
        system = self.system(self.centre)
        peaks = np.abs(system.initial) if self.pilot is None else np.abs(self.pilot).max(axis=0) / system.scale
        return _without_zeros(peaks)

    @cached_property
    def scales(self) -> np.ndarray:
        """The scale of each state for the default atol: its initial size, or its peak if it starts at zero.

        An early error grows with the solution, so a peak counts only as far as the state's first sources explain it.
        """
        initial = np.abs(self._initial(self.centre))
        if initial.all():
            return initial
        reach = self._initial_slopes() * (self.times[-1] - self.start)
        highest = np.where(reach > 0, reach, MAX_GROWTH * (initial.max() or reach.max() or np.inf))
        return np.where(initial > 0, initial, np.minimum(self.sizes, highest))

    @cached_property
    def is_forced(self) -> bool:
        """The result of testing whether the right-hand side depends on t, by comparing slopes at sampled times."""
        with user_code(self.describe(self.centre)):
            return any(depends_on_time(self.system(row), self.times) for row in (self.centre, *self.corners))

    @cached_property
    def _reads_time(self) -> bool:
        states, rng = self._initial(self.centre), np.random.default_rng(0)
        rows = (self.parameters(row) for row in (self.centre, *self.corners))
        return any(reads_time(self.rhs, y, p) for p in rows for y in (states, perturbed_state(states, rng)))

    @property
    def _has_sparse_jacobian(self) -> bool:
        with user_code(self.describe(self.centre)):
            return is_sparse(self.system(self.centre))

    def _control(self, scales: np.ndarray, peaks: np.ndarray) -> Control:
        switches = self.switch_times - self.start
        stops = np.union1d(self.times - self.start, switches) if self._reads_time else switches
        control = Control(self.tolerances["rtol"], atol=0.0, stops=stops, switches=switches, max_step=self.max_step)
        if self.given_atol is not None:
            return replace(control, atol=self.given_atol * np.ones(len(self.state_names)))
        return replace(control, atol=ATOL * scales, looser=tuple(fraction * peaks for fraction in LOOSER_ATOLS))

    def _initial_slopes(self) -> np.ndarray:
        """Return each state's steepest slope at any of the times, with the states held at their initial values."""
        with user_code(self.describe(self.centre)):
            system = self.system(self.centre)
            elapsed = self.times - self.start if self._reads_time else [0.0]
            slopes = [system.rhs(time, system.initial) for time in elapsed]
        return np.nan_to_num(np.abs(slopes).max(axis=0), posinf=0)

    @cached_property
    def pilot(self) -> np.ndarray | None:
        """The solution at the centre of the box, which shows each state's size, or None if that solve fails."""
        # A state that starts at zero is taken to be as large as its sources could make it, or as the others.
        initial = np.abs(self._initial(self.centre))
        guesses = _without_zeros(np.where(initial > 0, initial, self._initial_slopes() * np.diff(self.times).min()))
        control = self._control(guesses, guesses)
        control = replace(control, rtol=PILOT_RTOL if self._has_sparse_jacobian else min(control.rtol, PILOT_RTOL))
        return self._solve_pilot(control)

    def _solve_pilot(self, control: Control) -> np.ndarray | None:
        with suppress(SolveError), np.errstate(all="ignore"):
            return self.solve_by_library(self.centre, self.times, "lsoda", control, patience=PILOT_PATIENCE)
        return None

    def solve_by_library(
        self,
        row: np.ndarray,
        times: np.ndarray,
        solver: str,
        control: Control | None = None,
        steps: list[float] | None = None,
        patience: int = PATIENCE,
    ) -> np.ndarray:
        """Solve one trajectory with SciPy, and append the elapsed times of its steps to `steps` if that is given."""
        control = control or self.control
        with user_code(self.describe(row)):
            self._initial(row)
            system = self.system(row)
            # No step may pass over a pulse that the times resolve. A state can switch one on, as the time can.
            may_hide_pulses = not (self.is_fixed or is_sparse(system))
            for looked_at in (times, self.times):
                if self._reads_time or (may_hide_pulses and len(looked_at) <= MAX_STOPS):
                    control = replace(control, stops=np.union1d(control.stops, looked_at - self.start))
            atols = (control.atol, *control.looser)
            for atol in atols:
                try:  # LSODA is tried with each looser atol before BDF takes over.
                    own = replace(control, atol=atol)
                    return solve_stiff(system, times, solver, own, patience, steps, turns_to_bdf=atol is atols[-1])
                except SolveError as error:
                    cause = str(error)
        remedy = "Check the equation there, or narrow the input ranges. If a forcing jumps there, give switch_times"
        if "lilan's limit" in cause:
            remedy = "Shorten the times, narrow the input ranges, or raise rtol"
        raise SolveError(f"the solve of {self.name} {self.describe(row)} failed: {cause}. {remedy} or a larger atol.")


def _without_zeros(sizes: np.ndarray) -> np.ndarray:
    """Replace each zero among the sizes by the smallest of the others."""
    return np.where(sizes > 0, sizes, min(sizes[sizes > 0], default=1.0))

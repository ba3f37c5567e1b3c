"""The cells of an ODE, which the compiled solver integrates if the right-hand side can be traced, and else SciPy."""

import itertools
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from data_gen.base.errors import InputError, SolveError, user_code
from data_gen.base.installation import check_fallback
from data_gen.codegen.compiler import NativeUnavailable
from data_gen.codegen.paths import Untraceable
from data_gen.problems.base import Probes
from data_gen.problems.ode_calls import traced_parameters
from data_gen.problems.ode_checks import Points, along, around, calm_span, compare
from data_gen.problems.ode_system import ODESystem
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from data_gen.solvers.equation import Equation
from data_gen.solvers.rosenbrock import Rosenbrock
from data_gen.solvers.stiff import solve_stiff
from data_gen.solvers.traced_equation import TracedEquation

RTOL = 1e-6  # This is the default rtol of a solver call. It is looser than that of training data, and so quicker.
ATOL_FRACTION = 1e-6  # The default atol is this fraction of rtol times a state's scale, so that small values count.
TRIAL_RTOL = 1e-4  # Trial solves (the box's corners, float32 against float64) use this rtol, which float32 can meet.
MAX_CORNERS = 16  # At most this many corners of the box are solved in a trial. Their number doubles with each input.
MAX_TIME_SETS = 16  # The graph is compared with the function at a caller's first so many time grids. Each takes time.
COMPARED_POINTS = 64  # One call compares this many points, or one trajectory if it is longer. Each is a Python call.


class ODECells(Cells):
    """The compiled form of an ODE, which keeps checking that the traced graph agrees with the user's function."""

    library = "SciPy"

    def __init__(self, problem: ODESystem) -> None:
        super().__init__(problem.name, problem.state_names, problem.input_names)
        self.problem = problem
        self.usual_inputs = problem.fixed_inputs
        self._is_examined = problem.is_fixed
        self._calls, self._compared_times = 0, set[int]()

    def equation(self) -> Equation:
        """Trace the right-hand side, and compare the graph with the function near a pilot solution."""
        return self._traced(None if self.problem.is_fixed else self.problem.pilot)

    def solve_pilot(self, control: Control) -> np.ndarray | None:
        """Return the problem's pilot solution, or None if it fails, by a solver that was checked only at the start."""
        problem, control = self.problem, replace(control, start=self.problem.start, allows_single=False)
        try:
            method = Rosenbrock(self.equation() if problem.is_fixed else self._traced(None), self.name)
            solved = method.solve(*problem.initial_cells(problem.centre[None]), problem.times - problem.start, control)
        except NativeUnavailable as obstacle:
            self.check_installed(str(obstacle))
            raise
        return None if solved.flags.any() else solved.states[0]

    def _traced(self, route: np.ndarray | None) -> Equation:
        """Return the equation, after checking it near a trajectory, or near the initial state if `route` is None."""
        problem = self.problem
        parameters = partial(traced_parameters, self.input_names, choices=problem.choices)
        try:
            equation = TracedEquation(problem.rhs, len(self.state_names), len(self.input_names), parameters)
        except Untraceable as reason:
            raise _not_compiled(reason) from None
        if not problem.is_fixed:  # The tests check the built-in problems.
            if route is None:
                route = np.tile(problem.system(problem.centre).initial, (len(problem.times), 1))
            points = around(problem.times, route, np.vstack([problem.centre, self._corners()]))
            self._compare(equation, points)
            equation.calm_span = calm_span(equation, points)
            if equation.allows_single:  # The trial of float32 covers only the box of inputs.
                equation.keep_single_within(*problem.corners)
        return equation

    def control(self, rtol: float | None = None, atol: float | np.ndarray | None = None) -> Control:
        problem = self.problem
        if rtol is None:
            rtol = max(problem.compiled_rtol, RTOL) if problem.given_rtol is None else problem.given_rtol
        if atol is None:
            atol = ATOL_FRACTION * rtol * problem.scales if problem.given_atol is None else problem.control.atol
        return Control(rtol, atol, max_step=problem.max_step)

    def check_atol(self, atol: np.ndarray, states: np.ndarray | None = None) -> None:
        problem = self.problem
        if np.any(atol <= self._initial_sizes) or np.any(atol <= problem.sizes):
            return
        if states is None or np.all(atol > np.abs(states)):
            raise InputError(
                f"atol={np.min(atol):g} is larger than the states of {self.name}, which reach "
                f"{problem.sizes.max():.3g}, so any result would meet it. Give one far below the smallest that matters."
            )

    @cached_property
    def _initial_sizes(self) -> np.ndarray:
        return np.abs(self.problem.initial_cells(self.problem.corners)[0]).max(axis=0)

    def confirm(self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> bool:
        """Return whether the graph still matches the function. Calls 1, 2, 4, 8, ... and new times are checked."""
        if self.problem.is_fixed or len(states) == 0:
            return True
        self._calls += 1
        key = hash(times[:1].tobytes() if times.ndim == 2 else times.tobytes())
        is_new = key not in self._compared_times and len(self._compared_times) < MAX_TIME_SETS
        if is_new:
            self._compared_times.add(key)
        elif self._calls.bit_count() > 1:
            return True
        rows = np.unique(np.linspace(0, len(states) - 1, max(1, COMPARED_POINTS // states.shape[1])).astype(int))
        assert self.method
        points = along(times[rows] if times.ndim == 2 else times, states[rows], inputs[rows])
        try:
            self._compare(self.method.equation, points)
        except Untraceable as obstacle:
            self.obstacle = str(obstacle)
            self._say_why_not()
        return not self.obstacle

    def check_autonomous(self) -> None:
        if self._is_forced:
            raise InputError(
                f"the right-hand side of {self.name} depends on t, which a step does not know. "
                "Make the forcing an input, or the time a state."
            )

    @cached_property
    def _is_forced(self) -> bool:
        return self.method.equation.is_forced if self.method else self.problem.is_forced

    def check_installed(self, obstacle: str) -> None:
        check_fallback("scipy", f"lilan's solver cannot take {self.name}: {obstacle}")

    def by_library(self, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, control: Control) -> np.ndarray:
        after = np.full(states.shape, np.nan)
        for row in range(len(states)):
            with suppress(SolveError):
                after[row] = self.follow(states[row], inputs[row], dt[row : row + 1], control)[0]
        return after

    def follow(self, states: np.ndarray, inputs: np.ndarray, times: np.ndarray, control: Control) -> np.ndarray:
        """Solve one cell of an autonomous equation with SciPy."""
        with user_code(self.problem.describe(inputs)), np.errstate(all="ignore"):
            system = self.problem.system(inputs)
            system = replace(system, initial=states / system.scale, start=0.0)
            return solve_stiff(system, times, "lsoda", control, patience=20_000)

    def _new_method(self) -> Rosenbrock:
        method = super()._new_method()
        method.check_single = partial(self._is_right_in_single, method)
        return method

    def _examine(self, method: Rosenbrock) -> None:
        """Compare the graph with the function along the solutions from the corners of the box."""
        if self._is_examined:
            return
        problem = self.problem
        states, inputs = problem.initial_cells(self._corners())
        control = replace(problem.compiled_control, rtol=TRIAL_RTOL, start=problem.start)
        found = np.full((len(states), len(problem.times), states.shape[1]), np.nan)
        method.solve(states, inputs, problem.times - problem.start, control, out=found)
        self._compare(method.equation, along(problem.times, found, inputs))
        self._is_examined = True

    def _corners(self) -> np.ndarray:
        """Return all corners of a box with few inputs, or else the lowest, the highest and some at random."""
        low, high = self.problem.corners
        if 2 ** np.count_nonzero(high > low) <= MAX_CORNERS:
            return np.array(list(itertools.product(*map(np.unique, zip(low, high, strict=True)))))
        is_high = np.random.default_rng(0).random((MAX_CORNERS - 2, len(low))) < 0.5
        return np.vstack([low, high, np.where(is_high, high, low)])

    def _compare(self, equation: Equation, points: Points) -> None:
        assert isinstance(equation, TracedEquation)
        try:
            compare(equation, self.problem.slope, points)
        except Untraceable as reason:
            raise _not_compiled(reason) from None

    def _is_right_in_single(self, method: Rosenbrock) -> bool:
        """Return whether float32 follows the problem's own trajectories as float64 does.

        Rounded constants can lose a slow leak beside a fast cycle, and no estimate of a step's error sees that.
        """
        problem, control = self.problem, self.control(TRIAL_RTOL)
        first = problem.initial_cells(np.vstack([self._corners(), problem.sample(Probes(MAX_CORNERS), "test")]))
        elapsed = problem.times - problem.start
        single = method.solve(*first, elapsed, control, precisions=(True,))
        double = method.solve(*first, elapsed, control, precisions=(False,))
        solved = np.flatnonzero((single.flags | double.flags) == 0)
        agree = all(problem.disagreement(single.states[row], double.states[row]) < TRIAL_RTOL for row in solved)
        return agree and 2 * len(solved) >= len(single.flags)


def _not_compiled(reason: Untraceable) -> Untraceable:
    return Untraceable(f"its right-hand side cannot be compiled, since {reason}")

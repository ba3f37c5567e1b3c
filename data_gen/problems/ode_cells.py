"""An ODE's cells: its right-hand side traced for the compiled solver, and SciPy where that cannot be."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from data_gen.base.errors import InputError, SolveError, user_code
from data_gen.codegen.traced_values import Untraceable
from data_gen.problems.base import Parameters, Probes, disagreement
from data_gen.problems.ode_calls import made_up_state
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from data_gen.solvers.equation import Equation
from data_gen.solvers.rosenbrock import Rosenbrock
from data_gen.solvers.stiff import solve_stiff
from data_gen.solvers.traced_equation import TracedEquation

if TYPE_CHECKING:
    from data_gen.problems.ode import ODEProblem

RTOL = 1e-6  # unless the problem gives its own
ATOL_SHARE = 1e-6  # of rtol times a state's largest size, unless the problem gives atol
TRIAL_RTOL = 1e-4  # at which float32 is tried against float64


class ODECells(Cells):
    library = "SciPy"

    def __init__(self, problem: "ODEProblem") -> None:
        super().__init__(problem.name, problem.state_names, problem.input_names)
        self.problem = problem
        self.usual_inputs = {name: low for name, (low, high) in problem.bounds.items() if low == high}

    def equation(self) -> Equation:
        problem, names = self.problem, self.input_names
        try:
            equation = TracedEquation(problem.rhs, len(self.state_names), len(names), partial(Parameters, names))
            self._check(equation)
        except Untraceable as reason:
            raise Untraceable(f"its right-hand side cannot be compiled, since {reason}") from None
        return equation

    def control(self, rtol: float | None = None, atol: float | np.ndarray | None = None) -> Control:
        problem = self.problem
        if rtol is None:
            rtol = max(problem.compiled_rtol, RTOL) if problem.given_rtol is None else problem.given_rtol
        if atol is None:
            atol = ATOL_SHARE * rtol * problem.sizes if problem.given_atol is None else problem.given_atol
        return Control(rtol, atol, max_step=problem.max_step)

    def check_autonomous(self) -> None:
        if self._is_forced:
            raise InputError(
                f"the right-hand side of {self.name} depends on t, which a step does not know. "
                "Make the forcing an input, or the time a state."
            )

    @cached_property
    def _is_forced(self) -> bool:
        return self.method.equation.is_forced if self.method else self.problem.is_forced

    def by_library(self, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, control: Control) -> np.ndarray:
        after = np.full(states.shape, np.nan)
        for row in range(len(states)):
            with suppress(SolveError):
                after[row] = self.follow(states[row], inputs[row], dt[row : row + 1], control)[0]
        return after

    def follow(self, states: np.ndarray, inputs: np.ndarray, times: np.ndarray, control: Control) -> np.ndarray:
        """One cell of an autonomous equation, by SciPy."""
        with user_code(self.problem.describe(inputs)), np.errstate(all="ignore"):
            system = self.problem.system(inputs)
            system = replace(system, initial=states / system.scale, start=0.0)
            return solve_stiff(system, times, "lsoda", control, patience=20_000)

    def _new_method(self) -> Rosenbrock:
        method = super()._new_method()
        method.check_single = partial(self._is_right_in_single, method)
        return method

    def _check(self, equation: TracedEquation) -> None:
        """A function may do what tracing does not see, such as catch our errors or keep a state of its own."""
        problem, rng = self.problem, np.random.default_rng(0)
        for inputs in problem.sample(Probes(4), "test"):
            time = rng.uniform(problem.start, problem.times[-1])
            with user_code(problem.describe(inputs)), np.errstate(all="ignore"):
                system = problem.system(inputs)
            y = made_up_state(system.initial, rng)
            try:
                with np.errstate(all="ignore"):
                    expected = system.rhs(time - problem.start, y)
            except Exception:  # a state that we made up may be impossible
                continue
            found = equation.slopes_at(np.array([time]), y[None], inputs[None])[0]
            defined = np.isfinite(expected)
            slack = 1e-12 * np.abs(expected[defined]).max(initial=0)
            if not np.allclose(found[defined], expected[defined], rtol=1e-6, atol=slack):
                raise Untraceable("it gives other slopes on lilan's symbols than on numbers")

    def _is_right_in_single(self, method: Rosenbrock) -> bool:
        """Whether float32 follows a few of the problem's own trajectories as float64 does."""
        problem, control = self.problem, self.control(TRIAL_RTOL)
        first = problem.initial_cells(np.vstack([problem.corners, problem.sample(Probes(6), "test")]))
        elapsed = problem.times - problem.start
        single = method.solve(*first, elapsed, control, precisions=(True,))
        double = method.solve(*first, elapsed, control, precisions=(False,))
        solved = np.flatnonzero((single.flags | double.flags) == 0)
        agree = all(disagreement(single.states[row], double.states[row]) < TRIAL_RTOL for row in solved)
        return agree and 2 * len(solved) >= len(single.flags)

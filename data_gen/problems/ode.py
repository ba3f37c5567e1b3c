"""A system of ordinary differential equations whose parameters or initial state vary."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.errors import InputError, SolveError, user_code
from data_gen.problems.base import Bounds, Parameters, Problem, as_vector, disagreement
from data_gen.problems.ode_calls import checked_jacobian, checked_slope, depends_on_time
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import Rosenbrock, compiled
from data_gen.solvers.stiff import System, solve_stiff

RTOL = 1e-9  # of SciPy's solvers
ATOL = 1e-20  # of a state's initial size, or of its peak if it starts at zero
LOOSER_ATOLS = (1e-12, 1e-9)  # of its peak, for a solve that fails


class ODEProblem(Problem):
    """y' = rhs(t, y, p), with y = initial_state at times[0].

    `inputs` maps each name to its (low, high) range. `p` holds one trajectory's inputs: read it as p["k"] or
    p[0], or unpack it. `initial_state` is a list or a function of `p`. `jac(t, y, p)` is optional. `atol` is one
    number or one for each state, by default 1e-20 of each state's size. Where `rhs` depends on t, no step is longer
    than the gaps of `times` or than `max_step`, and the solver starts anew at each of the `switch_times`.
    """

    solvers = ("auto", "lsoda", "bdf", "rosenbrock")
    remedy = "Lower rtol or atol. If the equation has fast forcing, give more times, max_step or switch_times."
    compiled_rtol = 1e-7  # the Rosenbrock method's error lies well below its tolerance

    def __init__(
        self,
        rhs: Callable[..., ArrayLike],
        initial_state: ArrayLike | Callable[..., ArrayLike],
        inputs: Bounds,
        times: ArrayLike,
        *,
        jac: Callable[..., ArrayLike] | None = None,
        state_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        name: str = "custom",
        rtol: float | None = None,
        atol: ArrayLike | None = None,
        max_step: float = math.inf,
        switch_times: ArrayLike = (),
    ) -> None:
        super().__init__(name, inputs, times, units)
        if not self.bounds:
            raise InputError("inputs is empty, so nothing varies. Give at least one, such as {'k': (0.02, 0.06)}.")
        if not callable(rhs) or not (jac is None or callable(jac)):
            raise InputError("rhs and jac must be functions of (t, y, p).")
        self.rhs, self.jac, self.initial_state = rhs, jac, initial_state
        with user_code(self.describe(self.centre)):
            size = len(self.system(self.centre).initial)
        self.given_atol = None if atol is None else as_vector(atol, "atol")
        if self.given_atol is not None and len(self.given_atol) not in (1, size):
            raise InputError(f"atol has {len(self.given_atol)} values. Give one, or one for each of the {size} states.")
        if not ((rtol is None or 0 < rtol < 1) and (self.given_atol is None or self.given_atol.min() > 0)):
            raise InputError(f"rtol={rtol} and atol={atol!r} must be small positive numbers.")
        if not max_step > 1e-7 * (self.times[-1] - self.times[0]):
            raise InputError(f"max_step={max_step} would take over 1e7 steps. Raise it, or give switch_times.")
        self.tolerances = {"rtol": rtol or RTOL}
        self.compiled_rtol, self.max_step = rtol or self.compiled_rtol, float(max_step)
        self.switch_times = np.unique(as_vector(switch_times, "switch_times"))
        self.state_names = [f"y{i + 1}" for i in range(size)] if state_names is None else list(state_names)
        if len(set(self.state_names)) != size or len(self.state_names) != size:
            raise InputError(f"state_names must hold {size} different names, one for each initial value.")

    def system(self, inputs: np.ndarray) -> System:
        """The initial value problem of one trajectory. It shares no array with the user's functions."""
        p, start = Parameters(self.input_names, inputs), self.start
        given = self.initial_state(p.fresh()) if callable(self.initial_state) else self.initial_state
        initial = as_vector(given, "initial_state")
        jacobian = self.jac and partial(checked_jacobian, self.jac, start, p)
        return System(partial(checked_slope, self.rhs, start, p), jacobian, initial, start)

    def c_source(self) -> str:
        """The slope and its Jacobian in C, which get `c_parameters` as p. Raises whatever `rhs` raises on symbols."""
        from data_gen.solvers.tracing import traced_source  # SymPy is slow to import

        return traced_source(self.rhs, len(self.state_names), len(self.bounds), partial(Parameters, self.input_names))

    def c_parameters(self, inputs: np.ndarray) -> np.ndarray:
        return np.array(inputs, float)

    def definition(self) -> list[Any]:
        # The slope also catches changes that the code does not show, such as a table read from a file.
        with user_code(self.describe(self.centre)):
            system = self.system(self.centre)
            slope = system.rhs(0.0, system.initial)
            if system.jacobian:
                system.jacobian(0.0, system.initial)
        settings = [self.given_atol, self.compiled_rtol, self.max_step, self.switch_times]
        return [type(self).system, self.rhs, self.jac, self.initial_state, [f"{v:.9e}" for v in slope], settings]

    def resolve_solver(self, solver: str) -> str:
        if solver == "rosenbrock" and self.method is None:
            raise InputError(f"the right-hand side of {self.name} cannot be compiled. Use data.solver=lsoda.")
        return solver if solver != "auto" else "rosenbrock" if self.method else "lsoda"

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        solver = self.resolve_solver(solver or "auto")
        states = np.empty((len(inputs), len(times), len(self.state_names)))
        for index, row in enumerate(inputs):
            states[index] = self._solve_row(row, times, solver, self.control)
        return states

    def step_times(self, inputs: np.ndarray, solver: str) -> np.ndarray:
        steps: list[float] = []
        self._solve_row(inputs, self.times, self.resolve_solver(solver), self.control, steps)
        return self.start + np.array(steps)

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """It also stops halfway between the times, where forcing that they do not resolve may show."""
        other, control = "bdf" if self.resolve_solver(solver) == "lsoda" else "lsoda", self.control
        if len(control.stops):
            control = replace(control, stops=np.union1d(control.stops, (control.stops[1:] + control.stops[:-1]) / 2))
        first = self.compiled_rtol if self.resolve_solver(solver) == "rosenbrock" else control.rtol
        control = replace(
            control, rtol=max(min(first / 10, 1e-8), 1e-12), atol=control.atol / 10, max_step=control.max_step / 2
        )
        return self._solve_row(inputs, times, other, control), f"{other.upper()} at rtol {control.rtol:.0e}"

    @cached_property
    def control(self) -> Control:
        system = self.system(self.centre)
        if self.given_atol is None and self._pilot is not None:
            return self._control(system.initial, np.abs(self._pilot).max(axis=0) / system.scale)
        return self._control(system.initial, np.abs(system.initial))

    @property
    def method(self) -> Rosenbrock | None:
        """The Rosenbrock method, if the equation can be compiled and then gives the solution that Python gives."""
        return compiled(self._checked_source, len(self.state_names)) if self._checked_source else None

    @cached_property
    def is_forced(self) -> bool:
        with user_code(self.describe(self.centre)):
            corners = np.transpose(list(self.bounds.values()))
            return any(depends_on_time(self.system(row), self.times) for row in (self.centre, *corners))

    def _control(self, initial: np.ndarray, peaks: np.ndarray) -> Control:
        switches = self.switch_times - self.start
        stops = np.union1d(self.times - self.start, switches) if self.is_forced else switches
        control = Control(self.tolerances["rtol"], 0.0, stops, switches, self.max_step)
        if self.given_atol is not None:
            return replace(control, atol=self.given_atol * np.ones(len(initial)))
        peaks = np.where(peaks > 0, peaks, min(peaks[peaks > 0], default=1.0))
        sizes = np.where(initial != 0, np.abs(initial), peaks)
        return replace(control, atol=ATOL * sizes, looser=tuple(share * peaks for share in LOOSER_ATOLS))

    @cached_property
    def _pilot(self) -> np.ndarray | None:
        """A solve in the middle of the box, which shows each state's size. None if it fails."""
        with user_code(self.describe(self.centre)):
            system = self.system(self.centre)
            # A state that starts at zero is taken to be as large as its sources could make it, or as the others.
            pushes = [system.rhs(time, system.initial) for time in self.times - self.start]
        reach = np.nan_to_num(np.abs(pushes).max(axis=0), posinf=0) * np.diff(self.times).min()
        control = self._control(system.initial, np.where(system.initial != 0, np.abs(system.initial), reach))
        with suppress(SolveError):
            return self._solve_row(self.centre, self.times, "lsoda", replace(control, rtol=min(control.rtol, 1e-7)))
        return None

    @cached_property
    def _checked_source(self) -> str:
        if self._pilot is None or len(self.switch_times):  # the compiled form cannot jump
            return ""
        with suppress(Exception):  # a user's function may do anything that symbols cannot follow
            source = self.c_source()
            found = self._by_rosenbrock(compiled(source, len(self.state_names)), self.centre, self.times, self.control)
            if disagreement(found, self._pilot) < max(1e-5, 30 * self.compiled_rtol):
                return source
        return ""

    def _by_rosenbrock(
        self, method: Rosenbrock, row: np.ndarray, times: np.ndarray, control: Control, steps: list[float] | None = None
    ) -> np.ndarray:
        system, control = self.system(row), replace(control, rtol=self.compiled_rtol)
        parameters = self.c_parameters(row)[None]
        states = method.solve(parameters, system.initial[None], times - self.start, control, self.start, steps=steps)
        return system.scale * states[0]

    def _solve_row(
        self, row: np.ndarray, times: np.ndarray, solver: str, control: Control, steps: list[float] | None = None
    ) -> np.ndarray:
        with user_code(self.describe(row)):
            if solver == "rosenbrock" and self.method:
                states = self._by_rosenbrock(self.method, row, times, control, steps)
                if np.isfinite(states).all():
                    return states
            system = self.system(row)
            if len(system.initial) != len(self.state_names):
                raise InputError(f"initial_state changes its length {self.describe(row)}. Keep it the same.")
            atols = (control.atol, *control.looser)
            for atol in atols:
                patience = 500_000 if atol is atols[-1] or solver == "bdf" else 0  # a looser LSODA comes before BDF
                try:
                    method = "bdf" if solver == "bdf" else "lsoda"
                    return solve_stiff(system, times, method, replace(control, atol=atol), patience, steps)
                except SolveError as error:
                    cause = str(error)
        remedy = "Shorten the times, or raise rtol" if "lilan's limit" in cause else "Check the equation there"
        raise SolveError(
            f"the solve of {self.name} {self.describe(row)} failed: {cause}. {remedy}, or narrow the input ranges."
        )

"""A system of ordinary differential equations whose parameters or initial state vary."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.errors import InputError, SolveError, user_code
from data_gen.problems.base import Bounds, Parameters, Problem, as_vector
from data_gen.solvers.stiff import System, solve_stiff


class ODEProblem(Problem):
    """y' = rhs(t, y, p), with y = initial_state at times[0].

    `inputs` maps each name to its (low, high) range. `p` holds one trajectory's inputs: read it as p["k"] or
    p[0], or unpack it. `initial_state` is a list or a function of `p`. `jac(t, y, p)` is optional. The
    default `atol` is 1e-20 of the largest initial value.
    """

    solvers = ("lsoda", "bdf")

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
        rtol: float = 1e-9,
        atol: float | None = None,
    ) -> None:
        super().__init__(name, inputs, times, units)
        if not self.bounds:
            raise InputError("inputs is empty, so nothing varies. Give at least one, such as {'k': (0.02, 0.06)}.")
        if not callable(rhs) or not (jac is None or callable(jac)):
            raise InputError("rhs and jac must be functions of (t, y, p).")
        self.rhs, self.jac, self.initial_state = rhs, jac, initial_state
        with user_code(self.describe(self.centre)):
            initial = self.system(self.centre).initial
        self.tolerances = {"rtol": rtol, "atol": 1e-20 * (float(np.abs(initial).max()) or 1) if atol is None else atol}
        if not (0 < rtol < 1 and self.tolerances["atol"] > 0):
            raise InputError(f"rtol={rtol} and atol={atol} must be small positive numbers.")
        self.state_names = [f"y{i + 1}" for i in range(len(initial))] if state_names is None else list(state_names)
        if len(set(self.state_names)) != len(initial) or len(self.state_names) != len(initial):
            raise InputError(f"state_names must hold {len(initial)} different names, one for each initial value.")

    def system(self, inputs: np.ndarray) -> System:
        """The initial value problem of one trajectory."""
        p, start = Parameters(self.input_names, inputs), self.start
        rhs: Any = self.rhs
        jac: Any = self.jac
        initial = self.initial_state(p) if callable(self.initial_state) else self.initial_state
        return System(
            rhs=lambda t, y: rhs(start + t, y, p),
            jacobian=jac and (lambda t, y: jac(start + t, y, p)),
            initial=as_vector(initial, "initial_state"),
            start=start,
        )

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        states = np.empty((len(inputs), len(times), len(self.state_names)))
        for index, row in enumerate(inputs):
            try:
                with user_code(self.describe(row)):
                    system = self.system(row)
                    self._first_slope(system)
                    rtol, atol = self.tolerances["rtol"], self.tolerances["atol"]
                    states[index] = solve_stiff(system, times, solver or self.solvers[0], rtol, atol)
            except SolveError as error:
                raise SolveError(
                    f"the solve of {self.name} {self.describe(row)} failed: {error}. "
                    "Check the equation there, or narrow the input ranges."
                ) from None
        return states

    def c_source(self) -> str | None:
        """The slope and Jacobian in C for the benchmark, where `rhs` cannot be traced. They get `c_parameters` as p."""
        return None

    def c_parameters(self, inputs: np.ndarray) -> np.ndarray:
        return np.array(inputs, float)

    def definition(self) -> list[Any]:
        # The slope also catches changes that the code does not show, such as a table read from a file.
        with user_code(self.describe(self.centre)):
            slope = self._first_slope(self.system(self.centre))
        return [type(self).system, self.rhs, self.jac, self.initial_state, [f"{value:.9e}" for value in slope]]

    def _first_slope(self, system: System) -> np.ndarray:
        size = len(self.state_names)
        slope = system.rhs(0.0, system.initial.copy())
        if slope is None or np.atleast_1d(slope).shape != (size,) or len(system.initial) != size:
            raise InputError(f"rhs returned shape {np.shape(slope)} for {size} states. Return one slope for each.")
        if system.jacobian and (shape := np.shape(system.jacobian(0.0, system.initial))) != (size, size):
            raise InputError(f"jac returned shape {shape} for {size} states. Return a {size} by {size} matrix.")
        return np.atleast_1d(slope)

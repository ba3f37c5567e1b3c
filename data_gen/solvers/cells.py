"""The interface for advancing a system's cells, by the compiled solver if possible, and else by SciPy or Cantera."""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from data_gen.codegen.compiler import NativeUnavailable, has_compiler
from data_gen.solvers.control import Control
from data_gen.solvers.equation import Equation
from data_gen.solvers.rosenbrock import NOT_FINITE, UNSOLVED, Rosenbrock

_said: set[str] = set()


class Cells(ABC):
    """A system that is solved for many independent cells, each a row of states with a row of constant inputs."""

    library: str  # The name of the fallback for the compiled solver.
    is_gas = False

    def __init__(self, name: str, state_names: list[str], input_names: list[str]) -> None:
        self.name, self.state_names, self.input_names = name, state_names, input_names
        self.usual_inputs: dict[str, float] = {}  # The defaults of the inputs that a caller may leave out.
        self.obstacle = ""  # The reason why there is no compiled solver, if there is none.
        self._has_handed_over = False

    @abstractmethod
    def equation(self) -> Equation:
        """Build the compiled solver's equation, or raise `NativeUnavailable` with the reason why there can be none."""

    @abstractmethod
    def control(self, rtol: float | None = None, atol: float | np.ndarray | None = None) -> Control:
        """Return the error control of a step, with the default in place of a tolerance that is None."""

    @abstractmethod
    def by_library(self, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, control: Control) -> np.ndarray:
        """Return each cell's states after its own `dt` by SciPy or Cantera, or NaN where the solve fails."""

    def control_for_sizes(self, rtol: float, sizes: np.ndarray) -> Control:
        """Return the error control for states that reach these sizes, and that matter down to a thousandth of them."""
        return self.control(rtol, 1e-4 * rtol * sizes)

    @abstractmethod
    def check_atol(self, atol: np.ndarray, states: np.ndarray | None = None) -> None:
        """Refuse an atol that is larger than both the system's usual states and the given `states`."""

    def confirm(self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> bool:
        """Check the compiled equation against the user's along trajectories (N, T, n_x), and drop it if they differ."""
        return True

    def check_autonomous(self) -> None:
        """Refuse an equation that depends on the time, which a caller of `step` does not give."""
        return

    def check_library(self) -> None:
        """Refuse a system that the fallback library cannot solve either."""
        return

    def check_installed(self, obstacle: str) -> None:
        """Refuse to fall back to a library that is not installed. `obstacle` says why nothing can be compiled."""
        return

    @cached_property
    def method(self) -> Rosenbrock | None:
        """The Rosenbrock solver, which need not be compiled yet, or None if the equation cannot be generated."""
        try:
            return self._new_method()
        except NativeUnavailable as obstacle:
            self.obstacle = str(obstacle)
            return None

    def _new_method(self) -> Rosenbrock:
        return Rosenbrock(self.equation(), self.name)

    def can_compile(self) -> bool:
        return self.method is not None and not self.obstacle and has_compiler()

    def compiled(self, control: Control) -> Rosenbrock | None:
        """Return the solver, compiled for this error control. If there is none, warn once and return None."""
        if self.method and not self.obstacle:
            try:
                self.method.entry(self.method.precisions(control)[0])
                self._examine(self.method)
                return self.method
            except NativeUnavailable as obstacle:
                self.obstacle = str(obstacle)
        self._say_why_not()
        return None

    def _examine(self, method: Rosenbrock) -> None:
        """Raise `NativeUnavailable` if a trial shows that the compiled solver does not solve this system."""
        return

    def _say_why_not(self) -> None:
        self.check_installed(self.obstacle)
        message = f"{self.name} is solved by {self.library}, which is much slower than lilan's solver: {self.obstacle}."
        if message not in _said:
            _said.add(message)
            warnings.warn(message, stacklevel=5)

    def say_handed_over(self, count: int, total: int, first: str) -> None:
        """Warn once that some trajectories fall back to the library. `first` describes the first of them."""
        if not self.obstacle and not self._has_handed_over:
            self._has_handed_over = True
            warnings.warn(
                f"lilan's solver gave up on {count} of {total} trajectories of {self.name}, the first {first}, so "
                f"{self.library} solves such rows, which is much slower. A larger rtol or atol may help.",
                RuntimeWarning,
                stacklevel=4,
            )

    def step(
        self,
        states: np.ndarray,
        inputs: np.ndarray,
        dt: np.ndarray,
        control: Control,
        out: np.ndarray,
        threads: int | None = 1,
    ) -> np.ndarray:
        """Write the states after `dt`, of shape () or (N,), to `out`, and return each cell's flags.

        `out` is a contiguous float64 array, and may be `states`. A cell with any flag is left as it was.
        """
        method = self.compiled(control)
        if method and self.confirm(np.zeros(1), states[:, None], inputs):
            flags = method.solve(states, inputs, dt[..., None], control, out=out, threads=threads, is_step=True).flags
        else:
            spans = np.broadcast_to(dt, len(states))
            after, moving = np.array(states, float), spans > 0
            is_finite = np.isfinite(after).all(axis=1) & np.isfinite(inputs).all(axis=1)
            tried = moving & is_finite
            after[tried] = self.by_library(after[tried], inputs[tried], spans[tried], control)
            flags = np.where(moving & ~np.isfinite(after).all(axis=1), UNSOLVED, 0)
            flags[moving & ~is_finite] = UNSOLVED | NOT_FINITE
            np.copyto(out, after, where=flags[:, None] == 0)
        if np.count_nonzero(flags):
            out[flags != 0] = states[flags != 0]
        return flags

    def advance(self, cells: np.ndarray, dt: np.ndarray, control: Control) -> np.ndarray:
        """Return the states after each cell's own `dt`, for rows of states and inputs, or NaN where the solve fails."""
        states, inputs = np.hsplit(cells, [len(self.state_names)])
        after = np.empty(states.shape)
        after[self.step(states, inputs, dt, control, after) != 0] = np.nan
        return after

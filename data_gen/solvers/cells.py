"""A system whose cells are solved: by the compiled solver where there is one, and else by SciPy or Cantera."""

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
    """A cell is a row of `state_names`, with a row of `input_names` that stay as they are."""

    library: str  # that stands in for the compiled solver
    is_gas = False

    def __init__(self, name: str, state_names: list[str], input_names: list[str]) -> None:
        self.name, self.state_names, self.input_names = name, state_names, input_names
        self.usual_inputs: dict[str, float] = {}  # those that a caller may leave out
        self.obstacle = ""  # why there is no compiled solver
        self._has_handed_over = False

    @abstractmethod
    def equation(self) -> Equation:
        """Raises `NativeUnavailable` with the reason, if there can be none."""

    @abstractmethod
    def control(self, rtol: float | None = None, atol: float | np.ndarray | None = None) -> Control:
        """For a step, with the default in place of a tolerance that is None."""

    @abstractmethod
    def by_library(self, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, control: Control) -> np.ndarray:
        """Each cell's states after its own `dt`, or NaN."""

    def control_for_sizes(self, rtol: float, sizes: np.ndarray) -> Control:
        """For cells whose states reach these sizes, and whose errors count down to a thousandth of them."""
        return self.control(rtol, 1e-4 * rtol * sizes)

    @abstractmethod
    def check_atol(self, atol: np.ndarray, states: np.ndarray | None = None) -> None:
        """Refuses an atol that is larger than the system's states, and than these cells' too."""

    def confirm(self, times: np.ndarray, states: np.ndarray, inputs: np.ndarray) -> bool:
        """Whether the compiled equation is the user's along these trajectories (N, T, n_x). If not, it is given up."""
        return True

    def check_autonomous(self) -> None:
        """Refuses an equation whose slopes depend on the time, which a step does not know."""
        return

    def check_library(self) -> None:
        """Refuses a system that the library cannot solve either."""
        return

    @cached_property
    def method(self) -> Rosenbrock | None:
        """The solver, which is not compiled yet."""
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
        """The solver, ready for such a call. Where there is none, this says so once."""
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
        """Raises `NativeUnavailable` if the solver, now that it runs, proves not to solve this system."""
        return

    def _say_why_not(self) -> None:
        message = f"{self.name} is solved by {self.library}, which is much slower than lilan's solver: {self.obstacle}."
        if message not in _said:
            _said.add(message)
            warnings.warn(message, stacklevel=5)

    def say_handed_over(self, count: int, total: int, first: str) -> None:
        """Says once that single trajectories go to the library. `first` describes the first of them."""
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
        """Writes the states after `dt`, () or (N,), to `out`, which is one block of float64 and may be `states`.

        Returns each cell's flags. A cell that has any is left as it was.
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
        """The states of rows of states and inputs, each after its own `dt`; NaN where the solver fails."""
        states, inputs = np.hsplit(cells, [len(self.state_names)])
        after = np.empty(states.shape)
        after[self.step(states, inputs, dt, control, after) != 0] = np.nan
        return after

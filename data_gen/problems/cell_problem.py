"""The base class of ODEs and mechanisms, of which the compiled solver integrates many trajectories at once."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.solvers.cells import Cells
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import Looks, Rosenbrock


class CellProblem(Problem):
    """A problem whose trajectory is that of one cell, which is a state vector with its constant inputs."""

    library_solver: str  # the member of `solvers` that takes over where the compiled solver cannot be used

    @property
    @abstractmethod
    def cells(self) -> Cells: ...

    @property
    @abstractmethod
    def compiled_control(self) -> Control:
        """The tolerances with which the compiled solver generates data."""

    @abstractmethod
    def initial_cells(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and the inputs of the cells from which these trajectories start."""

    @abstractmethod
    def solve_by_library(
        self, row: np.ndarray, times: np.ndarray, solver: str, control: Control | None = None
    ) -> np.ndarray:
        """Solve one trajectory with SciPy or Cantera, by default at the data's tolerances, or raise SolveError."""

    def observed(self, states: np.ndarray) -> np.ndarray:
        """Convert the states of cells to the problem's states. The given array may be changed in place."""
        return states

    def resolve_solver(self, solver: str) -> str:
        """Return the solver that a choice stands for. "auto" is the compiled solver if the equation compiles."""
        if solver not in ("auto", "rosenbrock"):
            return solver
        if self.cells.compiled(self.compiled_control):
            return "rosenbrock"
        if solver == "auto":
            return self.library_solver
        raise InputError(
            f"{self.name} cannot be compiled: {self.cells.obstacle}. Use data.solver={self.library_solver}."
        )

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        """Solve for the states (N, T, n_x). The library's solver takes the rows on which the compiled one fails."""
        solver = self.resolve_solver(solver or "auto")
        if solver == "rosenbrock":
            states, is_left = self.solve_compiled(inputs, times, self.compiled_control)
            solver = self.library_solver
            self.say_handed_over(inputs, is_left)
        else:
            states, is_left = np.empty((len(inputs), len(times), len(self.state_names))), np.ones(len(inputs), bool)
        for row in np.flatnonzero(is_left):
            states[row] = self.solve_by_library(inputs[row], times, solver)
        return states

    def solve_compiled(
        self,
        inputs: np.ndarray,
        times: np.ndarray,
        control: Control,
        out: np.ndarray | None = None,
        threads: int | None = 1,
        looks: Looks | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the compiled solver's states at non-decreasing times (T,) or (N, T), and the mask of failed rows.

        `out` is an optional buffer for the states of the cells.
        """
        method = self.cells.method
        assert isinstance(method, Rosenbrock)
        first = self.initial_cells(inputs)
        if control.start != self.start:
            control = replace(control, start=self.start)
        solved = method.solve(*first, times - self.start, control, out=out, threads=threads, looks=looks)
        has_failed = solved.flags != 0
        if has_failed.any():
            solved.states[has_failed] = np.nan
        if not self.cells.confirm(times, solved.states, first[1]):
            has_failed[:] = True
        return self.observed(solved.states), has_failed

    def say_handed_over(self, inputs: np.ndarray, has_failed: np.ndarray) -> None:
        if has_failed.any():
            self.cells.say_handed_over(int(has_failed.sum()), len(inputs), self.describe(inputs[has_failed.argmax()]))

    def solve_densely(self, inputs: np.ndarray, solver: str, per_step: int = 3) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each row's times and states, which the compiled solver records within its steps as it integrates."""
        solver = self.resolve_solver(solver)
        if solver != "rosenbrock":
            return super().solve_densely(inputs, solver, per_step)
        looks = Looks(len(inputs), len(self.cells.state_names), per_step)
        at_given, has_failed = self.solve_compiled(inputs, self.times, self.compiled_control, looks=looks)
        self.say_handed_over(inputs, has_failed)
        trajectories = []
        for row in range(len(inputs)):
            if has_failed[row]:
                trajectories += super().solve_densely(inputs[row : row + 1], self.library_solver, per_step)
                continue
            elapsed, states = looks.of(row)
            is_new = self.is_new_time(self.start + elapsed)
            times, order = np.unique(np.append(self.times, self.start + elapsed[is_new]), return_index=True)
            trajectories.append((times, np.vstack([at_given[row], self.observed(states[is_new])])[order]))
        return trajectories

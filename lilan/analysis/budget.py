"""The budget of new runs that an inference may make, and the making of them."""

import logging
from concurrent.futures import Executor
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.simulators.running import executor_of
from data_gen.simulators.simulator import Simulator
from lilan.analysis.driven_runs import DrivenRuns
from lilan.analysis.forward import SolverModel, SurrogateModel
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.observables import FRONT
from lilan.console import show_progress
from lilan.surrogate.solver_trajectories import solve_arrays

UNRECORDED_RUNS = 16  # This is the default budget if a file does not say how many runs it was trained on.


def check_runs(runs: Any) -> None:
    if runs is not None and (isinstance(runs, bool) or not isinstance(runs, int | np.integer) or runs < 0):
        raise InputError(f"runs={runs!r} is impossible. Give a whole number that is not negative, or leave it out.")


def on_executor(problem: Problem | None, executor: Executor | None) -> Problem | None:
    if executor is None:
        return problem
    if not isinstance(problem, Simulator):
        raise InputError("an executor makes the runs of a lilan.Simulator, and problem= gives none. Leave it out.")
    return problem.on(executor_of(executor))


class Budget:
    """A limited number of runs of a problem. The readings at one point take a run for each experiment.

    A run that is found in the store counts against the limit too, so that a repeated inference asks for no others.
    """

    def __init__(self, solver: SolverModel, plain: Likelihood, limit: int | None) -> None:
        assert isinstance(plain.model, SurrogateModel)
        self.solver, self.plain, self.observables = solver, plain, plain.measured.observables
        self.is_default = limit is None
        self.limit = int(plain.model.training_runs or UNRECORDED_RUNS) if limit is None else int(limit)
        self.per_point = len(self.observables.experiments[0])
        self.spent = 0
        self._source = getattr(solver.problem, "source", None)  # It counts the runs that the store did not have.
        self._made_before = self._source.runs_made if self._source else 0
        self.failures: list[str] = []  # Each run that gave no readings has its reason here.
        self.driven = DrivenRuns(solver.problem, self.observables) if solver.histories else None

    @property
    def made(self) -> int:
        """The number of new runs so far, without those that were found in the store."""
        return self._source.runs_made - self._made_before if self._source else self.spent

    @property
    def points_left(self) -> int:
        return max(0, self.limit - self.spent) // self.per_point

    def begin(self) -> None:
        """Print how many runs of a simulator may be made, and then charge any that the store repeats as its check."""
        problem = self.solver.problem
        if not (isinstance(problem, Simulator) and self.points_left):
            return
        show_progress()
        advice = " Set runs= or --runs for another limit." if self.is_default else ""
        logging.getLogger("lilan").info(
            f"Inference makes at most {self.limit} runs of {problem.name}, and stops once the posterior has "
            f"settled.{advice}"
        )
        if self._source:  # An empty request only opens the store, which is checked if the user's code has changed.
            self._source.outcomes({}, 1, problem.executor)
            self.spent = self.made

    def readings(self, points: np.ndarray) -> np.ndarray:
        """Make the runs of all points in one parallel batch, and return the readings, with NaN for a failed run."""
        observables, problem = self.observables, self.solver.problem
        conditions, experiments = observables.experiments
        inputs = observables.filled(conditions, self.plain.unknowns.at(points))
        self.spent += len(inputs)
        if self.driven:
            readings, failures = self.driven.readings(inputs)
            self.failures += failures
            return readings
        is_front, row_times = observables.states == FRONT, observables.reading_times.clip(problem.start)
        # A simulator's front is read off the same run as its states, at the problem's own times.
        shared = problem.times if observables.has_fronts and problem.is_simulator else problem.times[:1]
        grids = [np.union1d(shared, row_times[~is_front & (experiments == one)]) for one in range(self.per_point)]
        longest = max(map(len, grids))
        times = np.tile([np.pad(grid, (0, longest - len(grid)), "edge") for grid in grids], (len(points), 1))

        states = np.empty((*times.shape, len(problem.state_names)))
        reasons = solve_arrays(problem, (inputs, times), None, states, threads=None)
        readings = np.empty((len(points), len(experiments)))
        for run, own_states in enumerate(states):
            point, experiment = divmod(run, self.per_point)
            grid, is_own = grids[experiment], experiments == experiment
            at = np.searchsorted(grid, row_times[is_own & ~is_front])
            readings[point, is_own & ~is_front] = own_states[at, observables.states[is_own & ~is_front]]
            if (is_own & is_front).any():
                readings[point, is_own & is_front] = self._front_time(inputs[run], grid, own_states[: len(grid)])
            if np.isnan(readings[point, is_own]).any():
                early = f"the run of {problem.name} {problem.describe(inputs[run])} ended before a measurement."
                self.failures.append(reasons.get(run, early))
        return observables.capped(readings)

    def _front_time(self, inputs: np.ndarray, times: np.ndarray, states: np.ndarray) -> float:
        problem = self.solver.problem
        if not problem.is_simulator:
            return float(self.solver.front_times(inputs[None])[0])
        is_used = np.isin(times, problem.times) & np.isfinite(states).all(axis=1)
        return self.solver.front.time(times[is_used], states[is_used]) if is_used.sum() > 1 else np.nan

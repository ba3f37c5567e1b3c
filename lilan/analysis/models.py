"""What the measurements would be for given unknown inputs: by the surrogate, by the solver, and by both together."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from lilan.analysis.box import Box, predicted_states
from lilan.analysis.measurements import FRONT, Measurements
from lilan.scaling.fronts import front_time
from lilan.surrogate.fronts import front_of
from lilan.surrogate.solver_trajectories import solve_trajectories
from lilan.surrogate.surrogate import Surrogate

LATENESS = 1000  # sigmas, for a measurement that comes the whole span of times after the end
DENSE_ROWS = 64  # trajectories that are solved densely at once


@dataclass(frozen=True)
class Model:
    """A point is (n,) numbers with a standard normal prior, which map to the box. Sampling then meets no wall.

    The `correction` (1 + n, measurement) is added to the surrogate: a constant, and a slope for each share of a range.
    """

    surrogate: Surrogate
    measured: Measurements
    box: Box
    correction: np.ndarray | None = None

    def inputs(self, points: np.ndarray) -> np.ndarray:
        """(point, measurement, input)"""
        inputs = np.repeat(self.measured.inputs[None], len(points), axis=0)
        inputs[:, :, self.box.columns] = self.box.values(ndtr(points))[:, None]
        return inputs

    def predicted(self, points: np.ndarray) -> np.ndarray:
        """(point, measurement)"""
        inputs, is_front = self.inputs(points), self.measured.states == FRONT
        values = np.empty(inputs.shape[:2])
        if is_front.any():
            fronts = self.surrogate.front_time(_rows(inputs, is_front), out_of_range="ignore")
            values[:, is_front] = self._capped(fronts).reshape(len(points), -1)
        if not is_front.all():
            values[:, ~is_front] = self._states(inputs, ~is_front)
        return values if self.correction is None else values + _terms(points) @ self.correction

    def solved(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        """The same by the solver, with NaN where it fails."""
        inputs, is_front = self.inputs(points), self.measured.states == FRONT
        values = np.empty(inputs.shape[:2])
        if is_front.any():
            fronts = self._solved_fronts(problem, _rows(inputs, is_front))
            values[:, is_front] = self._capped(fronts).reshape(len(points), -1)
        # The measurements of one experiment share a trajectory.
        experiments = np.unique(self.measured.inputs, axis=0, return_inverse=True)[1].ravel()
        for experiment in np.unique(experiments[~is_front]):
            rows = np.flatnonzero((experiments == experiment) & ~is_front)
            states = np.empty((len(points), len(rows), len(problem.state_names)))
            times = np.maximum(self.measured.times[rows], problem.start)
            solve_trajectories(problem, inputs[:, rows[0]], times, control=None, states=states, threads=None)
            values[:, rows] = states[:, np.arange(len(rows)), self.measured.states[rows]]
        return values

    def residuals(self, points: np.ndarray) -> np.ndarray:
        return self.measured.residuals(self.predicted(points))

    def misfit(self, points: np.ndarray) -> np.ndarray:
        return self.measured.misfit(self.predicted(points))

    def corrected(self, points: np.ndarray, solved: np.ndarray) -> "Model":
        """With the surrogate's error at these points fitted by least squares."""
        errors, terms = solved - replace(self, correction=None).predicted(points), _terms(points)
        return replace(self, correction=np.linalg.lstsq(terms, errors, rcond=None)[0])

    def _states(self, inputs: np.ndarray, is_state: np.ndarray) -> np.ndarray:
        """A run that has ended by the time of a measurement misses it, and by more the earlier it ends."""
        measured, rows, count = self.measured, _rows(inputs, is_state), len(inputs)
        wanted, states = np.tile(measured.times[is_state], count), np.tile(measured.states[is_state], count)
        layout, times = self.surrogate._metadata.layout, wanted
        if layout and layout.ending:
            times = np.minimum(wanted, self.surrogate.end_time(rows, out_of_range="ignore"))
        found = predicted_states(self.surrogate, rows, times[:, None], states).reshape(count, -1)
        lateness = (wanted - times).reshape(count, -1) / np.ptp(self.surrogate.times)
        return found + np.copysign(LATENESS * lateness * measured.sigmas[is_state], found - measured.values[is_state])

    def _capped(self, fronts: np.ndarray) -> np.ndarray:
        """A front that does not come in time counts as one at the last time."""
        return np.minimum(fronts, np.ptp(self.surrogate.times))

    def _solved_fronts(self, problem: Problem, inputs: np.ndarray) -> np.ndarray:
        front = front_of(self.surrogate)
        if isinstance(problem, Mechanism) and front.rise:
            return problem.delays(inputs)
        blocks = (inputs[first : first + DENSE_ROWS] for first in range(0, len(inputs), DENSE_ROWS))
        trajectories = (one for block in blocks for one in problem.solve_densely(block, problem.solvers[0]))
        return np.array([front_time(front, times, states) for times, states in trajectories])


def _rows(inputs: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    return (inputs if is_wanted.all() else inputs[:, is_wanted]).reshape(-1, inputs.shape[2])


def _terms(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), ndtr(points)])

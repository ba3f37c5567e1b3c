"""An autonomous ODE's steps. Their states come from its own trajectories."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from data_gen.errors import InputError, SolveError, user_code
from data_gen.problems.ode import ODEProblem
from data_gen.sampling import Sampling
from data_gen.solvers.control import Control
from data_gen.solvers.stiff import solve_stiff
from data_gen.steps.invariants import linear_invariants
from data_gen.steps.law import StepLaw
from data_gen.steps.system import StepSystem, trace_noise

RTOL = 1e-7  # of labels
PROBES = 8  # trajectories on which the equation is examined
POINTS = 256  # on a trajectory, beside the problem's times


class ODESteps(StepSystem):
    problem: ODEProblem

    def __init__(self, problem: ODEProblem, dt: tuple[float, float]) -> None:
        self.problem, self.state_names, self.input_names = problem, problem.state_names, problem.input_names
        self.law = StepLaw(dt=dt, n_states=len(self.state_names), n_inputs=len(self.input_names))
        self.routes = [self.trajectory(cell) for cell in self.starts(Sampling(1, 1, PROBES), "test")]
        self.sizes = np.abs(np.vstack(self.routes)[:, : self.law.n_states]).max(axis=0)
        self._check_autonomous()
        self.law = self.law.model_copy(update={"totals": linear_invariants(self._varied_slopes()).tolist()})
        self.atol = problem.control.atol
        # The compiled solver takes the cells as they are, which a problem with a form of its own does not.
        self.is_compiled = type(problem).system is ODEProblem.system and problem.method is not None

    def starts(self, sampling: Sampling, split: str) -> np.ndarray:
        cells = []
        for row in self.problem.sample(sampling, split):
            with user_code(self.problem.describe(row)):
                system = self.problem.system(row)
            cells.append([*system.scale * system.initial, *row])
        return np.array(cells)

    def trajectory(self, start: np.ndarray) -> np.ndarray:
        problem, inputs = self.problem, start[self.law.n_states :]
        given = problem.times - problem.start
        early = np.geomspace(min(self.law.dt[0], given[given > 0][0]), given[-1], POINTS)
        elapsed = np.concatenate([given, early, np.linspace(0, given[-1], POINTS)])
        times = np.unique(np.minimum(problem.start + elapsed, problem.times[-1]))
        states = problem.solve(inputs[None], times)[0]
        noise = (states < 0) & (states > -1e-9 * np.abs(states).max(axis=0) - 100 * problem.control.atol)
        return np.hstack([np.where(noise, 0, states), np.tile(inputs, (len(times), 1))])

    def perturb(self, cells: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        states, inputs = np.hsplit(cells, [self.law.n_states])
        states = states * trace_noise(states, self.sizes.clip(1e-300), 0.5 * strength, rng)
        low, high = np.transpose(list(self.problem.bounds.values()))
        reach = np.where(low > 0, np.minimum(high - low, 2 * np.abs(inputs)), high - low)
        inputs = inputs + 0.2 * reach * np.sqrt(strength)[:, None] * rng.normal(size=inputs.shape)
        return np.hstack([states, inputs.clip(low, high)])

    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        after = np.full((len(cells), self.law.n_states), np.nan)
        if self.is_compiled:
            after = self.by_rosenbrock(cells, dt, RTOL, self.atol, 0.01)
        rest = ~np.isfinite(after).all(axis=1)
        after[rest] = self.by_lsoda(cells[rest], dt[rest], RTOL, self.atol)
        return after

    def by_rosenbrock(self, cells: np.ndarray, dt: np.ndarray, rtol: float, atol: Any, first: float) -> np.ndarray:
        size, method = self.law.n_states, self.problem.method
        assert method is not None
        return method.advance(cells[:, size:], cells[:, :size], dt, Control(rtol, atol), first)

    def by_lsoda(self, cells: np.ndarray, dt: np.ndarray, rtol: float, atol: Any) -> np.ndarray:
        after = np.full((len(cells), self.law.n_states), np.nan)
        for row, cell in enumerate(cells):
            with suppress(SolveError):
                after[row] = self._solve(cell, dt[row : row + 1], rtol, atol)[0]
        return after

    def follow(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._solve(cell, times, self.problem.control.rtol, self.atol)

    def _solve(self, cell: np.ndarray, times: np.ndarray, rtol: float, atol: Any) -> np.ndarray:
        states, inputs = np.split(cell, [self.law.n_states])
        with user_code(self.problem.describe(inputs)), np.errstate(all="ignore"):
            system = self.problem.system(inputs)
            system = replace(system, initial=states / system.scale, start=0.0)
            return solve_stiff(system, times, "lsoda", Control(rtol, atol), patience=20_000)

    def _slopes(self, cells: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Of cells that share their inputs."""
        size = self.law.n_states
        with user_code(self.problem.describe(cells[0, size:])), np.errstate(all="ignore"):
            system = self.problem.system(cells[0, size:])
            pairs = zip(elapsed, cells[:, :size] / system.scale, strict=True)
            return system.scale * np.array([np.array(system.rhs(time, y), float).ravel() for time, y in pairs])

    def _check_autonomous(self) -> None:
        if not self.problem.is_forced:
            return
        given = self.problem.times - self.problem.start
        elapsed = np.concatenate([given, (given[1:] + given[:-1]) / 2])
        for route in self.routes[:2]:  # on real states, which the problem's own test does not have
            cells = route[np.arange(len(elapsed)) * 7 % len(route)]
            if not np.array_equal(self._slopes(cells, 0 * elapsed), self._slopes(cells, elapsed), equal_nan=True):
                raise InputError(
                    f"the right-hand side of {self.problem.name} depends on t, which a step does not know. "
                    "Make the forcing an input, or the time a state."
                )

    def _varied_slopes(self) -> np.ndarray:
        """Off the trajectories too, on which more sums may be constant than the equation conserves."""
        rng, size, slopes = np.random.default_rng(0), self.law.n_states, []
        for route in self.routes:
            cells = route[rng.integers(len(route), size=16 + 2 * size)]
            cells[:, :size] *= 10 ** rng.uniform(-0.1, 0.1, (len(cells), size))
            cells[::2, :size] += 0.1 * self.sizes * 10 ** rng.uniform(-4, 0, cells[::2, :size].shape)
            slopes.append(self._slopes(cells, np.zeros(len(cells))))
        return np.vstack(slopes)

"""An autonomous ODE's steps. Their states come from its own trajectories."""

from dataclasses import replace

import numpy as np

from data_gen.base.errors import InputError, user_code
from data_gen.problems.ode import ODEProblem
from data_gen.sets.sampling import Sampling
from data_gen.solvers.control import Control
from data_gen.solvers.invariants import linear_invariants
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
        self.routes = [self.trajectory(cell) for cell in self.starts(Sampling(train=1, val=1, test=PROBES), "test")]
        self.sizes = np.abs(np.vstack(self.routes)[:, : self.law.n_states]).max(axis=0)
        self._check_autonomous()
        self.law = self.law.model_copy(update={"invariants": linear_invariants(self._varied_slopes()).tolist()})
        self.control = Control(RTOL, problem.control.atol, max_step=problem.max_step)

    @property
    def is_compiled(self) -> bool:
        return self.problem.cells.compiled(self.control) is not None

    def starts(self, sampling: Sampling, split: str) -> np.ndarray:
        return np.hstack(self.problem.initial_cells(self.problem.sample(sampling, split)))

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
        low, high = self.problem.corners
        reach = np.where(low > 0, np.minimum(high - low, 2 * np.abs(inputs)), high - low)
        inputs = inputs + 0.2 * reach * np.sqrt(strength)[:, None] * rng.normal(size=inputs.shape)
        return np.hstack([states, inputs.clip(low, high)])

    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        after = self.problem.cells.advance(cells, dt, self.control)
        rest = ~np.isfinite(after).all(axis=1)
        if self.is_compiled:  # SciPy may yet solve what the compiled solver cannot
            states, inputs = np.hsplit(cells[rest], [self.law.n_states])
            after[rest] = self.problem.cells.by_library(states, inputs, dt[rest], self.control)
        return after

    def follow(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        states, inputs = np.split(cell, [self.law.n_states])
        return self.problem.cells.follow(states, inputs, times, replace(self.control, rtol=self.problem.control.rtol))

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
            if not np.array_equal(
                self._slopes(cells, np.zeros_like(elapsed)), self._slopes(cells, elapsed), equal_nan=True
            ):
                raise InputError(
                    f"the right-hand side of {self.problem.name} depends on t, which a step does not know. "
                    "Make the forcing an input, or the time a state."
                )

    def _varied_slopes(self) -> np.ndarray:
        """Off the trajectories too, on which more sums may be constant than the equation conserves."""
        rng, size = np.random.default_rng(0), self.law.n_states
        slopes = []
        for route in self.routes:
            cells = route[rng.integers(len(route), size=16 + 2 * size)]
            cells[:, :size] *= 10 ** rng.uniform(-0.1, 0.1, (len(cells), size))
            cells[::2, :size] += 0.1 * self.sizes * 10 ** rng.uniform(-4, 0, cells[::2, :size].shape)
            slopes.append(self._slopes(cells, np.zeros(len(cells))))
        return np.vstack(slopes)

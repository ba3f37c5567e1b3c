"""A mechanism's steps. Their states come from ignitions and laminar flames."""

import logging
from functools import lru_cache

import numpy as np

from data_gen.base.errors import InputError
from data_gen.chemistry.extract import UnknownReaction, extract_gas, extract_species
from data_gen.chemistry.files import solution
from data_gen.chemistry.gas import Gas
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.sampling import Sampling
from data_gen.solvers.control import Control
from data_gen.solvers.rosenbrock import Looks
from data_gen.steps.flames import Flame, Flames
from data_gen.steps.law import StepLaw
from data_gen.steps.system import StepSystem, trace_noise

LABELS = Control(rtol=3e-4, atol=1e-13)  # at which the worst species is within a fifth of what the audit allows
IGNITIONS = Control(rtol=1e-3, atol=1e-16)
FLAMES = Control(rtol=1e-2, atol=1e-8)


class ChemistrySteps(StepSystem):
    problem: Mechanism

    def __init__(self, problem: Mechanism, dt: tuple[float, float], unburnt: tuple[float, float]) -> None:
        if problem.constant_volume or problem.cells.input_names:
            raise InputError(
                "a stepper is for gas at constant pressure, with the file's own rates. Use lilan.Solver for this one."
            )
        self.problem, self.unburnt = problem, unburnt
        gas, self.refusal = _gas(problem.text)
        self.state_names, self.input_names = problem.cells.state_names, []
        elements = gas.elements() / gas.weights
        self.law = StepLaw(dt=dt, n_states=len(self.state_names), invariants=elements.tolist(), gas=gas)

    @property
    def is_compiled(self) -> bool:
        return self.problem.cells.compiled(LABELS) is not None

    def starts(self, sampling: Sampling, split: str) -> np.ndarray:
        return self.problem.initial_cells(self.problem.sample(sampling, split))[0]

    def trajectory(self, start: np.ndarray) -> np.ndarray:
        return self.problem.cells.reactor(rtol=1e-6, atol=1e-16).own_steps(start, self.problem.times[-1])[1].clip(0)

    def trajectories(self, starts: np.ndarray) -> tuple[list[np.ndarray], str]:
        method = self.problem.cells.compiled(IGNITIONS)
        if method is None:
            return super().trajectories(starts)
        looks = Looks(len(starts), starts.shape[1], per_step=3)
        has_failed = method.solve(starts, starts[:, :0], self.problem.times[-1:], IGNITIONS, looks=looks).flags != 0
        solved = [np.vstack([starts[row], looks.of(row)[1]]) for row in np.flatnonzero(~has_failed).tolist()]
        others, reason = super().trajectories(starts[has_failed])
        return solved + others, reason

    def settled(self, start: np.ndarray) -> np.ndarray:
        gas = solution(self.problem.text)
        gas.TPY = start[0], start[1], start[2:]
        gas.equilibrate("HP")
        return np.concatenate([(gas.T, start[1]), gas.Y])

    def fresh_gases(self, sampling: Sampling, split: str) -> np.ndarray:
        if sampling.count(split) == 0:
            return super().fresh_gases(sampling, split)
        if solution(self.problem.text).transport_model == "none":
            if split == "train":
                logging.getLogger("lilan").warning(
                    "the mechanism has no transport data, so there are no flames among the training states. "
                    "Add that data, or states of your own with step.states=FILE."
                )
            return super().fresh_gases(sampling, split)
        cold = self.problem.within(T=self.unburnt)
        inputs = cold.sample(sampling, split)
        if split == "train" and len(inputs) >= 4 and "phi" in cold.bounds:
            # The leanest and the richest, at their coldest and their warmest.
            inputs[:4, [0, 2]] = [(T, phi) for phi in cold.bounds["phi"] for T in self.unburnt]
        return cold.initial_cells(inputs)[0]

    def flames(self, fresh: np.ndarray) -> list[Flame]:
        def react(cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
            return self.problem.cells.advance(cells, dt, FLAMES)

        # Flow codes differ in their transport, so half the flames have Lewis numbers of one.
        unity_lewis = np.isin(np.arange(len(fresh)) % 4, (0, 3))
        flames = Flames(solution(self.problem.text), fresh, unity_lewis, react).solve(self.law.dt)
        return [flame for flame in flames if flame]

    def perturb(self, cells: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        temperature = cells[:, 0] + strength * np.minimum(100, 0.07 * cells[:, 0]) * rng.normal(size=len(cells))
        pressure = cells[:, 1] * np.exp(0.05 * strength * rng.normal(size=len(cells)))
        fractions = cells[:, 2:] * trace_noise(cells[:, 2:], np.array(0.1), strength, rng)
        return np.column_stack([temperature, pressure, fractions / fractions.sum(axis=1, keepdims=True)])

    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        return self.problem.cells.advance(cells, dt, LABELS)

    def relax(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        return self.problem.cells.advance(cells, dt, FLAMES)

    def follow(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.problem.cells.reactor(**self.problem.tolerances).at_times(cell, times)  # type: ignore[arg-type]


@lru_cache(maxsize=4)
def _gas(mechanism: str) -> tuple[Gas, str]:
    """The gas, and if it comes without its reactions, why."""
    try:
        return extract_gas(solution(mechanism)), ""
    except UnknownReaction as refusal:
        return Gas(species=extract_species(solution(mechanism))), str(refusal)

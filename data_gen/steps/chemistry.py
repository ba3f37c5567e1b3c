"""A mechanism's steps. Their states come from ignitions and laminar flames."""

import logging
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from data_gen.chemistry.compiled import CompiledReactor
from data_gen.chemistry.extract import UnknownReaction, extract_gas, extract_species
from data_gen.chemistry.files import solution
from data_gen.chemistry.gas import Gas
from data_gen.chemistry.reactors import Reactor, flame_states
from data_gen.compiler import NativeUnavailable
from data_gen.problems.mechanism import Mechanism
from data_gen.sampling import Sampling
from data_gen.steps.law import StepLaw
from data_gen.steps.system import Route, StepSystem, trace_noise

RTOL, ATOL = 1e-4, 1e-13  # of labels by the Rosenbrock method, whose error is then about 1e-5
CANTERA_RTOL, CANTERA_ATOL = 1e-7, 1e-16


class ChemistrySteps(StepSystem):
    problem: Mechanism

    def __init__(self, problem: Mechanism, dt: tuple[float, float], unburnt: tuple[float, float]) -> None:
        self.problem, self.unburnt = problem, unburnt
        gas, self.refusal = _gas(problem.text)
        self.state_names, self.input_names = ["T", "p", *problem.state_names[1:]], []
        elements = _independent(gas.atoms) / gas.weights
        self.law = StepLaw(dt=dt, n_states=len(self.state_names), totals=elements.tolist(), gas=gas)

    def starts(self, sampling: Sampling, split: str) -> np.ndarray:
        return np.array([self.problem.unburnt(row) for row in self.problem.sample(sampling, split)])

    def trajectory(self, start: np.ndarray) -> np.ndarray:
        return Reactor(self.problem.text, 1e-6, 1e-16).own_steps(start, self.problem.times[-1])[1].clip(0)

    def settled(self, start: np.ndarray) -> np.ndarray:
        gas = solution(self.problem.text)
        gas.TPY = start[0], start[1], start[2:]
        gas.equilibrate("HP")
        return np.concatenate([(gas.T, start[1]), gas.Y])

    def flames(self, sampling: Sampling, split: str) -> list[Route]:
        if sampling.count(split) == 0:
            return []
        if solution(self.problem.text).transport_model == "none":
            if split == "train":
                logging.getLogger("lilan").warning(
                    "the mechanism has no transport data, so there are no flames among the training states. "
                    "Add that data, or states of your own with step.states=FILE."
                )
            return []
        cold = self.problem.within(T=self.unburnt)
        inputs = cold.sample(sampling, split)
        if split == "train" and len(inputs) >= 4:  # the leanest and the richest, at their coldest and their warmest
            inputs[:4, [0, 2]] = [(T, phi) for phi in cold.bounds["phi"] for T in self.unburnt]
        # Flow codes differ in their transport, so half the flames have Lewis numbers of one.
        unity = [index % 4 in (0, 3) for index in range(len(inputs))]
        return [
            partial(flame_states, cold.text, cold.unburnt(row), one) for row, one in zip(inputs, unity, strict=True)
        ]

    def perturb(self, cells: np.ndarray, strength: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        temperature = cells[:, 0] + strength * np.minimum(100, 0.07 * cells[:, 0]) * rng.normal(size=len(cells))
        pressure = cells[:, 1] * np.exp(0.05 * strength * rng.normal(size=len(cells)))
        fractions = cells[:, 2:] * trace_noise(cells[:, 2:], np.array(0.1), strength, rng)
        return np.column_stack([temperature, pressure, fractions / fractions.sum(axis=1, keepdims=True)])

    def advance(self, cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        if self._compiled:
            return self._compiled.advance(cells, dt, RTOL, ATOL).clip(0)
        return Reactor(self.problem.text, CANTERA_RTOL, CANTERA_ATOL).advance(cells, dt).clip(0)

    def follow(self, cell: np.ndarray, times: np.ndarray) -> np.ndarray:
        tolerances = self.problem.tolerances
        return Reactor(self.problem.text, tolerances["rtol"], tolerances["atol"]).at_times(cell, times)

    @cached_property
    def _compiled(self) -> CompiledReactor | None:
        return None if self.refusal else _compiled(self.problem.text)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


@lru_cache(maxsize=4)
def _gas(mechanism: str) -> tuple[Gas, str]:
    """The gas, and if it comes without its reactions, why."""
    try:
        return extract_gas(solution(mechanism)), ""
    except UnknownReaction as refusal:
        return Gas(species=extract_species(solution(mechanism))), str(refusal)


@lru_cache(maxsize=4)
def _compiled(mechanism: str) -> CompiledReactor | None:
    try:
        return CompiledReactor(_gas(mechanism)[0])
    except NativeUnavailable:
        return None


def _independent(rows: np.ndarray) -> np.ndarray:
    kept: list[np.ndarray] = []
    for row in rows:
        if np.linalg.matrix_rank([*kept, row]) > len(kept):
            kept.append(row)
    return np.array(kept)

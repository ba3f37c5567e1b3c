"""The forward model of an analysis, which gives states and fronts for inputs: a surrogate, or a solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.fronts import Front
from data_gen.base.names import matching
from data_gen.chemistry.delays import default_delay_doubt
from data_gen.problems.base import Probes, Problem, as_vector, is_wide
from data_gen.problems.inputs import Choices, positions
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import Trajectories
from lilan.analysis.box import Box
from lilan.saved.file import DELAY_DOUBT
from lilan.scaling.fronts import choose_front, is_gas
from lilan.surrogate.solver import Solver, equation_of
from lilan.surrogate.solver_trajectories import solve_trajectories
from lilan.surrogate.surrogate import Surrogate, front_of, metadata_of

FRONT_TIME = "front_time"
PROBES = 64  # trajectories from which a solver's front is chosen, and its default delay is judged


class ForwardModel(ABC):
    input_names: list[str]
    state_names: list[str]
    units: Mapping[str, str]
    choices: Choices
    meanings: dict[str, str]  # of the inputs whose names say little: the equation of each uncertain rate
    box: Box  # all inputs but the values of an initial field
    times: np.ndarray
    limits: tuple[float, float]  # of the times that may be asked for
    scope: str  # what a message calls the ranges
    widen: str  # how to get wider ones
    ends_early = False

    @cached_property
    @abstractmethod
    def front(self) -> Front: ...

    @abstractmethod
    def states(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(N, T, n_x), with NaN where a solve fails."""

    @abstractmethod
    def front_times(self, inputs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def delay_doubt(self, inputs: np.ndarray) -> str | None:
        """In words, if a gas's default delay may not be an experiment's at inputs such as these."""

    def end_times(self, inputs: np.ndarray) -> np.ndarray:
        return np.full(len(inputs), np.inf)

    def doubts(self) -> list[str]:
        """Why parts of the box may not be trusted."""
        return []

    @property
    def is_mechanism(self) -> bool:
        return is_gas(self.state_names, dict(self.units)) and self.input_names[:2] == ["T", "p"]

    @property
    def front_remark(self) -> str:
        return f"{FRONT_TIME} is the time of {self.front.describe(self.state_names)}."

    def symbol(self, name: str) -> str:
        """What a formula calls an input. A gas's T is a state too, and its p is only the first pressure."""
        is_taken = name in (*self.state_names, "time") or (self.is_mechanism and name == "p")
        return f"input_{name}" if is_taken else name

    def rows_with(self, known: Mapping[str, Any], count: int) -> np.ndarray:
        """Rows of inputs that hold the known ones, and those that have one value. The others are to be filled in."""
        n_ranges = len(self.box.names)
        if missing := [name for name in self.input_names[n_ranges:] if name not in known]:
            raise InputError(
                f"the initial field has no range to vary over. Give its values too: {listing(missing, 3)}."
            )
        rows = np.zeros((count, len(self.input_names)))
        rows[:, :n_ranges] = self.box.low
        for name, values in known.items():
            rows[:, self.input_names.index(name)] = values
        return rows

    def checked_fixed(self, fixed: Any) -> tuple[dict[str, float], dict[str, float]]:
        """The inputs among the user's `fixed` values, and the others, which a formula may use as constants."""
        if not isinstance(fixed, Mapping | None):
            raise InputError(f"fixed is a {type(fixed).__name__}. Give a dict of inputs, such as {{'T': 1400}}.")
        inputs: dict[str, float] = {}
        constants: dict[str, float] = {}
        for key, given in (fixed or {}).items():
            name = matching(key, self.input_names)
            if name is not None and name in self.choices:
                value = positions(name, self.choices[name], given)
            else:
                value = as_vector(given, f"the fixed input '{key}'")
            if len(value) != 1 or (name and self.box.is_outside(name, value)[0]):
                low, high = self.box.range_of(name) if name in self.box.names else (-np.inf, np.inf)
                raise InputError(
                    f"{name or key} = {given} is no number in the {self.scope} [{low:.6g}, {high:.6g}]. Give one."
                )
            if name:
                inputs[name] = float(value[0])
            else:
                constants[str(key)] = float(value[0])
        return inputs, constants

    def no_such_input(self, name: str, purpose: str) -> InputError:
        return InputError(
            f"there is no input '{name}' {purpose}, and no formula uses it. "
            f"Choose from {listing(self.input_names, 24)}."
        )


class SurrogateModel(ForwardModel):
    scope, widen = "trained range", "Train on a wider one."

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, self.metadata = surrogate, metadata_of(surrogate)
        metadata, of_data = self.metadata, self.metadata.origin.get("data", {})
        self.input_names, self.state_names, self.times = surrogate.input_names, surrogate.state_names, surrogate.times
        self.units, self.choices, self.limits = metadata.units, metadata.choices, metadata.scaling.time.limits
        self.meanings = dict(of_data.get("input_meanings", {}))
        self.ends_early = bool(metadata.layout and metadata.layout.ending)

        count, conditions = metadata.scaling.n_parameters, metadata.origin.get("conditions", {})
        names, scales = metadata.input_names[:count], metadata.scaling.inputs[:count]
        limits = [conditions.get(name, (scale.low, scale.high)) for name, scale in zip(names, scales, strict=True)]
        low, high = np.reshape(limits, (-1, 2)).T
        logarithmic = np.array(of_data.get("logarithmic", is_wide(low, high)), bool)
        self.box = Box(names, low, high, logarithmic, np.isin(names, list(metadata.choices)))

    @cached_property
    def front(self) -> Front:
        return front_of(self.surrogate)

    def states(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.surrogate.predict(inputs, times, out_of_range="ignore")

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        return self.surrogate.front_time(inputs, out_of_range="ignore")

    def end_times(self, inputs: np.ndarray) -> np.ndarray:
        return self.surrogate.end_time(inputs, out_of_range="ignore")

    def delay_doubt(self, inputs: np.ndarray) -> str | None:
        return self.metadata.origin.get(DELAY_DOUBT)

    def doubts(self) -> list[str]:
        doubts = []
        if self.metadata.scaling.familiar:
            doubts.append("The training inputs depend on each other, so some of these are out of distribution.")
        if self.metadata.scaling.failures:
            doubts.append("The ranges hold inputs at which the simulator fails, and where the surrogate extrapolates.")
        return doubts


class SolverModel(ForwardModel):
    scope, widen = "problem's range", "Give the problem a wider one."

    def __init__(self, problem: Problem, stands_for: ForwardModel | None = None) -> None:
        """One that checks a surrogate has that surrogate's front."""
        self.problem, self.stands_for = problem, stands_for
        self.input_names, self.state_names, self.times = problem.input_names, problem.state_names, problem.times
        self.units, self.choices, self.limits = problem.units, problem.choices, (problem.start, np.inf)
        self.meanings = dict(problem.uncertain_reactions) if isinstance(problem, Mechanism) else {}
        names, (low, high) = list(problem.bounds), problem.corners
        self.box = Box(names, low, high, problem.logarithmic, np.isin(names, list(problem.choices)))

    @cached_property
    def front(self) -> Front:
        if self.stands_for:
            return self.stands_for.front
        if self.problem.grid:
            raise InputError("a field has no front's time. Ask for one of its states.")
        if self.problem.front:
            return self.problem.front
        inputs = self.problem.sample(Probes(PROBES), "train")
        states = self.problem.solve(inputs, self.times)
        block = Trajectories(inputs, np.tile(self.times, (len(inputs), 1)), states)
        return choose_front(block, is_gas(self.state_names, dict(self.units)))

    def states(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        states = np.empty((len(inputs), times.shape[-1], len(self.state_names)))
        solve_trajectories(self.problem, inputs, np.maximum(times, self.problem.start), None, states, threads=None)
        return states

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        return self.problem.front_times(self.front, inputs)

    def delay_doubt(self, inputs: np.ndarray) -> str | None:
        if not isinstance(self.problem, Mechanism) or self.problem.named_front:
            return None
        some = inputs[:: 1 + len(inputs) // PROBES]
        return default_delay_doubt(self.front, self.problem.solve_densely(some, self.problem.solvers[0]))


def forward_model(given: Any, call: str) -> ForwardModel:
    if not isinstance(given, Surrogate | Solver):
        raise InputError(f"{call} got a {type(given).__name__}. Give a surrogate of trajectories, or a lilan.Solver.")
    if given.signal_names:
        raise InputError(f"{call} takes no signals. Differentiate `surrogate.module`, or train with fixed inputs.")
    if isinstance(given, Surrogate):
        return SurrogateModel(given)
    problem = equation_of(given)
    if not problem.bounds:
        raise InputError(
            f"{call} needs inputs with ranges, and {problem.name} has none. Give a Mechanism or an ODEProblem."
        )
    problem.notice_edits()
    return SolverModel(problem)


def check_seed(seed: Any) -> None:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed={seed!r} is impossible. Give a whole number that is not negative.")

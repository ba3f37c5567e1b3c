"""The forward model of an analysis, which gives states and fronts for inputs: a surrogate, or a solver."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing, sentence
from data_gen.base.fronts import Front
from data_gen.base.names import matching
from data_gen.base.precision import interval_text
from data_gen.chemistry.delays import default_delay_doubt
from data_gen.problems.base import Probes, Problem, is_wide
from data_gen.problems.inputs import Choices, as_vector, positions
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import Trajectories
from data_gen.simulators.noise import Noise
from lilan.analysis.box import Box
from lilan.analysis.histories import TRAJECTORY, GivenHistories
from lilan.analysis.history_table import read_given_histories
from lilan.saved.file import DELAY_DOUBT
from lilan.scaling.fronts import choose_front, is_gas
from lilan.surrogate.calls import check_no_signals
from lilan.surrogate.scalars import over_time
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.solver import Solver, equation_of
from lilan.surrogate.solver_trajectories import solve_arrays
from lilan.surrogate.surrogate import Surrogate, front_of, metadata_of

FRONT_TIME = "front_time"
PROBES = 64  # This many trajectories, a brief solve, choose a solver's front and test its default ignition delay.
MAX_OUTSIDE = 0.25  # A posterior is doubted if over this fraction of it is out of distribution.


class ForwardModel(ABC):
    """The interface through which sensitivity analysis and inference call a surrogate or a solver."""

    input_names: list[str]
    state_names: list[str]
    units: Mapping[str, str]
    choices: Choices
    meanings: dict[str, str]  # the equation of each uncertain reaction, by the name of its rate's input
    box: Box  # all inputs but the values of an initial field
    times: np.ndarray
    limits: tuple[float, float]  # the earliest and the latest time that may be asked for
    scope: str  # what a message calls the ranges
    widen: str  # the sentence that says how to get wider ranges
    ends_early = False
    timeless_names: Collection[str] = ()  # the states that are no time series, and are read at the first time
    signal_names: Sequence[str] = ()
    histories: GivenHistories | None = None  # If there are any, a row of inputs ends with the position of its history.

    @cached_property
    @abstractmethod
    def front(self) -> Front: ...

    def states(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the states (N, T, n_x), with NaN where a solve fails."""
        if self.histories:
            return self.histories.followed(self._follow, inputs, times, len(self.state_names))
        return self._trajectories(inputs, times)

    @abstractmethod
    def _follow(self, history: History) -> np.ndarray:
        """Return the states (N, T, n_x) at every row of a history."""

    @abstractmethod
    def _trajectories(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the states (N, T, n_x) of a model without signals."""

    def bind(self, histories: GivenHistories) -> None:
        """Make the model follow these histories, whose times take the place of the problem's own."""
        self.histories, self.times = histories, histories.times
        self.limits = float(self.times[0]), float(self.times[-1])

    @abstractmethod
    def front_times(self, inputs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def delay_doubt(self, inputs: np.ndarray) -> str | None:
        """Return a caution if, at such inputs, a gas's default ignition delay may differ from an experiment's."""

    def end_times(self, inputs: np.ndarray) -> np.ndarray:
        return np.full(len(inputs), np.inf)

    def doubts(self, varied: Collection[str]) -> list[str]:
        """List the reasons to distrust a result for which the `varied` inputs run independently over the box."""
        return []

    def doubts_at(self, inputs: np.ndarray) -> list[str]:
        """List the reasons to distrust a posterior, given rows of `inputs` that were sampled from it."""
        return []

    def distribution_doubts(self, names: Collection[str]) -> list[str]:
        """List the reasons to distrust the distributions that the box gives these inputs."""
        return []

    @cached_property
    def timed_names(self) -> set[str]:
        """The names in a formula that make it depend on the time."""
        series = set(self.state_names).difference(self.timeless_names)
        return series | {"time", *self.signal_names} if series else series

    @property
    def is_mechanism(self) -> bool:
        return is_gas(self.state_names, dict(self.units)) and self.input_names[:2] == ["T", "p"]

    @property
    def front_remark(self) -> str:
        return f"{FRONT_TIME} is the time of {self.front.describe(self.state_names)}."

    def symbol(self, name: str) -> str:
        """Return an input's name in formulas. It is prefixed if taken: a gas's T is a state, and its p only initial."""
        is_taken = name in (*self.state_names, *self.timed_names) or (self.is_mechanism and name == "p")
        return f"input_{name}" if is_taken else name

    def rows_with(self, known: Mapping[str, Any], count: int) -> np.ndarray:
        """Return `count` rows of inputs that hold the known and the constant ones. The caller fills in the others."""
        n_ranges = len(self.box.names)
        if missing := [name for name in self.input_names[n_ranges:] if name not in known]:
            raise InputError(
                f"the initial field has no range to vary over. Give its values too: {listing(missing, 3)}."
            )
        columns = [*self.input_names, TRAJECTORY] if self.histories else self.input_names
        rows = np.zeros((count, len(columns)))
        rows[:, :n_ranges] = self.box.low
        for name, values in known.items():
            rows[:, columns.index(name)] = values
        return rows

    def checked_fixed(self, fixed: Any) -> tuple[dict[str, float], dict[str, float]]:
        """Check the user's `fixed` values, and split them into inputs and constants that a formula may use."""
        if not isinstance(fixed, Mapping | None):
            raise InputError(f"fixed is a {type(fixed).__name__}. Give a dict of inputs, such as {{'T': 1400}}.")
        inputs: dict[str, float] = {}
        constants: dict[str, float] = {}
        for key, given in (fixed or {}).items():
            name = matching(key, self.input_names)
            if name is None and key in self.signal_names:
                raise InputError(f"{key} is fixed, but is a signal. Give its value in the history.")
            if name is None and isinstance(given, str) and any(given in own for own in self.choices.values()):
                raise self.no_such_input(key, "to fix")
            if name is not None and name in self.choices:
                value = positions(name, self.choices[name], given)
            else:
                value = as_vector(given, f"the fixed input '{key}'")
            if len(value) != 1 or (name and self.box.is_outside(name, value)[0]):
                low, high = self.box.range_of(name) if name in self.box.names else (-np.inf, np.inf)
                raise InputError(
                    f"{name or key} = {given} is no number in the {self.scope} {interval_text(low, high, 6)}. Give one."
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
    """A surrogate as a forward model, with the ranges and distributions of its training inputs."""

    scope, widen = "trained range", "Train on a wider one."

    def __init__(self, surrogate: Surrogate) -> None:
        surrogate = over_time(surrogate)
        self.surrogate, self.metadata = surrogate, metadata_of(surrogate)
        self.timeless_names = surrogate.state_names if self.metadata.is_steady else self.metadata.scalars
        metadata, of_data = self.metadata, self.metadata.origin.get("data", {})
        self.input_names, self.state_names, self.times = surrogate.input_names, surrogate.state_names, surrogate.times
        self.signal_names = surrogate.signal_names
        self.units, self.choices, self.limits = metadata.units, metadata.choices, metadata.scaling.time.limits
        self.meanings = dict(of_data.get("input_meanings", {}))
        self.training_runs = of_data.get("runs") or metadata.test_error.get("runs")  # It may be unknown.
        self.is_stochastic = bool((noise := Noise.of(of_data)) and noise.noisy)
        self.ends_early = bool(metadata.layout and metadata.layout.end_time_network)

        count, conditions = metadata.scaling.n_parameters, metadata.origin.get("conditions", {})
        names, scales = metadata.input_names[:count], metadata.scaling.inputs[:count]
        limits = [conditions.get(name, (scale.low, scale.high)) for name, scale in zip(names, scales, strict=True)]
        low, high = np.reshape(limits, (-1, 2)).T
        self.design = metadata.input_design
        distributions = self.design.distributions if self.design else {}
        # Without a record, the scaling is the evidence: it took the logarithm of imported inputs that were skewed.
        is_skewed = np.array([bool(conditions) or scale.log for scale in scales], bool)
        logarithmic = np.array(of_data.get("logarithmic", is_wide(low, high) & is_skewed), bool)
        self.box = Box(names, low, high, logarithmic, np.isin(names, list(metadata.choices)), distributions)

    @cached_property
    def front(self) -> Front:
        return front_of(self.surrogate)

    def _follow(self, history: History) -> np.ndarray:
        signals = dict(zip(self.signal_names, history.signals[0].T, strict=True))
        return self.surrogate.predict(history.inputs, history.times[0], signals=signals, out_of_range="ignore")

    def _trajectories(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.surrogate.predict(inputs, times, out_of_range="ignore")

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        return self.surrogate.front_time(inputs, out_of_range="ignore")

    def end_times(self, inputs: np.ndarray) -> np.ndarray:
        return self.surrogate.end_time(inputs, out_of_range="ignore")

    def delay_doubt(self, inputs: np.ndarray) -> str | None:
        return self.metadata.origin.get(DELAY_DOUBT)

    def doubts(self, varied: Collection[str]) -> list[str]:
        """Caution against untested levels, dependent inputs and regions where runs fail."""
        doubts, scaling = [], self.metadata.scaling
        if self.design:
            if untested := [name for name in self.design.untested if name in varied]:
                doubts.append(sentence(self.design.levels_caution(untested)))
            if pairs := [" and ".join(pair) for pair in self.design.correlated if set(pair) <= set(varied)]:
                doubts.append(
                    f"The runs' inputs were correlated ({listing(pairs, 4)}), but Sobol's indices vary them "
                    "independently, so they do not describe the variance of such runs. Fix one input of each pair."
                )
        if scaling.in_distribution or scaling.constraints:
            doubts.append("The training inputs depend on each other, so some of these are out of distribution.")
        if self.metadata.scaling.failures:
            doubts.append("The ranges hold inputs at which the simulator fails, and where the surrogate extrapolates.")
        return doubts

    def doubts_at(self, inputs: np.ndarray) -> list[str]:
        """Caution if the posterior lies between the levels of a grid, or much of it is out of distribution."""
        doubts, scaling = [], self.metadata.scaling
        if self.design and (names := self.design.inputs_between_levels(inputs, self.input_names)):
            doubts.append(sentence(self.design.levels_caution(names)))
        if (scaling.in_distribution or scaling.constraints) and not self.histories:  # `history_doubts` covers those.
            outside = self.surrogate.out_of_range(inputs, self.times[:1]).mean()
            if outside > MAX_OUTSIDE:
                doubts.append(
                    f"The training inputs depend on each other, and {outside:.0%} of the posterior is out of "
                    "distribution, where the surrogate extrapolates. Fix some inputs, or train on independent ones."
                )
        return doubts

    def distribution_doubts(self, names: Collection[str]) -> list[str]:
        """Caution if an input's training values fit no family of distributions, or if their scale is a guess."""
        box = self.box
        if misfits := [name for name, one in box.distributions.items() if name in names and not one.fits]:
            return [
                f"The runs' values of {listing(misfits)} are neither uniform nor normal, in themselves or in the "
                "logarithm. Sobol's indices follow the runs' own histogram, and a default prior is the closest of "
                "those families. Check that this is the distribution that you mean."
            ]
        wide = [name for name, spans in zip(box.names, is_wide(box.low, box.high), strict=True) if spans]
        if not (self.design or self.metadata.origin.get("conditions")) and (guessed := set(wide) & set(names)):
            return [
                f"This file does not record how its runs were distributed, so the scale of {listing(sorted(guessed))} "
                "is a guess between uniform and log-uniform. Train again to record it."
            ]
        return []


class SolverModel(ForwardModel):
    """A problem's solver as a forward model. If it `stands_for` a surrogate, it uses that surrogate's front."""

    scope, widen = "problem's range", "Give the problem a wider one."

    def __init__(self, problem: Problem, stands_for: ForwardModel | None = None) -> None:
        self.problem, self.stands_for = problem, stands_for
        self.input_names, self.state_names, self.times = problem.constant_names, problem.state_names, problem.times
        self.signal_names = list(problem.signals)
        self.units, self.choices, self.limits = problem.units, problem.choices, (problem.start, np.inf)
        self.meanings = dict(problem.uncertain_reactions) if isinstance(problem, Mechanism) else {}
        names, is_constant = list(problem.bounds), ~np.isin(list(problem.bounds), self.signal_names)
        names, (low, high) = list(itertools.compress(names, is_constant)), problem.corners[:, is_constant]
        self.box = Box(names, low, high, problem.logarithmic[is_constant], np.isin(names, list(problem.choices)))
        if stands_for and stands_for.histories:
            self.bind(stands_for.histories)

    @cached_property
    def front(self) -> Front:
        """The surrogate's or the problem's front, or else one that is chosen from PROBES solved trajectories."""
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

    def _follow(self, history: History) -> np.ndarray:
        states = np.empty((len(history.inputs), history.times.shape[1], len(self.state_names)))
        solve_arrays(self.problem, history, None, states, threads=None)
        return states

    def _trajectories(self, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        states = np.empty((len(inputs), times.shape[-1], len(self.state_names)))
        solve_arrays(self.problem, (inputs, np.maximum(times, self.problem.start)), None, states, threads=None)
        return states

    def front_times(self, inputs: np.ndarray) -> np.ndarray:
        return self.problem.front_times(self.front, inputs)

    def delay_doubt(self, inputs: np.ndarray) -> str | None:
        if not isinstance(self.problem, Mechanism) or self.problem.named_front:
            return None
        some = inputs[:: 1 + len(inputs) // PROBES]
        return default_delay_doubt(self.front, self.problem.solve_densely(some, self.problem.solvers[0]))


def forward_model(given: Any, call: str, signals: Any = None) -> ForwardModel:
    """Wrap a surrogate or a solver as a forward model, and bind it to the histories in the table `signals`.

    `call` is the public function that a refusal names.
    """
    if not isinstance(given, Surrogate | Solver):
        raise InputError(f"{call} got a {type(given).__name__}. Give a surrogate of trajectories, or a lilan.Solver.")
    model = SurrogateModel(given) if isinstance(given, Surrogate) else _solver_model(given, call)
    if not model.signal_names:
        check_no_signals(signals)
    elif signals is None:
        raise InputError(
            f"{call} needs the history of {listing(model.signal_names)}. Give signals= or --signals, a table with the "
            f"columns {listing(['time', *model.signal_names])}."
        )
    else:
        same_row = isinstance(model, SurrogateModel) and model.metadata.scaling.driven.same_row
        model.bind(read_given_histories(signals, model.signal_names, model.input_names, model.units, same_row))
    return model


def _solver_model(given: Solver, call: str) -> SolverModel:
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

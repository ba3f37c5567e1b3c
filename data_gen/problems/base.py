"""What every problem has: named inputs in a box, output times, and a way to solve."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.display import Displayed, View
from data_gen.base.durations import durations_as_numbers, refuse_clock_values
from data_gen.base.errors import InputError, SolveError, listing
from data_gen.base.fingerprint import fingerprint
from data_gen.base.fronts import Front
from data_gen.base.processes import available_cores, share_out
from data_gen.problems.inputs import Choice, Choices, Range, is_of_booleans, named_values, option_at
from data_gen.problems.view import described, input_rows

LEAST_LOOKS, MOST_LOOKS = 1024, 6000  # times at which a trajectory is solved densely
Bounds = Mapping[str, tuple[float, float] | float | Range | Choice]
SignalRanges = Mapping[str, tuple[float, float] | Range]
RandomSignals = Callable[[np.ndarray, np.random.Generator], Mapping[str, ArrayLike]]
MOST_SIGNALS = 64
DENSE_ROWS = 64  # trajectories that are solved densely at once


@dataclass(frozen=True)
class Grid:
    """The periodic grid of a PDE. A field holds `points` values and then the first one again."""

    points: int
    domain: tuple[float, float]
    symmetries: tuple[str, ...] = ()
    is_input: bool = False  # whether the inputs end with the initial field


class Draws(Protocol):
    """Where a problem gets its random inputs from. A data set's `Sampling` is one."""

    def box(self, split: str, low: np.ndarray, high: np.ndarray) -> np.ndarray: ...

    def generator(self, split: str, stream: int = 0) -> np.random.Generator: ...


@dataclass(frozen=True)
class Probes:
    """A few seeded draws, with which a problem examines itself."""

    count: int

    def box(self, split: str, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self.generator(split).uniform(low, high, (self.count, len(low)))

    def generator(self, split: str, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng(stream)


class Parameters(np.ndarray):
    """The `p` that a problem's functions get: an array of the inputs, which p["name"] indexes too.

    A choice is its own value. The array holds a name's position, but gives the name when it is indexed or unpacked.
    """

    named: dict[str, Any]
    objects: dict[int, Any] = {}  # by their place, the inputs that the array cannot hold

    def __new__(cls, names: Sequence[str], values: np.ndarray, choices: Choices | None = None) -> "Parameters":
        self = np.array(values).view(cls)
        self.named = dict(zip(names, values, strict=True))
        for name, options in (choices or {}).items():
            place = list(names).index(name)
            self.named[name] = option = option_at(options, np.ravel(values[place])[0])
            if isinstance(option, str):
                self.objects = self.objects | {place: option}
            else:
                self[place] = option
        return self

    def fresh(self) -> "Parameters":
        """A copy, which a user's function may change."""
        other = self.copy()
        other.named, other.objects = self.named, self.objects
        return other

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.named[key]
        if self.objects and isinstance(key, int | np.integer) and range(len(self))[key] in self.objects:
            return self.objects[range(len(self))[key]]
        return self.view(np.ndarray)[key]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self))) if self.objects else iter(self.view(np.ndarray))

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def keys(self) -> Any:
        return self.named.keys()


class Problem(Displayed):
    """A family of trajectories, one for each choice of inputs.

    Its `signals` are those of its inputs that change in time. Its functions see their present values among the others.
    """

    solvers: tuple[str, ...]  # the default comes first
    tolerances: dict[str, float]
    state_names: list[str]
    grid: Grid | None = None
    is_fixed = False  # whether `definition` is sure to hold all that decides the solutions
    is_simulator = False
    named_front: Front | None = None  # the user's own definition
    agreement = 1e-3  # the most by which the solutions of two methods may differ
    remedy = "Check the equation there."  # where they differ by more

    def __init__(
        self,
        name: str,
        inputs: Bounds,
        times: ArrayLike,
        units: Mapping[str, str] | None,
        signals: SignalRanges | None = None,
        random_signals: RandomSignals | None = None,
    ) -> None:
        self.name, self.units = name, dict(units or {})
        self.times = as_times(times, "times", self.units)
        if len(self.times) < 2 or np.any(np.diff(self.times) <= 0):
            raise InputError("times must hold two or more increasing values. Sort them and remove repeats.")
        if not isinstance(inputs, Mapping):
            raise InputError(f"inputs is a {type(inputs).__name__}. Give a dict such as {{'k': (0.02, 0.06)}}.")
        self.signals, self.random_signals = _signal_ranges(signals, inputs, random_signals), random_signals
        inputs = {**inputs, **(signals or {})}
        self.bounds: dict[str, tuple[float, float]] = {}
        self.choices = {str(key): list(given.values) for key, given in inputs.items() if isinstance(given, Choice)}
        self._logs = {str(key): given.log for key, given in inputs.items() if isinstance(given, Range)}
        for key, given in inputs.items():
            self.bounds[str(key)] = _limits(key, given)
        self.input_names = list(self.bounds)

    def __repr__(self) -> str:
        given, states = listing(self.input_names, 4), listing(self.state_names, 4) or "..."
        return f"<{type(self).__name__} {self.name}: ({given}) -> ({states})>"

    def _view(self) -> View:
        n_field = len(self.state_names) if self.grid and self.grid.is_input else 0
        rows = input_rows(self.bounds, self.units, self.choices, self.signals, n_field)
        outputs: dict[str, tuple[int, ...]] = dict.fromkeys(self.state_names, ())
        remarks = [described({"u": (len(self.state_names),)} if self.grid else outputs, self.times, self.units)]
        if self.named_front:
            remarks.append(f"Its front is {self.named_front.describe(self.state_names)}.")
        return View(f"{type(self).__name__} {self.name}", {"Inputs": rows}, remarks)

    @abstractmethod
    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        """States (N, T, n_x) for inputs (N, n_in), at increasing times from the problem's start on."""

    @abstractmethod
    def definition(self) -> list[Any]:
        """The functions and numbers that decide the solutions."""

    @abstractmethod
    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """One trajectory by another method than `solver`, with tighter settings, and that method in words."""

    def check_inputs(self, inputs: np.ndarray) -> None:
        """Refuses finite inputs (N, n_in) that have no meaning, and warns of those that seem to be in other units."""
        return

    def refresh(self) -> None:
        """Forgets all that was learnt from the user's functions, whose constants may have been edited since."""
        return

    def notice_edits(self) -> None:
        """Refreshes if one call of the functions shows an edit. It is cheap enough for every solve."""
        return

    def resolve_solver(self, solver: str) -> str:
        """The solver that a choice such as "auto" comes to."""
        return solver

    def step_times(self, inputs: np.ndarray, solver: str) -> np.ndarray:
        """The times at which the solver itself looks at one trajectory, in any order."""
        return self.times

    def solve_densely(self, inputs: np.ndarray, solver: str, per_step: int = 3) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row, times and states: the problem's times, and about `per_step` in each of the solver's steps."""
        trajectories = []
        for row in inputs:
            steps = np.union1d(self.step_times(row, solver), self.times)
            steps = steps[(steps >= self.times[0]) & (steps <= self.times[-1])]
            count = int(np.clip(per_step * len(steps), LEAST_LOOKS, MOST_LOOKS))
            looks = np.interp(np.linspace(0, len(steps) - 1, count), np.arange(len(steps)), steps)
            times = np.union1d(looks[self.is_new_time(looks)], self.times)
            trajectories.append((times, self.solve(row[None], times, solver)[0]))
        return trajectories

    @property
    def front(self) -> Front | None:
        """The front's definition, or None if training is to choose one from the data."""
        return self.named_front

    def front_times(self, front: Front, inputs: np.ndarray, threads: int | None = None) -> np.ndarray:
        """By the solver. Infinite where there is no front by the last time, and NaN where a solve fails."""
        found = np.full(len(inputs), np.nan)

        def solve(rows: slice) -> int:
            try:
                found[rows] = [front.time(*one) for one in self.solve_densely(inputs[rows], self.solvers[0])]
            except SolveError:
                if len(found[rows]) > 1:
                    for row in range(len(inputs))[rows]:
                        solve(slice(row, row + 1))
            return 0

        is_compiled = self.resolve_solver(self.solvers[0]) == "rosenbrock"
        share_out(solve, len(inputs), DENSE_ROWS, (threads or available_cores()) if is_compiled else 1)
        return found

    def is_new_time(self, times: np.ndarray) -> np.ndarray:
        """Whether each lies between the problem's times, and differs from the nearest by more than rounding."""
        nearest = self.times[np.interp(times, self.times, np.arange(len(self.times))).round().astype(int)]
        return (times > self.times[0]) & (times < self.times[-1]) & (np.abs(times - nearest) > 1e-9 * np.abs(times))

    def differences(self, found: np.ndarray, truth: np.ndarray, floors: np.ndarray | float = 0.0) -> np.ndarray:
        """Of two solutions (T, n_x), relative to each state's size. That size is at least the state's floor."""
        size = np.abs(truth) + 1e-3 * np.maximum(np.abs(truth), np.abs(found)).max(axis=0) + floors + 1e-300
        return np.nan_to_num(np.abs(found - truth) / size, nan=np.inf)

    def disagreement(self, found: np.ndarray, truth: np.ndarray, floors: np.ndarray | float = 0.0) -> float:
        """The mean over the times of the largest difference."""
        return float(self.differences(found, truth, floors).max(axis=1).mean())

    def roughness(self, states: np.ndarray) -> np.ndarray:
        """For each of some trajectories, a number that is larger the more its solve is in doubt."""
        return np.zeros(len(states))

    def fingerprint(self) -> str:
        header = [self.times, self.input_names, self.state_names, self.units, self.bounds, self.grid]
        if self.choices or self._logs:
            header += [self.choices, self.logarithmic]
        if self.signals:
            header += [self.signals, self.random_signals]
        return fingerprint(header, self.tolerances, self.definition())

    def sample(self, sampling: Draws, split: str) -> np.ndarray:
        if not (self.choices or self._logs):
            return sampling.box(split, *self.corners)
        return self.at_shares(sampling.box(split, np.zeros(len(self.bounds)), np.ones(len(self.bounds))))

    def at_shares(self, shares: np.ndarray) -> np.ndarray:
        """Inputs (N, n_in) at shares from 0 to 1 of their ranges."""
        low, high = self.corners
        return within(
            shares, low, high, self.logarithmic, np.array([name in self.choices for name in self.bounds], bool)
        )

    def parameters(self, inputs: np.ndarray) -> Parameters:
        return Parameters(self.input_names, inputs, self.choices)

    @property
    def constant_names(self) -> list[str]:
        """The names of the inputs that are no signals."""
        return [name for name in self.input_names if name not in self.signals]

    def with_signals(self, constants: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """Rows of all inputs, from those of the constant ones and the signals' present values."""
        rows = np.empty((len(constants), len(self.input_names)))
        is_signal = np.isin(self.input_names, list(self.signals))
        rows[:, ~is_signal], rows[:, is_signal] = constants, signals
        return rows

    def without_signals(self, inputs: np.ndarray) -> np.ndarray:
        return inputs[:, ~np.isin(self.input_names, list(self.signals))]

    @property
    def fixed_inputs(self) -> dict[str, float]:
        """Those that have one number, and that a caller may therefore leave out."""
        return {name: low for name, (low, high) in self.bounds.items() if low == high and name not in self.choices}

    @property
    def ranges(self) -> list[str]:
        """The names of the inputs that take any value between two ends."""
        return [name for name, (low, high) in self.bounds.items() if low < high and name not in self.choices]

    @property
    def start(self) -> float:
        """When the initial state holds."""
        return float(self.times[0])

    @property
    def solved_problem(self) -> "Problem":
        """The one whose equation is solved: itself, unless its states are sums of another's."""
        return self

    @property
    def corners(self) -> np.ndarray:
        """The lowest inputs, and the highest."""
        return np.reshape(list(self.bounds.values()), (-1, 2)).T

    @property
    def logarithmic(self) -> np.ndarray:
        """For each input of the box, whether it is sampled evenly in its logarithm."""
        given = [self._logs.get(name) for name in self.bounds]
        return np.array(
            [wide if log is None else log for log, wide in zip(given, is_wide(*self.corners), strict=True)], bool
        )

    @property
    def centre(self) -> np.ndarray:
        middle = self.corners.mean(axis=0)
        return np.where([name in self.choices for name in self.bounds], np.floor(middle), middle)

    def describe(self, inputs: np.ndarray, names: list[str] | None = None) -> str:
        named = named_values(self.input_names if names is None else names, np.asarray(inputs, float), self.choices)
        values = listing((f"{name}={value!r}" for name, value in named.items()), 24)
        return f"with inputs {values}" if values else "without inputs"


class Summed(Problem):
    """A problem whose states are sums of consecutive states of another, and which shares its solves."""

    def __init__(self, name: str, parent: Problem, first_members: Mapping[str, int], units: Mapping[str, str]) -> None:
        super().__init__(name, parent.bounds, parent.times, units)
        self.parent, self.solvers, self.tolerances = parent, parent.solvers, parent.tolerances
        self.state_names, self.starts = list(first_members), list(first_members.values())
        self.members = np.add.reduceat(np.eye(len(parent.state_names)), self.starts, axis=1)

    @property
    def start(self) -> float:
        return self.parent.start

    @property
    def solved_problem(self) -> Problem:
        return self.parent

    def sum(self, states: np.ndarray) -> np.ndarray:
        return states @ self.members

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        return self.sum(self.parent.solve(inputs, times, solver))

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        states, method = self.parent.solve_again(inputs, times, solver)
        return self.sum(states), method

    def resolve_solver(self, solver: str) -> str:
        return self.parent.resolve_solver(solver)

    def definition(self) -> list[Any]:
        return [self.parent.definition(), self.starts]


def _signal_ranges(signals: Any, inputs: Bounds, random_signals: Any) -> dict[str, tuple[float, float]]:
    example = "such as signals={'current': (-5, 10)}"
    if signals is not None and not (isinstance(signals, Mapping) and len(signals) <= MOST_SIGNALS):
        raise InputError(f"signals must be a dict of up to {MOST_SIGNALS} ranges, {example}.")
    if random_signals is not None and not (signals and callable(random_signals)):
        raise InputError(f"random_signals must be a function of (times, rng), and needs the ranges too, {example}.")
    ranges = {}
    for name, given in (signals or {}).items():
        if name in inputs:
            raise InputError(f"'{name}' is both an input and a signal. Leave it out of the inputs.")
        is_range = isinstance(given, Range) or (isinstance(given, tuple | list | np.ndarray) and len(given) == 2)
        low, high = _limits(name, given) if is_range else (0, 0)
        if low == high:
            raise InputError(f"signal '{name}' has no range. Give (low, high) with low < high, {example}.")
        ranges[str(name)] = low, high
    return ranges


def _limits(name: str, given: Any) -> tuple[float, float]:
    """The lowest and the highest value of an input in an array."""
    if isinstance(given, Choice):
        return 0.0, len(given.values) - 1.0
    if is_of_booleans(given):
        warnings.warn(
            f"input '{name}' is a range of booleans, which is sampled as real numbers from 0 to 1. "
            "Give it as lilan.Choice(False, True).",
            stacklevel=2,
        )
    if isinstance(given, str) or (isinstance(given, list | tuple) and any(isinstance(one, str) for one in given)):
        try:
            np.array(given, float)
        except ValueError:
            raise InputError(f"input '{name}' is {given!r}. Give names as lilan.Choice('slow', 'fast').") from None
    limits = as_vector((given.low, given.high) if isinstance(given, Range) else given, f"the range of input '{name}'")
    if len(limits) not in (1, 2) or limits[0] > limits[-1]:
        raise InputError(
            f"input '{name}' has the range {given}. Give (low, high) with low < high, one fixed number, or a "
            "lilan.Choice."
        )
    return float(limits[0]), float(limits[-1])


def within(
    shares: np.ndarray, low: np.ndarray, high: np.ndarray, logarithmic: np.ndarray, is_choice: np.ndarray | bool = False
) -> np.ndarray:
    """The values at shares (..., n) of some ranges, which run from 0 to 1. A choice's positions have equal parts."""
    ratio = np.divide(high, low, out=np.ones(len(low)), where=logarithmic)
    values = np.where(logarithmic, low * ratio**shares, low + shares * (high - low))
    return np.where(is_choice, np.floor(shares * (high + 1)), values).clip(low, high)


def is_wide(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A range of a decade or more is sampled in the logarithm."""
    return (low > 0) & (high >= 10 * low)


def as_times(values: Any, what: str, units: Mapping[str, str]) -> np.ndarray:
    """Return times as a vector of numbers. Durations are converted into the unit of time, by default the second."""
    return as_vector(durations_as_numbers(values, what, units.get("time")), what)


def as_vector(values: Any, what: str) -> np.ndarray:
    refuse_clock_values(values, what)
    try:
        if np.iscomplexobj(values):
            raise TypeError
        vector = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim != 1 or not np.isfinite(vector).all():
        raise InputError(
            f"{what} must be a flat list of finite real numbers, not {' '.join(repr(values).split())[:80]}."
        )
    return vector

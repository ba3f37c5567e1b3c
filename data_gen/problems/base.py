"""The base class of all problems, which have named inputs in a box, output times and a solver."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.display import Displayed, View
from data_gen.base.durations import durations_as_numbers
from data_gen.base.errors import InputError, SolveError, listing
from data_gen.base.fingerprint import fingerprint
from data_gen.base.fronts import Front
from data_gen.base.processes import available_cores, share_out
from data_gen.problems.inputs import Choice, Parameters, Range, as_vector, input_limits, named_values, signal_ranges
from data_gen.problems.view import described, input_rows

MIN_DENSE_TIMES = 1024  # A dense solution has at least this many times, so that a front between long steps is located.
MAX_DENSE_TIMES = 6000  # A dense solution adds at most this many times to the problem's own, to bound its memory.
Bounds = Mapping[str, tuple[float, float] | float | Range | Choice]
SignalRanges = Mapping[str, tuple[float, float] | Range]
RandomSignals = Callable[[np.ndarray, np.random.Generator], Mapping[str, ArrayLike]]
DENSE_ROWS = 64  # A thread solves this many trajectories densely at once, which trades memory against overhead.


@dataclass(frozen=True)
class Grid:
    """The periodic grid of a PDE. A field holds `points` values and then the first one again."""

    points: int
    domain: tuple[float, float]
    symmetries: tuple[str, ...] = ()
    is_input: bool = False  # whether the inputs end with the initial field


class Draws(Protocol):
    """The source of a problem's random inputs, such as a data set's `Sampling`."""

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


class Problem(Displayed):
    """A family of trajectories, one for each choice of inputs.

    Its `signals` are those of its inputs that change in time. Its functions see their present values among the others.
    """

    solvers: tuple[str, ...]  # The default solver comes first.
    tolerances: dict[str, float]
    state_names: list[str]
    grid: Grid | None = None
    is_fixed = False  # whether `definition` is sure to hold all that decides the solutions
    is_simulator = False
    is_steady = False  # whether its runs have no times, and are held at STEADY_TIMES
    derived_names: Sequence[str] = ()  # the last of `state_names`, which are computed from the states before them
    named_front: Front | None = None  # the front that the user defined, if any
    agreement = 1e-3  # The audit lets two solvers differ by this relative error, as `disagreement` measures it.
    remedy = "Check the equation there."  # the advice that the audit gives if they differ by more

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
            is_single = self.is_simulator and len(self.times) < 2
            remedy = "For a steady simulator, leave them out" if is_single else "Sort them and remove repeats"
            raise InputError(f"times must hold two or more increasing values. {remedy}.")
        if not isinstance(inputs, Mapping):
            raise InputError(f"inputs is a {type(inputs).__name__}. Give a dict such as {{'k': (0.02, 0.06)}}.")
        self.signals, self.random_signals = signal_ranges(signals, inputs, random_signals), random_signals
        inputs = {**inputs, **(signals or {})}
        self.bounds = {str(key): input_limits(key, given) for key, given in inputs.items()}
        self.choices = {str(key): list(given.values) for key, given in inputs.items() if isinstance(given, Choice)}
        self._logs = {str(key): given.log for key, given in inputs.items() if isinstance(given, Range)}
        self.input_names = list(self.bounds)

    def __repr__(self) -> str:
        given, states = listing(self.input_names, 4), listing(self.state_names, 4) or "..."
        return f"<{type(self).__name__} {self.name}: ({given}) -> ({states})>"

    def _view(self) -> View:
        n_field = len(self.state_names) if self.grid and self.grid.is_input else 0
        rows = input_rows(self.bounds, self.units, self.choices, self.signals, n_field)
        outputs: dict[str, tuple[int, ...]] = dict.fromkeys(self.state_names, ())
        outputs = {"u": (len(self.state_names),)} if self.grid else outputs
        remarks = [described(outputs, self.times, self.units, self.is_steady)]
        if self.named_front:
            remarks.append(f"Its front is {self.named_front.describe(self.state_names)}.")
        return View(f"{type(self).__name__} {self.name}", {"Inputs": rows}, remarks)

    @abstractmethod
    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        """Solve for the states (N, T, n_x) of inputs (N, n_in), at increasing times from the problem's start on."""

    @abstractmethod
    def definition(self) -> list[Any]:
        """Return the functions and numbers that decide the solutions, from which the fingerprint is computed."""

    @abstractmethod
    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        """Solve one trajectory more tightly by another method than `solver`, and return it with that method's name."""

    def check_inputs(self, inputs: np.ndarray) -> None:
        """Refuse finite inputs (N, n_in) that have no meaning, and warn of those that seem to be in other units."""

    def refresh(self) -> None:
        """Discard all that was derived from the user's functions, whose constants may have been edited since."""

    def notice_edits(self) -> None:
        """Refresh the problem if one call of its functions reveals an edit. This is cheap enough for every solve."""

    def resolve_solver(self, solver: str) -> str:
        """Return the solver that a choice such as "auto" stands for."""
        return solver

    def step_times(self, inputs: np.ndarray, solver: str) -> np.ndarray:
        """Return the times of the solver's own steps along one trajectory, in any order."""
        return self.times

    def solve_densely(self, inputs: np.ndarray, solver: str, per_step: int = 3) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each row's times and states, at the problem's times and about `per_step` more in each solver step."""
        trajectories = []
        for row in inputs:
            steps = np.union1d(self.step_times(row, solver), self.times)
            steps = steps[(steps >= self.times[0]) & (steps <= self.times[-1])]
            count = int(np.clip(per_step * len(steps), MIN_DENSE_TIMES, MAX_DENSE_TIMES))
            looks = np.interp(np.linspace(0, len(steps) - 1, count), np.arange(len(steps)), steps)
            times = np.union1d(looks[self.is_new_time(looks)], self.times)
            trajectories.append((times, self.solve(row[None], times, solver)[0]))
        return trajectories

    @property
    def front(self) -> Front | None:
        """The front's definition, or None if training is to choose one from the data."""
        return self.named_front

    def front_times(self, front: Front, inputs: np.ndarray, threads: int | None = None) -> np.ndarray:
        """Solve for each row's front time. It is infinite if there is no front in time, and NaN if the solve fails."""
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
        """Return which times lie between the problem's times, and differ from the nearest by more than rounding."""
        nearest = self.times[np.interp(times, self.times, np.arange(len(self.times))).round().astype(int)]
        return (times > self.times[0]) & (times < self.times[-1]) & (np.abs(times - nearest) > 1e-9 * np.abs(times))

    def differences(self, found: np.ndarray, truth: np.ndarray, floors: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the differences of two solutions (T, n_x), relative to each state's size or at least its floor."""
        size = np.abs(truth) + 1e-3 * np.maximum(np.abs(truth), np.abs(found)).max(axis=0) + floors + 1e-300
        return np.nan_to_num(np.abs(found - truth) / size, nan=np.inf)

    def disagreement(self, found: np.ndarray, truth: np.ndarray, floors: np.ndarray | float = 0.0) -> float:
        """Return the largest relative difference among the states of two solutions, averaged over the times."""
        return float(self.differences(found, truth, floors).max(axis=1).mean())

    def roughness(self, states: np.ndarray) -> np.ndarray:
        """Return a score for each trajectory, which is larger the more likely its solution is under-resolved."""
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
        return self.at_fractions(sampling.box(split, np.zeros(len(self.bounds)), np.ones(len(self.bounds))))

    def at_fractions(self, fractions: np.ndarray) -> np.ndarray:
        """Return the inputs (N, n_in) that lie at the given fractions, from 0 to 1, of their ranges."""
        is_choice = np.array([name in self.choices for name in self.bounds], bool)
        low, high = self.corners
        return within(fractions, low, high, self.logarithmic, is_choice)

    def parameters(self, inputs: np.ndarray) -> Parameters:
        return Parameters(self.input_names, inputs, self.choices)

    @property
    def constant_names(self) -> list[str]:
        """The names of the inputs that are not signals."""
        return [name for name in self.input_names if name not in self.signals]

    def with_signals(self, constants: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """Merge the constant inputs and the signals' present values into rows of all inputs."""
        rows = np.empty((len(constants), len(self.input_names)))
        is_signal = np.isin(self.input_names, list(self.signals))
        rows[:, ~is_signal], rows[:, is_signal] = constants, signals
        return rows

    def without_signals(self, inputs: np.ndarray) -> np.ndarray:
        return inputs[:, ~np.isin(self.input_names, list(self.signals))]

    @property
    def fixed_inputs(self) -> dict[str, float]:
        """The inputs that have only one value, and that a caller may therefore leave out."""
        return {name: low for name, (low, high) in self.bounds.items() if low == high and name not in self.choices}

    @property
    def ranges(self) -> list[str]:
        """The names of the inputs that take any value between two ends."""
        return [name for name, (low, high) in self.bounds.items() if low < high and name not in self.choices]

    @property
    def start(self) -> float:
        """The time at which the initial state holds."""
        return float(self.times[0])

    @property
    def solved_problem(self) -> "Problem":
        """The problem whose equation is solved, which is this one unless its states are computed from another's."""
        return self

    def from_solved(
        self, inputs: np.ndarray, times: np.ndarray, states: np.ndarray, signals: np.ndarray | None = None
    ) -> np.ndarray:
        """Convert the states (N, T, ...) of `solved_problem`, at times (T,) or (N, T), to those of this problem."""
        return states

    @property
    def corners(self) -> np.ndarray:
        """The lowest and the highest value of each input, as an array (2, n_in)."""
        return np.reshape(list(self.bounds.values()), (-1, 2)).T

    @property
    def logarithmic(self) -> np.ndarray:
        """The mask of the box's inputs that are sampled uniformly in their logarithm."""
        pairs = zip(map(self._logs.get, self.bounds), is_wide(*self.corners), strict=True)
        return np.array([wide if log is None else log for log, wide in pairs], bool)

    @property
    def centre(self) -> np.ndarray:
        middle = self.corners.mean(axis=0)
        return np.where([name in self.choices for name in self.bounds], np.floor(middle), middle)

    def describe(self, inputs: np.ndarray, names: list[str] | None = None) -> str:
        named = named_values(self.input_names if names is None else names, np.asarray(inputs, float), self.choices)
        values = listing((f"{name}={value!r}" for name, value in named.items()), 24)
        return f"with inputs {values}" if values else "without inputs"


class Observed(Problem):
    """A problem whose states are computed from those of its `parent`, and which shares the parent's solves."""

    parent: Problem

    @property
    def start(self) -> float:
        return self.parent.start

    @property
    def solved_problem(self) -> Problem:
        return self.parent

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        return self.from_solved(inputs, times, self.parent.solve(inputs, times, solver))

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        states, method = self.parent.solve_again(inputs, times, solver)
        return self.from_solved(inputs[None], times, states[None])[0], method

    def resolve_solver(self, solver: str) -> str:
        return self.parent.resolve_solver(solver)


class Summed(Observed):
    """A problem whose states are sums of consecutive states of another."""

    def __init__(self, name: str, parent: Problem, first_members: Mapping[str, int], units: Mapping[str, str]) -> None:
        super().__init__(name, parent.bounds, parent.times, units)
        self.parent, self.solvers, self.tolerances = parent, parent.solvers, parent.tolerances
        self.state_names, self.starts = list(first_members), list(first_members.values())
        self.members = np.add.reduceat(np.eye(len(parent.state_names)), self.starts, axis=1)

    def from_solved(
        self, inputs: np.ndarray, times: np.ndarray, states: np.ndarray, signals: np.ndarray | None = None
    ) -> np.ndarray:
        return states @ self.members

    def definition(self) -> list[Any]:
        return [self.parent.definition(), self.starts]


def within(
    unit: np.ndarray, low: np.ndarray, high: np.ndarray, logarithmic: np.ndarray, is_choice: np.ndarray | bool = False
) -> np.ndarray:
    """Map points (..., n) of the unit cube onto some ranges. Each option of a choice gets an equal part of [0, 1]."""
    ratio = np.divide(high, low, out=np.ones(len(low)), where=logarithmic)
    values = np.where(logarithmic, low * ratio**unit, low + unit * (high - low))
    return np.where(is_choice, np.floor(unit * (high + 1)), values).clip(low, high)


def is_wide(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return which ranges span a decade or more, and are therefore sampled in the logarithm by default."""
    return (low > 0) & (high >= 10 * low)


def as_times(values: Any, what: str, units: Mapping[str, str]) -> np.ndarray:
    """Return times as a vector of numbers. Durations are converted into the unit of time, by default the second."""
    return as_vector(durations_as_numbers(values, what, units.get("time")), what)

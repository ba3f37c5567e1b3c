"""A problem whose trajectories come from any function of the user's."""

import copy
import dis
import itertools
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.coordinates import checked_coordinates
from data_gen.base.durations import durations_as_numbers
from data_gen.base.errors import InputError, SolveError
from data_gen.base.fingerprint import fingerprint
from data_gen.base.processes import available_cores
from data_gen.base.shapes import STEADY_TIMES, Shapes, state_names_of
from data_gen.problems.base import Bounds, Problem, RandomSignals, SignalRanges
from data_gen.problems.inputs import is_of_booleans, named_values, warn_of_whole_numbers
from data_gen.simulators.calls import Call, Outcome
from data_gen.simulators.program import Program
from data_gen.simulators.results import BadResult
from data_gen.simulators.running import run_all
from data_gen.simulators.snapshot import program_of
from data_gen.simulators.steady import check_takes_no_times

MAX_SEED = 2**31 - 1  # Seeds run from 1 to this, since many programs take a signed 32-bit integer and refuse zero.


class Simulator(Problem):
    """A problem whose trajectories come from your own function, which may call any library or program.

    Each run is made in a worker process. One that raises, returns nonsense, crashes or hangs is logged and skipped.

    Parameters
    ----------
    simulate : callable
        `simulate(p, times)`, where `p` is a dict of one run's inputs by name. It returns the states as an array
        (T, n_x), or as a dict by name of arrays (T, ...), or a pair of its own times and one of those. A run ends
        early by trailing NaN, or by own times that stop short. A plain number in the dict is a per-run number, which
        `Surrogate.scalars` predicts. Without `times` it is `simulate(p)`, and returns a number, an array or a dict.
    inputs : dict
        For each name a pair (low, high), a `lilan.Range`, a `lilan.Choice` or one fixed number.
    times : array (T,), optional
        The increasing output times. Every run starts at the first. Leave them out for a steady simulator.
    state_names : list of str, optional
        The names of an array's columns, or the keys of a dict that are kept.
    units : dict, optional
        The unit of each input or output by its name, and that of "time".
    name : str, optional
        The name that is used in files and messages.
    timeout : float, optional
        The seconds after which a run is ended, with every process that it has started. By default there is no limit.
    version : str or int, optional
        Runs are stored, and made anew once the function's code is edited or a repeated run gives another result.
        Change this to have them made anew in any case, as after an edit to a program that affects only some inputs.
    signals : dict, optional
        For each condition that changes in time, its range (low, high). The function is then called as
        `simulate(p, times, signals)`, with a dict of arrays (T,) whose value at index k holds from times[k] to
        times[k + 1]. Runs then get times of their own, which are evenly spaced if `times` is.
    random_signals : callable, optional
        `random_signals(times, rng)` returns such a dict for one training run, in place of lilan's own draws.
    coordinates : dict, optional
        For a field by its name, the positions of its values as an array (n_values, 1 to 3). A network of the position
        is then tried beside PCA, and the report draws the field on those nodes. Stored runs are still reused.
    stochastic : bool, optional
        Whether each run is one realisation of a random process. If so, `p["seed"]` is a reproducible integer from 1 to
        2**31 - 1 that differs from run to run, and the surrogate learns the mean.
    """

    solvers = ("simulator",)
    is_simulator = True

    def __init__(
        self,
        simulate: Callable[..., Any],
        inputs: Bounds,
        times: ArrayLike | None = None,
        state_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        name: str = "simulator",
        timeout: float | None = None,
        version: str | int | None = None,
        signals: SignalRanges | None = None,
        random_signals: RandomSignals | None = None,
        coordinates: Mapping[str, ArrayLike] | None = None,
        stochastic: bool = False,
    ) -> None:
        for key, limits in inputs.items() if isinstance(inputs, Mapping) else ():
            if is_of_booleans(limits):
                raise InputError(f"input '{key}' is a range of booleans. Give it as lilan.Choice(False, True).")
        self.is_steady = times is None
        if self.is_steady and signals:
            raise InputError("signals change in time, and this Simulator has no times. Give it times.")
        super().__init__(name, inputs, STEADY_TIMES if times is None else times, units, signals, random_signals)
        if not callable(simulate):
            raise InputError(f"simulate is a {type(simulate).__name__}. Give a function of (p, times).")
        if self.is_steady:
            check_takes_no_times(simulate)
        timeout = durations_as_numbers(timeout, "timeout")
        if timeout is not None and not (isinstance(timeout, Real) and float(timeout) > 0):
            raise InputError(f"timeout={timeout!r} is impossible. Give a positive number of seconds, or None.")
        self.given_names = None if state_names is None else [str(one) for one in state_names]
        if isinstance(state_names, str) or len(set(self.given_names or ())) != len(self.given_names or ()):
            raise InputError(f"state_names is {state_names!r}. Give a list of different names.")
        if not isinstance(stochastic, bool | np.bool_):
            raise InputError(f"stochastic={stochastic!r} is impossible. Give True or False.")
        if stochastic and "seed" in self.input_names:
            raise InputError('with stochastic=True, lilan sets p["seed"]. Remove the input "seed", or rename it.')
        self.stochastic = self.is_noisy = bool(stochastic)  # Training may also find an undeclared one to be noisy.
        self.coordinates = checked_coordinates(coordinates, bool(self.signals))
        self.simulate, self.timeout, self.version = simulate, timeout, version
        self.tolerances, self.state_names = {}, list(self.given_names or ())
        self.shapes: Shapes = {}  # Only a run can tell these.
        self.executor: Executor | None = None
        self.source: Any = None  # This is the SimulatorSource through whose store `outcomes` goes, if there is one.
        for key in _cast_to_integers(simulate) & set(self.ranges):
            warn_of_whole_numbers(key, *self.bounds[key])

    def giving(self, shapes: Shapes) -> Self:
        """Return a copy that expects these outputs, such as those of a trained surrogate."""
        other = copy.copy(self)
        other.shapes, other.state_names = shapes, state_names_of(shapes)
        return other

    def on(self, executor: Executor | None) -> Self:
        """Return a copy whose runs are made on `executor`, or on this machine if that is None."""
        other = copy.copy(self)
        other.executor = executor
        return other

    def through(self, source: Any) -> Self:
        """Return a copy whose later runs are looked up in the store of a SimulatorSource, and added to it."""
        other = copy.copy(self)
        other.source = source
        return other

    def definition(self) -> list[Any]:
        marks = ["stochastic"] * self.stochastic + ["steady"] * self.is_steady
        return [self.simulate, self.given_names, self.version, *marks]

    def fingerprint(self) -> str:
        """Hash what decides the runs. Changing the units, the coordinates or the time-out repeats no run."""
        of_signals = [self.signals, self.random_signals] if self.signals else []
        return fingerprint(self.times, self.bounds, self.choices, self.logarithmic, self.definition(), *of_signals)

    def call(self, inputs: np.ndarray, times: np.ndarray, signals: np.ndarray | None = None) -> Call:
        """Return the arguments of one run, from its constant inputs and any signals (T, n_signals)."""
        by_name = None if signals is None else dict(zip(self.signals, signals.T, strict=True))
        return self.replicated(Call(self.values_of(inputs), times, self.given_names, by_name, self.is_steady), 0)

    def replicated(self, call: Call, replicate: int) -> Call:
        """Return the call for one realisation at its inputs. A stochastic simulator's seed is a hash of both."""
        call = replace(call, replicate=replicate)
        return replace(call, seed=1 + int(call.point, 16) % MAX_SEED, is_random=True) if self.stochastic else call

    def values_of(self, inputs: np.ndarray) -> dict[str, Any]:
        """Return a row of constant inputs by name, with each choice as its value."""
        return named_values(self.constant_names, np.asarray(inputs, float), self.choices)

    def row_of(self, values: Mapping[str, Any]) -> np.ndarray:
        """Return constant inputs by name as a row, with each choice as its position."""
        options = self.choices
        return np.array([options[key].index(one) if key in options else one for key, one in values.items()], float)

    def calls_at(self, inputs: np.ndarray, times: np.ndarray, signals: np.ndarray | None = None) -> dict[int, Call]:
        """Return the call for each row of inputs that gives its states at the times (T,) or (N, T).

        Without `signals` (N, T, n_signals), the times may be in any order, and the function gets the problem's own
        times too, since its steps may depend on them.
        """
        calls = {}
        for row, own in enumerate(np.broadcast_to(times, (len(inputs), times.shape[-1]))):
            if signals is None:
                calls[row] = self.call(inputs[row], np.union1d(self.times, own))
            else:
                lasts = np.append(np.diff(own) > 0, True)  # A value that holds for no time has no effect.
                calls[row] = self.call(inputs[row], own[lasts], signals[row, lasts])
        return calls

    def program(self, reuse_workers: bool = True) -> Program:
        """Capture the function as the caller holds it now, for the workers."""
        return program_of(self.simulate, self.executor is not None, reuse_workers)

    def outcomes(
        self, calls: Mapping[int, Call], cores: int, program: Program | None = None
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Make each call, and yield its key and outcome as it finishes. A job passes the `program` it began with."""
        if self.source:
            return self.source.outcomes(calls, cores, self.executor)
        return run_all(program or self.program(), calls, self.timeout, cores, self.executor)

    def describe(self, inputs: np.ndarray, names: list[str] | None = None) -> str:
        return super().describe(inputs, self.constant_names)

    def solve_into(
        self, states: np.ndarray, inputs: np.ndarray, times: np.ndarray, cores: int, signals: np.ndarray | None = None
    ) -> dict[int, str]:
        """Fill `states` at times (T,) or (N, T), and return the rows that failed, with their reasons."""
        wanted, calls = np.broadcast_to(times, states.shape[:2]), self.calls_at(inputs, times, signals)
        failures = {}
        with closing(self.outcomes(calls, cores)) as outcomes:
            for row, outcome in outcomes:
                reason = outcome.failure.reason if outcome.failure else ""
                try:
                    states[row] = outcome.result.arranged(self.shapes).at(wanted[row]) if outcome.result else np.nan
                except BadResult as fault:
                    raise InputError(f"{self.name} does not fit the surrogate: {fault}. Check the problem.") from None
                if reason:
                    failures[row] = f"the run of {self.name} {self.describe(inputs[row])} failed: {reason}."
        return failures

    def solve(self, inputs: np.ndarray, times: np.ndarray, solver: str | None = None) -> np.ndarray:
        states = np.empty((len(inputs), times.shape[-1], len(self.state_names)))
        for reason in self.solve_into(states, inputs, times, available_cores()).values():
            raise SolveError(reason)
        return states

    def solve_again(self, inputs: np.ndarray, times: np.ndarray, solver: str) -> tuple[np.ndarray, str]:
        raise InputError(f"{self.name} is a simulator, which has no second method to check it with.")


def _cast_to_integers(function: Callable[..., Any]) -> set[str]:
    """Find the names in `int(p["name"])` and `round(p["name"])` by reading the code, since a run may be costly."""
    if not hasattr(function, "__code__"):
        return set()
    steps = [step for step in dis.get_instructions(function) if step.opname not in ("PRECALL", "PUSH_NULL")]
    names = set()
    for cast, _, key, lookup, call in zip(*(itertools.islice(steps, skip, None) for skip in range(5)), strict=False):
        is_cast = cast.opname == "LOAD_GLOBAL" and cast.argval in ("int", "round") and call.opname == "CALL"
        if is_cast and key.opname == "LOAD_CONST" and lookup.opname == "BINARY_SUBSCR":
            names.add(key.argval)
    return names

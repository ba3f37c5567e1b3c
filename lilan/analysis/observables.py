"""The observables of an analysis: for each row, a formula of the model's outputs at one time and one set of inputs.

A *reading* is one state at one row's time, or the time of its front. The rows of one experiment share a trajectory.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lilan.analysis.formulas import Formula
from lilan.analysis.forward import FRONT_TIME, ForwardModel
from lilan.analysis.histories import BLOCK_VALUES

FRONT = -1  # This stands in place of a state's index where a reading is the time of the front.
Values = Mapping[str, np.ndarray]  # These are the unknowns' values by name, each (point,).


@dataclass(frozen=True)
class _Batch:
    """Experiments with about equally many times, and where in their trajectories some readings lie."""

    inputs: np.ndarray  # (experiment, input)
    times: np.ndarray  # (experiment, time), each padded with its last
    readings: np.ndarray
    places: tuple[np.ndarray, np.ndarray, np.ndarray]  # each reading's experiment, time and state


class Observables:
    """The formulas of a table's rows, and the fewest trajectories from which a forward model can evaluate them.

    Every argument but `model` has an entry for each row. Unknown `inputs` are filled in later, and a row that reads no
    time series has NaN in `times`.
    """

    def __init__(
        self,
        model: ForwardModel,
        formulas: Sequence[Formula],
        times: np.ndarray,
        inputs: np.ndarray,
        constants: Mapping[str, np.ndarray],
    ) -> None:
        self.model, self.formulas, self.times, self.inputs, self.constants = model, formulas, times, inputs, constants
        self.groups = rows_by_formula(formulas)
        self._inputs_by_symbol = {model.symbol(name): name for name in model.input_names}
        numbers = {name: index for index, name in enumerate(model.state_names)} | {FRONT_TIME: FRONT}
        self.slots: dict[tuple[Formula, str], slice] = {}  # where a formula's state lies among the readings
        rows: list[int] = []
        states: list[int] = []
        for formula, own in self.groups.items():
            for name in filter(numbers.__contains__, formula.names):
                self.slots[formula, name] = slice(len(rows), len(rows) + len(own))
                rows += own.tolist()
                states += [numbers[name]] * len(own)
        self.rows, self.states = np.array(rows, int), np.array(states, int)  # each reading's row and state
        is_timeless = np.isin(model.state_names, list(model.timeless_names))[self.states] & (self.states != FRONT)
        self.reading_times = np.where(is_timeless, model.times[0], times[self.rows])
        self.front_rows = self.rows[self.states == FRONT]
        self.has_fronts = len(self.front_rows) > 0

    def at_times(self, rows: np.ndarray, times: np.ndarray) -> "Observables":
        constants = {name: values[rows] for name, values in self.constants.items()}
        return Observables(self.model, [self.formulas[row] for row in rows], times, self.inputs[rows], constants)

    def read(self, model: ForwardModel, unknowns: Values) -> np.ndarray:
        """Return the readings (point, reading). A front that never comes is inf; an ended run keeps its last states."""
        count = len(next(iter(unknowns.values())))
        readings, is_front = np.empty((count, len(self.rows))), self.states == FRONT
        if self.has_fronts:
            fronts = model.front_times(self.filled(self.inputs[self.front_rows], unknowns))
            readings[:, is_front] = fronts.reshape(count, -1)
        for batch in self._batches:
            size = max(1, BLOCK_VALUES // (batch.times.size * len(model.state_names)))
            for block in (slice(first, first + size) for first in range(0, count, size)):
                inputs = self.filled(batch.inputs, {name: values[block] for name, values in unknowns.items()})
                n_points = len(inputs) // len(batch.inputs)
                times = batch.times[0] if len(batch.times) == 1 else np.tile(batch.times, (n_points, 1))
                if model.ends_early:
                    times = np.minimum(times, model.end_times(inputs)[:, None])
                states = model.states(inputs, times).reshape(n_points, *batch.times.shape, -1)
                readings[block, batch.readings] = states[:, *batch.places]
        return readings

    def values(self, readings: np.ndarray, unknowns: Values) -> np.ndarray:
        """Return the formulas' values (point, row). A front that does not come in time counts as one at the end."""
        readings, values = self.capped(readings), np.empty((len(readings), len(self.formulas)))
        for formula, rows in self.groups.items():
            named = {}
            for name in formula.names:
                slot = self.slots.get((formula, name))
                named[name] = readings[:, slot] if slot else self.given(name, rows, unknowns)
            values[:, rows] = formula(named)
        return values

    def capped(self, readings: np.ndarray) -> np.ndarray:
        if not self.has_fronts:
            return readings
        return np.where(self.states == FRONT, np.minimum(readings, np.ptp(self.model.times)), readings)

    def given(self, symbol: str, rows: np.ndarray, unknowns: Values) -> np.ndarray:
        """Return the values of a formula's name that is no reading, in a shape that broadcasts to (point, row)."""
        name = self._inputs_by_symbol.get(symbol, symbol)
        if name in unknowns:
            return unknowns[name][:, None]
        if symbol in self._inputs_by_symbol:
            return self.inputs[rows, self.model.input_names.index(name)]
        if self.model.histories and symbol in self.model.signal_names and symbol not in self.constants:
            return self._signals[rows, self.model.signal_names.index(symbol)]
        return self.times[rows] if symbol == "time" else self.constants[symbol][rows]

    def filled(self, inputs: np.ndarray, unknowns: Values) -> np.ndarray:
        """Return these rows of inputs with the first point's unknowns, then with the second's, and so on."""
        count = len(next(iter(unknowns.values())))
        whole = np.repeat(inputs[None], count, axis=0)
        for column, name in enumerate(self.model.input_names):
            if name in unknowns:
                whole[:, :, column] = unknowns[name][:, None]
        return whole.reshape(-1, inputs.shape[1])

    @cached_property
    def experiments(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct rows of known inputs that the readings need, and the position of each reading's among them."""
        conditions, experiments = np.unique(self.inputs[self.rows], axis=0, return_inverse=True)
        return conditions, experiments.ravel()

    @cached_property
    def _signals(self) -> np.ndarray:
        assert self.model.histories is not None
        return self.model.histories.signals_at(self.inputs, self.times)

    @cached_property
    def _batches(self) -> list[_Batch]:
        readings = np.flatnonzero(self.states != FRONT)
        conditions, experiments = np.unique(self.inputs[self.rows[readings]], axis=0, return_inverse=True)
        by_size = defaultdict(list)
        for experiment, inputs in enumerate(conditions):
            own = readings[experiments.ravel() == experiment]
            times, places = np.unique(self.reading_times[own], return_inverse=True)
            by_size[len(times).bit_length()].append((inputs, times, own, places))
        batches = []
        for members in by_size.values():
            all_inputs, all_times, owned, all_places = zip(*members, strict=True)
            longest, own = max(map(len, all_times)), np.concatenate(owned)
            padded = np.array([np.pad(times, (0, longest - len(times)), "edge") for times in all_times])
            owners = np.repeat(np.arange(len(members)), list(map(len, owned)))
            batches.append(
                _Batch(np.array(all_inputs), padded, own, (owners, np.concatenate(all_places), self.states[own]))
            )
        return batches


def rows_by_formula(formulas: Sequence[Formula]) -> dict[Formula, np.ndarray]:
    groups = defaultdict(list)
    for row, formula in enumerate(formulas):
        groups[formula].append(row)
    return {formula: np.array(rows) for formula, rows in groups.items()}


def symbols_of(model: ForwardModel) -> list[str]:
    """List the names that any formula of this model may use."""
    others = model.signal_names or [FRONT_TIME]  # Under signals, no input decides when a front comes.
    return [*model.state_names, *others, *map(model.symbol, model.input_names), *model.timed_names & {"time"}]

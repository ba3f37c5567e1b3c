"""The collection of trajectories that every importer produces, and the options and array handles that they share."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.names import find_column, folded
from data_gen.base.shapes import Shapes
from data_gen.importers.headers import stated_unit
from data_gen.importers.table import Dialect
from data_gen.sets.hdf5 import check_size

MAX_IMPORT_VALUES = 250_000_000  # An import is held in memory as float64, where this many values take 2 GB.
DEFAULT_SPLIT = (0.1, 0.1)  # These customary fractions of the trajectories are held out for validation and testing.
MAX_TRAJECTORIES = 10_000_000  # An array may hold this many trajectories. Each needs memory beyond that of its values.


@dataclass(frozen=True)
class Options:
    """The options of an import, which `lilan import --help` explains."""

    states: str | None = None
    times: str | None = None
    inputs: str | None = None
    time_axis: int | None = None
    trajectory_axis: int | None = None
    time_column: str | None = None
    trajectory_column: str | None = None
    input_columns: Sequence[str] = ()
    output_columns: Sequence[str] = ()
    signals: Sequence[str] = ()
    columns: Sequence[str] = ()
    names: Sequence[str] = ()
    input_names: Sequence[str] = ()
    initial_inputs: bool = False
    record: bool | None = None  # whether the trajectories are measured records, if the user has said so
    transpose: bool = False
    name_column: str | None = None
    name_pattern: str | None = None
    match: str | None = None
    file: str | None = None
    one_per_file: bool = False
    stack: Literal["states", "times"] | None = None
    sort_times: bool = False
    repeated_times: Literal["first", "last"] | None = None
    dialect: Dialect = field(default_factory=Dialect)
    split: tuple[float, float] | None = None  # the fractions of the trajectories for validation and for testing
    seed: int = 0


@dataclass(frozen=True)
class Stored:
    """The description of an array in a file, and the function that reads it."""

    source: str
    shape: tuple[int, ...]
    numeric: bool
    reader: Callable[[], np.ndarray]
    dimensions: tuple[str, ...] | None = None  # the names of its axes, where the file has them
    unit: str | None = None

    def read(self) -> np.ndarray:
        """Return the values as float64, and refuse an array that is too large or does not hold real numbers."""
        if not self.numeric:
            raise InputError(
                f"{self.source} is not an array of real numbers; objects would need a pickle, which is never loaded. "
                "Save plain numbers, or a text table for each trajectory if their lengths differ."
            )
        check_size(self.shape, self.source, MAX_IMPORT_VALUES)
        values = self.reader()
        if values.dtype.kind not in "fiu":
            raise InputError(f"{self.source} holds {values.dtype}. Save real numbers.")
        return np.asarray(values, float)


@dataclass
class Collection:
    """Trajectories with the same columns, stored end to end, with any times and inputs that were given separately."""

    values: np.ndarray  # (row, column)
    lengths: np.ndarray  # the number of rows in each trajectory
    source: Callable[[int], str]  # the file or array of a trajectory
    keys: Sequence[str] | None = None  # what the trajectories are called: their files' paths, or their labels
    lines: np.ndarray | None = None  # the line of each row in its text file
    names: list[str] | None = None
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)  # each column's first bad row and its fault
    labels: list[int] = field(default_factory=list)  # the columns of labels or other text, which are not states
    texts: dict[int, np.ndarray] = field(default_factory=dict)  # the cells of those columns
    times: np.ndarray | list[np.ndarray] | None = None  # (T,), (N, T) padded with NaN, or each trajectory's own
    inputs: np.ndarray | None = None
    input_names: list[str] | None = None
    units: dict[str, str] = field(default_factory=dict)
    splits: dict[str, np.ndarray] | None = None  # the trajectories in each split, if the source has its own
    shapes: Shapes = field(default_factory=dict)  # the shapes of the fields among the columns, where they are known
    planned_times: np.ndarray | None = None  # the full time grid, if some trajectories end early
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # guesses that the user should check

    @classmethod
    def of_array(cls, states: np.ndarray, source: str) -> "Collection":
        """Build a collection from an array (trajectory, time, column)."""
        count, length, width = states.shape
        if min(states.shape) == 0:
            raise InputError(f"{source} is empty: its shape is {states.shape}. Check the source.")
        return cls(states.reshape(-1, width), np.full(count, length), lambda index: source)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def name_of(self, index: int) -> str:
        return f"trajectory {index}" if self.keys is None else f"trajectory '{self.keys[index]}'"

    def first_fault(self, columns: Iterable[int | None]) -> tuple[int, str] | None:
        """Return the first row in which one of these columns holds no number, and what is wrong with that cell."""
        return min((self.faults[column] for column in columns if column in self.faults), default=None)

    def complaint(self, row: int, fault: str, remedy: str) -> InputError:
        """Build the error for a fault in a row, which names the file, the line and the trajectory."""
        index = int(np.searchsorted(np.cumsum(self.lengths), row, side="right"))
        source = self.source(index)
        place = f", time index {row - self.starts[index]}" if self.lines is None else f" line {self.lines[row]}"
        whose = "" if self.keys is not None and self.keys[index] == source else f" ({self.name_of(index)})"
        return InputError(f"{source}{place}{fault}{whose}. {remedy}")

    def take(self, rows: np.ndarray, lengths: np.ndarray) -> None:
        """Keep these rows, in this order."""
        places = np.full(len(self.values), -1)
        places[rows] = np.arange(len(rows))
        self.faults = {key: (int(places[row]), text) for key, (row, text) in self.faults.items() if places[row] >= 0}
        self.values, self.lengths = self.values[rows], lengths
        self.lines = None if self.lines is None else self.lines[rows]
        self.texts = {column: cells[rows] for column, cells in self.texts.items()}


def joined(parts: Sequence[Collection]) -> Collection:
    """Concatenate the trajectories of several sources that have the same columns."""
    first, ends = parts[0], np.cumsum([len(part) for part in parts])
    if len(parts) == 1:
        return first
    faults: dict[int, tuple[int, str]] = {}
    rows = 0
    for part in parts:
        if _layout(part) != _layout(first) or part.splits:
            raise InputError(
                f"{part.source(0)} and {first.source(0)} differ in their columns, times or inputs, "
                "or have splits of their own. Import them apart."
            )
        for name in first.units.keys() & part.units.keys():
            if part.units[name] != first.units[name]:
                raise InputError(
                    f"{part.source(0)} gives {name} in {part.units[name]}, but {first.source(0)} gives it in "
                    f"{first.units[name]}. Convert the files to the same units."
                )
        faults = {column: (rows + row, text) for column, (row, text) in part.faults.items()} | faults
        rows += len(part.values)
    check_size((rows, first.values.shape[1]), first.source(0), MAX_IMPORT_VALUES)

    def source(index: int) -> str:
        which = int(np.searchsorted(ends, index, side="right"))
        return parts[which].source(int(index - ends[which]) + len(parts[which]))

    def each(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return None if any(array is None for array in arrays) else np.concatenate(arrays)

    shared = set.intersection(*(set(part.texts) for part in parts))
    return replace(
        first,
        **{name: each(name) for name in ("values", "lengths", "lines", "inputs")},
        source=source,
        keys=None if any(part.keys is None for part in parts) else [key for part in parts for key in part.keys or ()],
        faults=faults,
        texts={column: np.concatenate([part.texts[column] for part in parts]) for column in shared},
        times=_joined_times(parts),
        notes=[note for part in parts[:3] for note in part.notes],
    )


def _layout(part: Collection) -> tuple[Any, ...]:
    """Return the properties that sources must share to be joined."""
    inputs = None if part.inputs is None else part.inputs.shape[1:]
    return part.names, part.values.shape[1], inputs, part.times is None


def _joined_times(parts: Sequence[Collection]) -> np.ndarray | list[np.ndarray] | None:
    times = [np.asarray(part.times) for part in parts if part.times is not None]
    if not times or all(one.ndim == 1 and np.array_equal(one, times[0]) for one in times):
        return parts[0].times
    return [
        row for one, part in zip(times, parts, strict=True) for row in np.broadcast_to(one, (len(part), one.shape[-1]))
    ]


def natural_order(name: object) -> list[str | float]:
    """Return a sort key that puts run_2 before run_10, and 0.25 before 0.5."""
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(name))
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def pick_columns(names: Sequence[str], wanted: Sequence[str], source: object, option: str) -> list[int]:
    """Find columns, each given singly or in an inclusive range: 2-5 or 2- by position, or FIRST:LAST by name."""
    columns: list[int] = []
    for text in wanted:
        ends = re.fullmatch(r"([0-9]+)-([0-9]*)", text) or re.fullmatch(r"([^:]+):([^:]*)", text)
        if ends is None or folded(text) in map(folded, names):
            columns.append(pick_column(names, text, source, option))
            continue
        first, last = (pick_column(names, end, source, option) if end else len(names) - 1 for end in ends.groups())
        if first > last:
            raise InputError(f"{option} {text} runs backwards in {source}. Name its first column first.")
        columns += range(first, last + 1)
    return columns


def pick_column(names: Sequence[str], wanted: str, source: object, option: str) -> int:
    """Find a column by its name, with or without its unit, or by its position counted from 0."""
    if wanted not in names and wanted.isascii() and wanted.isdigit():
        if int(wanted) >= len(names):
            raise InputError(f"{option} {wanted}: {source} has only the columns 0 to {len(names) - 1}.")
        return int(wanted)
    if folded(wanted) not in map(folded, names):
        bare = [stated_unit(name)[0] for name in names]
        names = bare if folded(wanted) in map(folded, bare) else names
    return find_column(names, wanted, source, f"Give {option} one of those, or a position counted from 0.")

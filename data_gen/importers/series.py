"""What every importer produces, and the options that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from data_gen.errors import InputError
from data_gen.importers.table import Dialect
from data_gen.names import find_column

MAX_IMPORT_VALUES = 250_000_000  # an import is held in memory, as float64


@dataclass(frozen=True)
class Options:
    """`lilan import --help` explains these."""

    states: str | None = None
    times: str | None = None
    inputs: str | None = None
    time_axis: int | None = None
    trajectory_axis: int | None = None
    time_column: str | None = None
    trajectory_column: str | None = None
    input_columns: Sequence[str] = ()
    columns: Sequence[str] = ()
    names: Sequence[str] = ()
    input_names: Sequence[str] = ()
    initial_inputs: bool = False
    transpose: bool = False
    dialect: Dialect = field(default_factory=Dialect)
    split: tuple[float, float] = (0.1, 0.1)  # val and test
    seed: int = 0


@dataclass
class Series:
    """One trajectory as it was read: `values` is (time, column)."""

    source: str
    values: np.ndarray
    lines: Sequence[int] | None = None  # of a text file, by row
    label: str | None = None  # its value in the trajectory column, or its file's name
    faults: dict[int, str] = field(default_factory=dict)  # by column; an error only if that column is used

    def where(self, row: int) -> str:
        return f"{self.source} line {self.lines[row]}" if self.lines else f"{self.source}, time index {row}"


@dataclass
class Collection:
    """Trajectories with the same columns. Times and inputs that did not come as columns are beside them."""

    series: list[Series]
    names: list[str] | None = None
    times: np.ndarray | None = None  # (T,) or (N, T)
    inputs: np.ndarray | None = None
    input_names: list[str] | None = None
    splits: dict[str, np.ndarray] | None = None  # rows, where the source has its own split
    labels: list[int] = field(default_factory=list)  # columns that are no states: the trajectory column, and text
    notes: list[str] = field(default_factory=list)


def pick_column(names: Sequence[str], wanted: str, source: object, option: str) -> int:
    """By name, or by position counted from 0."""
    if wanted not in names and wanted.isascii() and wanted.isdigit():
        if int(wanted) >= len(names):
            raise InputError(f"{option} {wanted}: {source} has only the columns 0 to {len(names) - 1}.")
        return int(wanted)
    return find_column(names, wanted, source, f"Give {option} one of those, or a position counted from 0.")

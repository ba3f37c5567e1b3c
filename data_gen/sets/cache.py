"""A source whose data set is solved once, and cached under a key of everything that decides its content."""

import itertools
import logging
import re
import shutil
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder, read_arrays, remove_leftovers, write_arrays
from data_gen.base.locks import in_turn
from data_gen.sets.dataset import DataSet, copy_dataset
from data_gen.sets.source import Source

NOT_SOLVED = (
    "which an earlier lilan made, and which does not solve the equation: that solver was wrong, or the equation has "
    "changed."
)


class CachedSource(Source):
    """A source whose data set is the file `cached`. Unfinished work waits in the folder `parts` beside it."""

    names: tuple[list[str], list[str], list[str]]  # The data set has these inputs, states and signals.

    def __init__(self, name: str, key: str, data_dir: Path) -> None:
        """Choose the cached file. No fingerprint sees every edit, so stale data is passed over for a numbered key."""
        self.data_dir = data_dir
        for edit in itertools.count():
            self.key = f"{key}-{edit}" if edit else key
            self.cached = data_dir / f"{re.sub(r'[^A-Za-z0-9_]', '_', name)[:40]}-{self.key}.h5"
            self.parts = self.cached.with_suffix(".parts")
            if self.problem.is_fixed or not (self.cached.exists() or self.parts.exists()) or self._still_holds():
                break

    def generate(self, workers: int, path: Path | None = None) -> DataSet:
        def write() -> None:
            remove_leftovers(self.cached)
            self._write(workers)
            shutil.rmtree(self.parts, ignore_errors=True)

        self._make_once(self.cached, write)
        return copy_dataset(DataSet(self.cached), path)

    def has_made(self, data: DataSet) -> bool:
        return data.header.origin.get("key") == self.key and (self.problem.is_fixed or self.solves(data))

    def check_usable(self, data: DataSet) -> None:
        """Refuse data of other states, another front or a faulty solver. Other settings only bring a warning."""
        problem, path = self.problem, data.path
        if not self._has_same_names(data):
            raise InputError(
                f"{path} holds the states {listing(data.header.state_names, 4)}, not those of {problem.name}. "
                "Use problem=data to train on it."
            )
        if _is_of_unchecked_solver(data) and not self.resembles(data):
            raise InputError(
                f"data.path is {path}, {NOT_SOLVED} Delete it to have it made again, or train on it with problem=data."
            )
        if problem.named_front and not data.header.step and data.header.front != problem.named_front:
            raise InputError(
                f"{path} was made for another front than {problem.named_front.describe(problem.state_names)}. "
                "Choose another data.path."
            )
        if not self.has_made(data):
            warning = "%s was made with other data settings or another equation. It is used as it is."
            logging.getLogger("lilan").warning(warning, path)

    def find_cached(self, is_wanted: Callable[[DataSet], bool]) -> DataSet | None:
        for data in map(DataSet, self.data_dir.glob(f"{self.cached.name.partition('-')[0]}-*.h5")):
            if self._has_same_names(data) and is_wanted(data):
                if data.path == self.cached or self.resembles(data):
                    return data
                if _is_of_unchecked_solver(data):
                    raise InputError(f"this run began on {data.path}, {NOT_SOLVED} Start again with overwrite=true.")
        return None

    @abstractmethod
    def solves(self, data: DataSet) -> bool:
        """Return whether the problem, as it is now, reproduces a few of the examples in `data`."""

    @abstractmethod
    def resembles(self, data: DataSet) -> bool:
        """Return whether `data` solves the problem as closely as two solvers agree, as an earlier lilan's should."""

    @abstractmethod
    def _is_current(self) -> bool:
        """Return whether the problem reproduces the cached file, or else the parts that are finished."""

    @abstractmethod
    def _write(self, workers: int) -> None:
        """Solve the parts that are missing, and write the cached file."""

    def _still_holds(self) -> bool:
        try:
            return self._is_current()
        except InputError:
            if self.cached.exists():  # Another job has just finished the file, and removed its parts.
                return self._is_current()
            raise

    def _has_same_names(self, data: DataSet) -> bool:
        return (data.header.input_names, data.header.state_names, data.header.signal_names) == self.names

    def _extra(self, name: str, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Return further arrays that belong to the data set, and cache them beside it."""
        file = self.cached.with_suffix(f".{name}.npz")
        self._make_once(file, lambda: write_arrays(file, make()))
        return read_arrays(file, "Delete that file and run again.")

    def _make_once(self, file: Path, write: Callable[[], None]) -> None:
        """Call `write` unless `file` exists. Of several jobs that start together, one writes and the others wait."""
        if not file.exists():
            make_folder(self.data_dir, "data_dir=DIR")
            with in_turn(self.cached.with_suffix(".lock"), f"generating {self.cached}"):
                if not file.exists():
                    write()


def _is_of_unchecked_solver(data: DataSet) -> bool:
    """Return whether `data` is from a release whose solver could fail silently. Those stored no recipe."""
    return "equation" in data.header.origin and "recipe" not in data.header.origin

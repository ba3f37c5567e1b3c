"""A data set that is made once, under a key of all that decides its content."""

import itertools
import re
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder, read_arrays, remove_leftovers, write_arrays
from data_gen.base.locks import in_turn
from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet, copy_dataset


class CachedData(ABC):
    """Unfinished work waits in the folder `parts`, beside the cached file."""

    problem: Problem
    names: tuple[list[str], list[str]]  # of the data set's inputs and states

    def __init__(self, name: str, key: str, data_dir: Path) -> None:
        """No inspection of code sees every edit, so data that is out of date is passed over for a new key."""
        self.data_dir = data_dir
        for edit in itertools.count():
            self.key = f"{key}-{edit}" if edit else key
            self.cached = data_dir / f"{re.sub(r'[^A-Za-z0-9_]', '_', name)[:40]}-{self.key}.h5"
            self.parts = self.cached.with_suffix(".parts")
            if self.problem.is_fixed or not (self.cached.exists() or self.parts.exists()) or self._still_holds():
                break

    def generate(self, workers: int, path: Path | None = None) -> DataSet:
        """The data set, made now if need be, and copied to `path` if one is given."""
        if not self.cached.exists():
            make_folder(self.data_dir, "data_dir=DIR")
            with self._lock():
                if not self.cached.exists():
                    remove_leftovers(self.cached)
                    self._write(workers)
                    shutil.rmtree(self.parts, ignore_errors=True)
        return copy_dataset(DataSet(self.cached), path)

    def _extra(self, name: str, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Arrays that belong to the data set and are cached beside it."""
        file = self.cached.with_suffix(f".{name}.npz")
        if not file.exists():
            make_folder(self.data_dir, "data_dir=DIR")
            with self._lock():
                if not file.exists():
                    write_arrays(file, make())
        return read_arrays(file, "Delete that file and run again.")

    def has_made(self, data: DataSet) -> bool:
        return data.header.origin.get("key") == self.key and (self.problem.is_fixed or self.solves(data))

    @abstractmethod
    def generate_shard(self, index: int, count: int, workers: int) -> None:
        """Solve every `count`-th part. `generate` later merges the parts and solves any that are missing."""

    @abstractmethod
    def solves(self, data: DataSet) -> bool:
        """Whether the problem, as it is now, gives a few of the examples in `data`."""

    @abstractmethod
    def resembles(self, data: DataSet) -> bool:
        """The same, as closely as two solvers agree. An earlier lilan made its data with another solver."""

    @abstractmethod
    def _is_current(self) -> bool:
        """As `solves`, for the cached file, or else for the parts that are finished."""

    def _still_holds(self) -> bool:
        try:
            return self._is_current()
        except InputError:
            if self.cached.exists():  # another job has just finished it, and removed its parts
                return self._is_current()
            raise

    @abstractmethod
    def _write(self, workers: int) -> None:
        """Make the cached file."""

    def _lock(self) -> AbstractContextManager[None]:
        return in_turn(self.cached.with_suffix(".lock"), f"generating {self.cached}")

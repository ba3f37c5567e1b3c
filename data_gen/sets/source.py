"""The first stage of the pipeline: a source produces a data set, and its problem gives later true solutions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet


class Source(ABC):
    """The producer of one problem's data set. `workers` is always the number of cores that it may use."""

    problem: Problem

    @abstractmethod
    def generate(self, workers: int, path: Path | None = None) -> DataSet:
        """Return the data set, made now unless it is cached, and copied to `path` if one is given."""

    @abstractmethod
    def generate_shard(self, index: int, count: int, workers: int) -> None:
        """Do one of `count` shards of the work. `generate` later merges them, and does any that are missing."""

    @abstractmethod
    def has_made(self, data: DataSet) -> bool:
        """Return whether `data` is what this source generates."""

    @abstractmethod
    def check_usable(self, data: DataSet) -> None:
        """Raise an InputError unless a job may train on `data` in place of what this source generates."""

    def find_cached(self, is_wanted: Callable[[DataSet], bool]) -> DataSet | None:
        """Return the data set that a resumed run began on, if the key that it is cached under may have changed."""
        return None

"""The search for all stores of one function, whatever the box of inputs for which each was made."""

import copy
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import write_file
from data_gen.base.fingerprint import fingerprint
from data_gen.problems.inputs import named_values
from data_gen.sets.dataset import DataSet
from data_gen.signals.draws import Pace
from data_gen.simulators.calls import point_key
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunId, RunStore

DESCRIPTION = "store.json"
# An earlier lilan ignores the description and the requested runs, and reads each numbered run's inputs from its file.
# Raise this when an older lilan would misread a store.
FORMAT_VERSION = 1
SIGNALS_RECIPE = 1  # This enters the name of the store. Raise it when the same settings would draw other histories.


@dataclass(frozen=True)
class Description:
    """The function, box and times of a store's runs, with which a problem that has another box can read them."""

    function: str  # This is a hash of the function and of its inputs' names.
    design: str  # This is a hash of the times and of the sampling. Only stores that agree in it share training runs.
    times: list[float]
    bounds: dict[str, list[float]]  # These are the ranges of the constant inputs.
    choices: dict[str, list[Any]]

    def values(self, inputs: np.ndarray) -> dict[str, Any]:
        """Return a stored run's inputs by name, with each choice as its value."""
        return named_values(list(self.bounds), inputs, self.choices)


@dataclass(frozen=True)
class DescribedStore:
    """A store together with its description."""

    store: RunStore
    description: Description

    @cached_property
    def points(self) -> dict[RunId, str]:
        """The `point_key` of each finished run."""
        points: dict[RunId, str] = {}
        for number in self.store.numbers():
            if arguments := self.store.arguments(number):
                points[number] = point_key(self.description.values(arguments.inputs), *arguments.history)
        return points | {name: name.partition("-")[0] for name in self.store.requested()}


@dataclass(frozen=True)
class Catalogue:
    """The stores in `data_dir`, as seen by one problem with one way of sampling its training runs."""

    problem: Simulator
    method: str
    seed: int
    pace: Pace
    data_dir: Path

    @cached_property
    def stem(self) -> Path:
        """The path of this problem's own stores, without their number and suffix."""
        key = fingerprint(self.problem.fingerprint(), self.method, self.seed, *self._of_signals)
        return self.data_dir / f"{folder_prefix(self.problem)}-{key[:16]}"

    @cached_property
    def description(self) -> Description:
        """The description of this problem's own stores."""
        problem = self.problem
        histories = [problem.signals, problem.random_signals, *self._of_signals] if problem.signals else []
        return Description(
            function=fingerprint(problem.definition(), problem.constant_names, list(problem.signals)),
            design=fingerprint(problem.times, self.method, self.seed, *histories),
            times=problem.times.tolist(),
            bounds={name: list(problem.bounds[name]) for name in problem.constant_names},
            choices=problem.choices,
        )

    def describe(self, store: RunStore) -> DescribedStore:
        """Record that a store is this problem's, unless it has a description already."""
        if _read(store.folder) is None:
            content = {"format_version": FORMAT_VERSION, **asdict(self.description)}
            write_file(store.folder / DESCRIPTION, json.dumps(content) + "\n")
        return DescribedStore(store, self.description)

    def others(self) -> list[DescribedStore]:
        """Return the function's stores for other boxes, times or sampling, with the most recently used first.

        A store is left out if a repeated run has shown that the function no longer gives its results.
        """
        found = []
        for folder in sorted(self.data_dir.glob(f"{folder_prefix(self.problem)}-*.runs")):
            store = RunStore(folder, self.problem.timeout)
            if folder.name.startswith(self.stem.name) or store.notes().get("outdated"):
                continue
            with suppress(InputError):  # A store that this lilan cannot read only has no runs to offer.
                description = _read(folder) or self._recognised(store)
                if description and description.function == self.description.function:
                    found.append(DescribedStore(store, description))
        return sorted(found, key=lambda one: -one.store.notes().get("last_used", 0))

    def other_boxes(self) -> list[DescribedStore]:
        """Return those of the other stores that differ from this problem's only in the box of inputs."""
        return [one for one in self.others() if one.description.design == self.description.design]

    @property
    def _of_signals(self) -> list[Any]:
        return [SIGNALS_RECIPE, asdict(self.pace)] if self.problem.signals else []

    def _recognised(self, store: RunStore) -> Description | None:
        """Describe an earlier lilan's store, if this function and the box of one of its data sets give its name."""
        for other in self._with_boxes_of(store):
            if store.folder.name.startswith(other.stem.name):
                return other.description
        return None

    def _with_boxes_of(self, store: RunStore) -> Iterator[Self]:
        for file in self.data_dir.glob(f"{store.folder.stem}.*.h5"):
            header, problem = DataSet(file).header, copy.copy(self.problem)
            if set(header.input_bounds) == set(problem.bounds):
                limits = {name: header.input_bounds[name] for name in problem.bounds}
                problem.bounds = {name: (float(low), float(high)) for name, (low, high) in limits.items()}
                problem.choices = {name: list(header.choices[name]) for name in limits if name in header.choices}
                yield type(self)(problem, self.method, self.seed, self.pace, self.data_dir)


def folder_prefix(problem: Simulator) -> str:
    """Return the part of a store's name that comes before its hash."""
    return re.sub(r"[^A-Za-z0-9_]", "_", problem.name)[:40]


def _read(folder: Path) -> Description | None:
    """Return a store's description, or None if it has none. A damaged one counts as none, and is written again."""
    try:
        content = json.loads((folder / DESCRIPTION).read_text())
        if (version := content.pop("format_version")) <= FORMAT_VERSION:
            return Description(**content)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(
        f"{folder} has format version {version}, and this lilan reads up to {FORMAT_VERSION}. Upgrade lilan."
    )

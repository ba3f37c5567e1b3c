"""A system -> data set of steps: in parallel, cached, and resumed after an interruption."""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError, SolveError
from data_gen.base.fingerprint import fingerprint
from data_gen.sets.cache import CachedSource
from data_gen.sets.dataset import SPLITS, DataSet, Header, Trajectories, write_dataset
from data_gen.sets.hdf5 import check_size
from data_gen.sets.parts import Part, complete, run_now, seconds_of
from data_gen.sets.sampling import Sampling
from data_gen.steps.law import Steps, draw_dt
from data_gen.steps.seeds import Seeds, even_in_arc_length, flow_cells, varied_cells
from data_gen.steps.system import StepSystem

log = logging.getLogger("lilan")
RECIPE = 3  # in the cache's key: raised when the same settings would give other data
CHUNK = 2000  # cells that are solved, saved and resumed together
ROUTES, FLAMES = 24, 8  # and so are this many trajectories, and flames
RECHECKED = 64  # steps that are solved again before a user's cached data is used
RESEMBLES = 3e-3  # a difference between the labels of two solvers
OWN_SHARE = 0.3  # of the cells, that come from a user's states


@dataclass(frozen=True)
class Sources:
    """What the training cells are drawn from. Each other split has a quarter as many routes, of other conditions."""

    trajectories: int
    flames: int
    flame_T: tuple[float, float]
    states: np.ndarray | None  # the user's own cells


@dataclass(frozen=True)
class Routes:
    """The parts that solve the routes along which cells are drawn."""

    trajectories: list[Part]
    flames: list[Part]


class StepSource(CachedSource):
    """The source of a stepper's data set of single steps."""

    def __init__(self, system: StepSystem, sampling: Sampling, sources: Sources, data_dir: Path, audit: int) -> None:
        self.system, self.sampling, self.sources, self.audit = system, sampling, sources, audit
        self.problem, self.names = system.problem, ([*system.state_names, *system.input_names], system.state_names, [])
        for split in SPLITS:
            check_size((sampling.count(split), len(self.names[0])), f"data.{split}", 200_000_000)
        self.equation = system.problem.fingerprint()
        key = fingerprint(RECIPE, self.equation, system.law.dt, asdict(sampling), asdict(sources))[:16]
        super().__init__(f"{system.problem.name[:34]}_steps", key, data_dir)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if not self.cached.exists():
            chunks = [chunk for of_split in self._chunks(workers)[0].values() for chunk in of_split]
            complete(chunks[index::count], workers, "Labelling states", self.system.is_compiled)

    def solves(self, data: DataSet) -> bool:
        return self._gives(Steps.stored_as(data.read("train", slice(RECHECKED))))

    def resembles(self, data: DataSet) -> bool:
        steps = Steps.stored_as(data.read("train", slice(RECHECKED)))
        return self.problem.disagreement(self.system.advance(steps.cells, steps.dt), steps.after) < RESEMBLES

    def _is_current(self) -> bool:
        if self.cached.exists():
            return self.solves(DataSet(self.cached))
        return all(self._gives(read_steps(Part(file, dict))[:RECHECKED]) for file in self.parts.glob("train-0.npz"))

    def _gives(self, steps: Steps) -> bool:
        again = self.system.advance(steps.cells, steps.dt)
        return np.allclose(again, steps.after, rtol=1e-6, atol=1e-9 * np.abs(steps.after).max(axis=0, initial=0))

    def _audited(self, steps: Steps) -> dict[str, Any]:
        """Labels beside the problem's own solver, which is another method at a tighter tolerance."""
        pairs = []
        for cell, dt, after in zip(steps.cells, steps.dt, steps.after, strict=True):
            with suppress(SolveError):
                pairs.append((after, self.system.follow(cell, np.array([dt]))[0]))
        difference = self.problem.disagreement(*np.swapaxes(pairs, 0, 1)) if pairs else np.inf
        if difference > self.problem.agreement:
            raise InputError(
                f"the labels are not accurate: solved again, they differ by {difference:.1e}. "
                f"{self.problem.remedy} data.audit=0 keeps them as they are."
            )
        return {"steps": len(pairs), "method": "the problem's own solver", "difference": difference}

    def _write(self, workers: int) -> None:
        by_split, routes = self._chunks(workers)
        chunks = [chunk for of_split in by_split.values() for chunk in of_split]
        complete(chunks, workers, "Labelling states", self.system.is_compiled)
        total = sum(chunk.size for chunk in chunks)
        failed = sum(int(np.sum(~chunk.read("solved"))) for chunk in chunks)
        if failed > total // 2:
            raise InputError(
                f"the solver failed on {failed} of {total} states. Check the equation, step.dt and step.states."
            )
        if failed:
            log.warning("the solver failed on %d of %d states, which are left out.", failed, total)
        problem, law = self.system.problem, self.system.law
        origin = {
            "problem": problem.name,
            "equation": self.equation,
            "key": self.key,
            "recipe": RECIPE,
            "sampling": asdict(self.sampling),
            "failed_states": failed,
            "solve_seconds": seconds_of([*routes, *chunks]),
        }
        if self.audit:
            origin["audit"] = self._audited(read_steps(by_split["train"][0])[: 16 * self.audit])
        header = Header(
            times=np.array(law.dt),
            input_names=self.names[0],
            state_names=self.system.state_names,
            units=problem.units,
            input_bounds=problem.bounds,
            origin=origin,
            step=law.model_dump(exclude_defaults=True),
        )
        write_dataset(self.cached, header, {split: _stored(by_split[split]) for split in SPLITS})

    def calibration(self, count: int, workers: int) -> tuple[Steps, np.ndarray]:
        """Steps from routes that no split has, and the number of each one's route."""

        def make() -> dict[str, np.ndarray]:
            sampling = self.sampling.unseen(count)
            routes = self._routes("calibration", sampling, "test")
            complete([*routes.flames, *routes.trajectories], workers, None, self.system.is_compiled)
            chunks = self._labels("calibration", routes, sampling, "test")
            works = [chunk.work for chunk in chunks]
            arrays = run_now(works, workers, "cells", "dt", "after", "routes", threads=self.system.is_compiled)
            shutil.rmtree(self.parts, ignore_errors=True)
            return arrays

        arrays = self._extra(f"calibration-{count}", make)
        return Steps(arrays["cells"], arrays["dt"], arrays["after"]), arrays["routes"]

    def _chunks(self, workers: int) -> tuple[dict[str, list[Part]], list[Part]]:
        """The parts that label each split, and those that solved its routes."""
        routes = {split: self._routes(split, self.sampling, split) for split in SPLITS}
        solves = [part for split in SPLITS for part in routes[split].flames]  # which are slow, and so go first
        solves += [part for split in SPLITS for part in routes[split].trajectories]
        complete(solves, workers, f"Solving {self.problem.name}", self.system.is_compiled)
        if failed := sum(int(part.read("failed")) for part in solves):
            total = sum(part.size for part in solves)
            log.warning("%d of %d trajectories and flames failed, and are left out.", failed, total)
        return {split: self._labels(split, routes[split], self.sampling, split) for split in SPLITS}, solves

    def _routes(self, use: str, sampling: Sampling, split: str) -> Routes:
        sources, system = self.sources, self.system
        n_trajectories = sources.trajectories if use in ("train", "calibration") else divide_up(sources.trajectories, 4)
        n_flames = sources.flames if use == "train" else divide_up(sources.flames, 4)
        starts = system.starts(sampling.of(n_trajectories), split)
        fresh = system.fresh_gases(sampling.of(n_flames), split)

        def parts(name: str, solve: Callable[..., dict[str, Any]], cells: np.ndarray, size: int) -> list[Part]:
            batches = {first: cells[first : first + size] for first in range(0, len(cells), size)}
            return [
                Part(self.parts / f"{use}-{name}-{first}.npz", partial(solve, system, own), len(own))
                for first, own in batches.items()
            ]

        return Routes(
            trajectories=parts("trajectories", _solve_trajectories, starts, ROUTES),
            flames=parts("flames", _solve_flames, fresh, FLAMES),
        )

    def _labels(self, use: str, routes: Routes, sampling: Sampling, split: str) -> list[Part]:
        trajectories = [route for part in routes.trajectories for route in part.read("cells")]
        flames = [route for part in routes.flames for route in part.read("cells")]
        if not trajectories:
            raise InputError(f"every trajectory failed: {routes.trajectories[0].read('reason')}")
        groups = [np.array(own) for own in (trajectories, flames) if own]
        shares = [1 / len(groups)] * len(groups)
        if self.sources.states is not None:
            groups.append(_share_of(self.sources.states, use)[None])
            shares.append(OWN_SHARE / (1 - OWN_SHARE))
        flow = np.array([cells for part in routes.flames for cells in part.read("flow")])
        seeds, total = Seeds(groups, shares, flow), sampling.count(split)
        sizes = [min(CHUNK, total - start) for start in range(0, total, CHUNK)]
        return [
            Part(
                self.parts / f"{use}-{index}.npz",
                partial(_label_chunk, self.system, seeds, size, sampling.generator(split, 1 + index)),
                size,
            )
            for index, size in enumerate(sizes)
        ]


def _share_of(states: np.ndarray, use: str) -> np.ndarray:
    """A tenth of a user's states for each use but training. A handful serves every use."""
    if len(states) < 20:
        return states
    tenth = np.random.default_rng(0).permutation(len(states)) % 10
    return states[{"val": tenth == 0, "test": tenth == 1, "calibration": tenth == 2, "train": tenth > 2}[use]]


def _solve_trajectories(system: StepSystem, starts: np.ndarray) -> dict[str, Any]:
    routes, reason = system.trajectories(starts)
    return {
        "cells": [even_in_arc_length(route) for route in routes],
        "failed": len(starts) - len(routes),
        "reason": reason,
    }


def _solve_flames(system: StepSystem, fresh: np.ndarray) -> dict[str, Any]:
    flames = system.flames(fresh)
    return {
        "cells": [even_in_arc_length(flame.profile) for flame in flames],
        "flow": [flow_cells(flame) for flame in flames],
        "failed": len(fresh) - len(flames),
    }


def _label_chunk(system: StepSystem, seeds: Seeds, count: int, rng: np.random.Generator) -> dict[str, Any]:
    cells, routes = varied_cells(system, seeds, count, rng)
    labelled = label_cells(system, cells, rng)
    return labelled | {"routes": routes[labelled["solved"]]}


def label_cells(system: StepSystem, cells: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    dt = draw_dt(system.law, len(cells), rng)
    after = system.advance(cells, dt)
    solved = np.isfinite(after).all(axis=1)
    return vars(Steps(cells, dt, after)[solved]) | {"solved": solved}


def read_steps(part: Part) -> Steps:
    return Steps(**part.results("cells", "dt", "after"))


def _stored(chunks: list[Part]) -> Iterator[Trajectories]:
    return (steps.to_store() for steps in map(read_steps, chunks) if len(steps))

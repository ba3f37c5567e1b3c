"""Problem -> data set of trajectories: in parallel, cached, and resumed after an interruption."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from data_gen.cache import CachedData
from data_gen.dataset import SPLITS, Trajectories, write_dataset
from data_gen.errors import InputError
from data_gen.fingerprint import fingerprint
from data_gen.hdf5 import check_size
from data_gen.parts import Part, complete, run_now, seconds_of
from data_gen.problems.base import Problem, Summed
from data_gen.sampling import Sampling

CHUNK = 16  # trajectories that are solved, saved and resumed together
RECIPE = 1  # in the cache's key: raised when the same settings would give other data


class Generator(CachedData):
    """Makes the data set that a problem, a sampling and a solver define."""

    def __init__(self, problem: Problem, sampling: Sampling, solver: str | None, data_dir: Path) -> None:
        self.problem, self.sampling = problem, sampling
        self.names = (problem.input_names, problem.state_names)
        self.solver = solver or problem.solvers[0]
        if self.solver not in problem.solvers:
            raise InputError(f"data.solver={solver} cannot solve {problem.name}. Use {' or '.join(problem.solvers)}.")
        for split in SPLITS:
            check_size((sampling.count(split), len(problem.times), len(problem.state_names)), f"data.{split}")
        self.equation = problem.fingerprint()
        key = fingerprint(RECIPE, self.equation, asdict(sampling), self.solver)[:16]
        super().__init__(problem.name, key, data_dir)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if isinstance(self.problem, Summed):
            self._parent(self.problem).generate_shard(index, count, workers)
        elif not self.cached.exists():
            chunks = [chunk for of_split in self._chunks().values() for chunk in of_split]
            complete(chunks[index::count], workers, f"Solving {self.problem.name}")

    def solve(self, inputs: np.ndarray, workers: int) -> Trajectories:
        """More trajectories, like those of the data set."""
        chunks = (inputs[start : start + CHUNK] for start in range(0, len(inputs), CHUNK))
        works = [partial(_solve_chunk, self.problem, chunk, self.solver) for chunk in chunks]
        states = run_now(works, workers, "states")["states"]
        return Trajectories(inputs, np.broadcast_to(self.problem.times, states.shape[:2]), states)

    def calibration(self, count: int, workers: int) -> Trajectories:
        """Trajectories that no split holds."""
        if isinstance(self.problem, Summed):
            return next(_summed(self.problem, iter([self._parent(self.problem).calibration(count, workers)])))
        inputs = self.problem.sample(self.sampling.unseen(count), "test")
        return Trajectories(**self._extra(f"calibration-{count}", lambda: vars(self.solve(inputs, workers))))

    def _parent(self, problem: Summed) -> "Generator":
        return Generator(problem.parent, self.sampling, self.solver, self.data_dir)

    def _write(self, workers: int) -> None:
        if isinstance(self.problem, Summed):
            parent = self._parent(self.problem).generate(workers)
            seconds = parent.header.origin["solve_seconds"]
            splits = {split: _summed(self.problem, parent.blocks(split)) for split in SPLITS}
        else:
            by_split = self._chunks()
            chunks = [chunk for of_split in by_split.values() for chunk in of_split]
            complete(chunks, workers, f"Solving {self.problem.name}")
            seconds = seconds_of(chunks)
            splits = {split: self._solved(split, by_split[split]) for split in SPLITS}
        origin = {
            "problem": self.problem.name,
            "equation": self.equation,
            "key": self.key,
            "sampling": asdict(self.sampling),
            "solver": self.solver,
            "tolerances": self.problem.tolerances,
            "solve_seconds": seconds,
        }
        write_dataset(self.cached, replace(self.problem.header(), origin=origin), splits)

    def _chunks(self) -> dict[str, list[Part]]:
        inputs = {split: self.problem.sample(self.sampling, split) for split in SPLITS}
        rows = [{row.tobytes() for row in inputs[split]} for split in SPLITS]
        if len(set.union(*rows)) < sum(map(len, rows)):
            raise InputError("two splits would share a trajectory. Change data.train, data.val or data.test.")

        def chunk(split: str, start: int) -> Part:
            own = inputs[split][start : start + CHUNK]
            work = partial(_solve_chunk, self.problem, own, self.solver)
            return Part(self.parts / f"{split}-{start}.npz", work, len(own))

        return {split: [chunk(split, start) for start in range(0, len(inputs[split]), CHUNK)] for split in SPLITS}

    def _solved(self, split: str, chunks: list[Part]) -> Iterator[Trajectories]:
        inputs = self.problem.sample(self.sampling, split)
        for start, chunk in zip(range(0, len(inputs), CHUNK), chunks, strict=True):
            states = chunk.read("states")
            times = np.broadcast_to(self.problem.times, states.shape[:2])
            yield Trajectories(inputs[start : start + CHUNK], times, states)


def _summed(problem: Summed, blocks: Iterator[Trajectories]) -> Iterator[Trajectories]:
    return (replace(block, states=problem.sum(block.states)) for block in blocks)


def _solve_chunk(problem: Problem, inputs: np.ndarray, solver: str) -> dict[str, np.ndarray]:
    return {"states": problem.solve(inputs, problem.times, solver)}

"""Problem -> data set of trajectories: in parallel, audited, cached, and resumed after an interruption."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.base.fingerprint import fingerprint
from data_gen.base.fronts import Front
from data_gen.base.progress import progress_bar
from data_gen.chemistry.delays import BY_HEAT
from data_gen.problems.base import Problem, Summed
from data_gen.sets.audit import audit_work, audited_rows, noise_floors, verdict
from data_gen.sets.cache import CachedData
from data_gen.sets.dataset import SPLITS, DataSet, Header, Trajectories, write_dataset
from data_gen.sets.hdf5 import check_size
from data_gen.sets.own_times import EXTRA, needs_own_times, solve_at_some_times, solve_with_own_times
from data_gen.sets.parts import Part, complete, run_now, seconds_of
from data_gen.sets.sampling import Sampling

CHUNK, COMPILED_CHUNK = 16, 64  # trajectories that are solved, saved and resumed together
MANY_STATES = 100  # beyond which one trajectory takes a library long enough to be saved, and counted, alone
RECIPE = 4  # in the cache's key: raised when the same settings would give other data
FEW_INPUTS = 6  # up to which the usual count of trajectories serves
TRAINING_VALUES = 200_000_000  # which training holds in 0.8 GB
LEAST_TIMES = 48  # that are kept of a trajectory
PER_TIME = 5  # values that training holds for each time, beside its states
RECHECKED = 6  # trajectories that are solved again before a user's cached data is used
RESEMBLES = 3  # times the audit's limit: the worst of thousands of trajectories differs more than the worst of a few
SAME = 1e-6  # a difference between two solves of one trajectory


class Generator(CachedData):
    """Makes the data set that a problem, a sampling and a solver define."""

    def __init__(
        self,
        problem: Problem,
        sampling: Sampling,
        solver: str | None,
        data_dir: Path,
        own_times: bool | None = None,
        audit: int = 4,
    ) -> None:
        """With `own_times=None`, trajectories get times of their own if the problem's do not resolve them."""
        self.problem, self.sampling, self.own_times, self.audit = problem, sampling, own_times, audit
        self.names = (problem.input_names, problem.state_names)
        self.solver = solver or problem.solvers[0]
        if self.solver not in problem.solvers:
            raise InputError(f"data.solver={solver} cannot solve {problem.name}. Use {' or '.join(problem.solvers)}.")
        if not problem.grid and np.array_equal(*problem.corners):
            raise InputError(
                f"no input of {problem.name} has a range, so nothing varies. Give one, such as {{'k': (0.02, 0.06)}}, "
                "or solve it with lilan.Solver."
            )
        if own_times and problem.grid:
            raise InputError("a PDE is stored at its given times. Leave out data.own_times, and give more times.")
        for split in SPLITS:
            n_times = min(len(problem.times), self._most_times) if split == "train" else len(problem.times)
            check_size((sampling.count(split), n_times, len(problem.state_names)), f"data.{split}")
        self.equation = problem.fingerprint()
        self.front = stored_front(problem)
        deciding = [RECIPE, self.equation, asdict(sampling), self.solver, own_times, audit > 0]
        if self.front:
            deciding.append(asdict(self.front))
        super().__init__(problem.name, fingerprint(*deciding)[:16], data_dir)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if isinstance(self.problem, Summed):
            self._parent(self.problem).generate_shard(index, count, workers)
        elif not self.cached.exists():
            self._complete([chunk for split in SPLITS for chunk in self._chunks(split)][index::count], workers)

    def solve(self, inputs: np.ndarray, workers: int, is_training: bool = True) -> Trajectories:
        """More trajectories, like those of the training split or else of the others."""
        if isinstance(self.problem, Summed):
            return _summed(self.problem, self._parent(self.problem).solve(inputs, workers, is_training))
        works = [self._work(block, is_training) for block in self._blocks(inputs).values()]
        return Trajectories(**run_now(works, workers, "inputs", "times", "states", threads=self._is_compiled))

    def calibration(self, count: int, workers: int) -> Trajectories:
        """Trajectories that no split holds."""
        if isinstance(self.problem, Summed):
            return _summed(self.problem, self._parent(self.problem).calibration(count, workers))
        inputs = self.problem.sample(self.sampling.unseen(count), "test")
        arrays = self._extra(f"calibration-{count}", lambda: vars(self.solve(inputs, workers, is_training=False)))
        return Trajectories(**arrays)

    def solves(self, data: DataSet) -> bool:
        return self._gives(audited_rows(self.problem, data.blocks("train"), RECHECKED))

    def resembles(self, data: DataSet) -> bool:
        """The compiled solver is quick enough to look at every trajectory."""
        problem, floors = self.problem, noise_floors(data.blocks("train"))
        blocks: Iterable[Trajectories] = (block for split in SPLITS for block in data.blocks(split))
        if not self._is_compiled:
            blocks = audited_rows(problem, data.blocks("train"), RECHECKED)
        for block in blocks:
            try:
                again = problem.solve(block.inputs, data.header.times, self.solver)
            except SolveError:
                return False
            for times, states, truth in zip(block.times, block.states, again, strict=True):
                stored, solved = states[np.isin(times, data.header.times)], truth[np.isin(data.header.times, times)]
                if problem.disagreement(stored, solved, floors) > RESEMBLES * problem.agreement:
                    return False
        return True

    def _is_current(self) -> bool:
        inputs = self.problem.sample(self.sampling, "train")
        if self.cached.exists():
            data = DataSet(self.cached)
            return np.allclose(data.inputs("train"), inputs, rtol=1e-9, atol=0) and self.solves(data)
        done = [Part(file, dict) for file in sorted(self.parts.glob("train-*.npz"))]
        return self._gives(audited_rows(self.problem, map(_stored, done), RECHECKED))

    def _gives(self, rows: list[Trajectories]) -> bool:
        for one in rows:
            try:
                with warnings.catch_warnings(action="ignore"):
                    again = self._solved_as_before(one)
            except SolveError:
                return False
            # A batch of fields may have taken other steps than one field alone.
            limit = max(SAME, 100 * self.problem.tolerances.get("error", 0))
            if self.problem.disagreement(one.states[np.isin(one.times, self.problem.times)], again) > limit:
                return False
        return True

    def _solved_as_before(self, one: Trajectories) -> np.ndarray:
        """At the problem's times, by the steps that were taken then: other steps would move a sharp front a little."""
        given = np.isin(one.times[0], self.problem.times)
        if given.all():
            (states,) = self.problem.solve(one.inputs, self.problem.times, self.solver)
            return states[np.isin(self.problem.times, one.times)]
        times, states = solve_with_own_times(self.problem, one.inputs, self.solver)
        return states[np.isin(times, one.times[0, given])]

    def _parent(self, problem: Summed) -> "Generator":
        return Generator(problem.parent, self.sampling, self.solver, self.data_dir, self.own_times, self.audit)

    def _write(self, workers: int) -> None:
        problem = self.problem
        if isinstance(problem, Summed):
            parent = self._parent(problem).generate(workers)
            origin = parent.header.origin
            splits = {split: map(partial(_summed, problem), parent.blocks(split)) for split in SPLITS}
        else:
            by_split = {split: self._chunks(split) for split in SPLITS}
            chunks = [chunk for split in SPLITS for chunk in by_split[split]]
            self._complete(chunks, workers)
            origin = {"solve_seconds": seconds_of(chunks), "own_times": self._has_own_times}
            if self.audit:
                origin["audit"] = self._audited(by_split["train"], workers)
            splits = {split: map(_stored, by_split[split]) for split in SPLITS}
        origin = origin | {
            "problem": problem.name,
            "equation": self.equation,
            "key": self.key,
            "recipe": RECIPE,
            "sampling": asdict(self.sampling),
            "solver": problem.resolve_solver(self.solver),
            "tolerances": problem.tolerances,
            "input_meanings": getattr(problem, "uncertain_reactions", {}),
            "logarithmic": (problem.logarithmic & (self.sampling.method != "grid")).tolist(),
        }
        header = Header(
            times=problem.times,
            input_names=problem.input_names,
            state_names=problem.state_names,
            units=problem.units,
            input_bounds=problem.bounds,
            grid=problem.grid,
            origin=origin,
            choices=problem.choices,
            front=self.front,
        )
        write_dataset(self.cached, header, splits)

    def _audited(self, chunks: list[Part], workers: int) -> dict[str, Any]:
        rows, floors = audited_rows(self.problem, map(_stored, chunks), self.audit), noise_floors(map(_stored, chunks))
        works = [audit_work(self.problem, one, self.solver, floors) for one in rows]
        # Where the solves ran in threads, starting processes would take longer than the audit.
        found = run_now(works, 1 if self._is_compiled else workers, "differences", "methods", "states")
        return verdict(self.problem, rows, **found)

    def _complete(self, chunks: list[Part], workers: int) -> None:
        complete(chunks, workers, f"Solving {self.problem.name}", threads=self._is_compiled)

    @property
    def _is_compiled(self) -> bool:
        return self.problem.resolve_solver(self.solver) == "rosenbrock"

    @cached_property
    def _has_own_times(self) -> bool:
        if self.cached.exists():
            return bool(DataSet(self.cached).header.origin.get("own_times"))
        if self.own_times is not None or self.problem.grid:
            return bool(self.own_times)
        if self.front and self.front.kind != "level":  # which takes close times to find
            return True
        inputs = np.vstack(
            [self.problem.corners, self.problem.sample(Sampling(train=1, val=1, test=3, method="random"), "test")]
        )
        if self._is_compiled:
            return needs_own_times(self.problem, inputs, self.solver)
        with progress_bar(f"Trying the times of {self.problem.name}", len(inputs)) as bar:
            for row in inputs:
                if needs_own_times(self.problem, row[None], self.solver):
                    return True
                bar.update()
        return False

    @property
    def _most_times(self) -> int:
        """Of each training trajectory. With many inputs, more trajectories teach more than more times of each."""
        if self.problem.grid or np.sum(np.ptp(self.problem.corners, axis=0) > 0) <= FEW_INPUTS:
            return sys.maxsize
        return max(LEAST_TIMES, TRAINING_VALUES // (self.sampling.train * (len(self.problem.state_names) + PER_TIME)))

    def _work(self, inputs: np.ndarray, is_training: bool) -> Any:
        whole = len(self.problem.times) + (EXTRA if self._has_own_times else 0)
        most = self._most_times if is_training and self._most_times < whole else None
        return partial(_solve_chunk, self.problem, inputs, self.solver, self._has_own_times, most)

    def _blocks(self, inputs: np.ndarray) -> dict[int, np.ndarray]:
        if self._is_compiled:
            size = COMPILED_CHUNK
        elif self.problem.grid or len(self.problem.state_names) <= MANY_STATES:
            size = CHUNK
        else:
            size = 1
        return {start: inputs[start : start + size] for start in range(0, len(inputs), size)}

    def _chunks(self, split: str) -> list[Part]:
        blocks = self._blocks(self._inputs[split])
        return [
            Part(self.parts / f"{split}-{start}-{len(own)}.npz", self._work(own, split == "train"), len(own))
            for start, own in blocks.items()
        ]

    @cached_property
    def _inputs(self) -> dict[str, np.ndarray]:
        inputs = {split: self.problem.sample(self.sampling, split) for split in SPLITS}
        rows = [{row.tobytes() for row in inputs[split]} for split in SPLITS]
        if len(set.union(*rows)) < sum(map(len, rows)):
            raise InputError("two splits would share a trajectory. Change data.train, data.val or data.test.")
        return inputs


def stored_front(problem: Problem) -> Front | None:
    """What a data set says of its front. A gas's default needs no word, since the data shows it."""
    if problem.named_front is None and problem.front == BY_HEAT:
        return None
    return problem.front


def _summed(problem: Summed, block: Trajectories) -> Trajectories:
    return replace(block, states=problem.sum(block.states))


def _stored(chunk: Part) -> Trajectories:
    return Trajectories(*chunk.read_all("inputs", "times", "states"))


def _solve_chunk(
    problem: Problem, inputs: np.ndarray, solver: str, own_times: bool, most: int | None
) -> dict[str, np.ndarray]:
    if own_times:
        times, states = solve_with_own_times(problem, inputs, solver, most)
    elif most:
        times, states = solve_at_some_times(problem, inputs, solver, most)
    else:
        states = problem.solve(inputs, problem.times, solver)
        times = np.broadcast_to(problem.times, states.shape[:2])
    return {"inputs": inputs, "times": times, "states": states}

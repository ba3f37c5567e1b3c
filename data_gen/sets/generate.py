"""The source for equations. It solves in parallel, audits and caches the result, and resumes after an interruption."""

import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.base.fingerprint import fingerprint
from data_gen.base.progress import progress_bar
from data_gen.chemistry.delays import BY_HEAT
from data_gen.problems.base import Observed, Problem
from data_gen.problems.ode import ODEProblem
from data_gen.sets.audit import REPRODUCED, audit_trajectories, audited_rows, noise_floors
from data_gen.sets.cache import CachedSource
from data_gen.sets.dataset import LONGER, SPLITS, DataSet, Header, Histories, Trajectories, write_dataset
from data_gen.sets.hdf5 import check_size
from data_gen.sets.histories import HistorySolver
from data_gen.sets.own_times import EXTRA_TIMES, needs_own_times, solve_at_some_times, solve_with_own_times
from data_gen.sets.parts import Part, complete, run_now, seconds_of
from data_gen.sets.sampling import Sampling
from data_gen.signals.draws import Pace

RECIPE, SIGNALS_RECIPE = 4, 1  # These enter the cache's key. Raise one when the same settings would give other data.
# This many runs are solved, saved and resumed together. A larger chunk has less overhead, and a smaller one spreads
# better over the cores and loses less when it is interrupted. So the slower the solve, the smaller its chunk.
CHUNK, COMPILED_CHUNK, SIGNALS_CHUNK, COMPILED_SIGNALS_CHUNK, LONGER_CHUNK = 16, 64, 4, 32, 8
MANY_STATES = 100  # With more states, a library's solver is so slow that each trajectory is a chunk of its own.
FEW_INPUTS = 6  # The usual number of trajectories covers this many varying inputs. With more, a job needs more of them.
TRAINING_VALUES = 200_000_000  # With many inputs, the training split is thinned to this many values, which is 0.8 GB.
MIN_TIMES = 48  # A thinned trajectory keeps at least this many times, so that its shape still shows.
OVERHEAD_PER_TIME = 5  # Training holds this many values for each time, beside its states.
LONGER_FRACTION = 1 / 16  # The longer runs are this fraction of data.test, and so cost as much as the test split.
RECHECKED_RUNS = 6  # Every job on a user's cached data solves this many trajectories again, so they are few.
# Another solver's data may differ by this many times the audit's limit, since the worst of thousands of trajectories
# differs more than the worst of a few.
RESEMBLANCE_FACTOR = 3


class EquationSource(CachedSource):
    """The source of an ODE's or a PDE's data set.

    With `own_times=None`, trajectories get times of their own if the problem's do not resolve them. `audit` is the
    number of trajectories that a second method solves again. If the problem has signals, the optional part `histories`
    draws them at the steps that `pace` allows, and solves under them.
    """

    def __init__(
        self,
        problem: Problem,
        sampling: Sampling,
        solver: str | None,
        data_dir: Path,
        own_times: bool | None = None,
        audit: int = 4,
        pace: Pace | None = None,
    ) -> None:
        self.problem, self.sampling, self.own_times, self.audit = problem, sampling, own_times, audit
        self.pace = pace
        self.names = (problem.constant_names, problem.state_names, list(problem.signals))
        self.solver, self.equation = solver or problem.solvers[0], problem.fingerprint()
        self.counts = {split: sampling.count(split) for split in SPLITS}
        self.histories: HistorySolver | None = None
        # A gas's default front is not stored, since the data shows it.
        has_no_front = problem.signals or (problem.named_front is None and problem.front == BY_HEAT)
        self.front = None if has_no_front else problem.front
        if isinstance(problem, ODEProblem) and problem.signals:
            self.histories = HistorySolver(problem, self.solver, pace or Pace(), sampling.seed)
            if not problem.is_forced:  # A forcing is known only over the problem's own times.
                self.counts[LONGER] = max(1, round(LONGER_FRACTION * sampling.test))
            key = [SIGNALS_RECIPE, self.equation, asdict(sampling), asdict(self.histories.pace), self.solver, audit > 0]
        else:
            key = [RECIPE, self.equation, asdict(sampling), self.solver, own_times, audit > 0]
            key += [asdict(self.front)] if self.front else []
        self._check_settings()
        super().__init__(problem.name, fingerprint(*key)[:16], data_dir)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if isinstance(self.problem, Observed):
            self._parent(self.problem).generate_shard(index, count, workers)
        elif not self.cached.exists():
            self._complete([chunk for split in self.counts for chunk in self._chunks(split)][index::count], workers)

    def solve(self, inputs: np.ndarray, workers: int, use: str = "added") -> Trajectories:
        if isinstance(self.problem, Observed):
            return _observed(self.problem, self._parent(self.problem).solve(inputs, workers, use))
        works = [chunk.work for chunk in self._chunks(use, inputs)]
        return _runs(run_now(works, workers, threads=self._is_compiled))

    @property
    def solves_quickly(self) -> bool:
        """Whether the solver is compiled, so that solving a whole split again takes only seconds."""
        return self._parent(self.problem).solves_quickly if isinstance(self.problem, Observed) else self._is_compiled

    def solve_at(self, inputs: np.ndarray, times: np.ndarray) -> Trajectories:
        """Solve these inputs at the same given times, without storing the result."""
        if isinstance(self.problem, Observed):
            return _observed(self.problem, self._parent(self.problem).solve_at(inputs, times))
        return Trajectories(inputs, np.tile(times, (len(inputs), 1)), self.problem.solve(inputs, times, self.solver))

    def calibration(self, count: int, workers: int) -> Trajectories:
        """Return `count` runs that no split holds, for calibrating the error estimate. They are cached too."""
        if isinstance(self.problem, Observed):
            return _observed(self.problem, self._parent(self.problem).calibration(count, workers))
        inputs = self._sample(self.sampling.unseen(count), "test")
        return _runs(self._extra(f"calibration-{count}", lambda: vars(self.solve(inputs, workers, "calibration"))))

    def solves(self, data: DataSet) -> bool:
        return self._reproduces(data.blocks("train"))

    def resembles(self, data: DataSet) -> bool:
        """Compare every trajectory with a new solve if the solver is compiled, and otherwise a few."""
        if self.histories:
            return self.solves(data)
        problem, floors = self.problem, noise_floors(data.blocks("train"))
        blocks: Iterable[Trajectories] = (block for split in SPLITS for block in data.blocks(split))
        if not self._is_compiled:
            blocks = audited_rows(problem, data.blocks("train"), RECHECKED_RUNS)
        for block in blocks:
            try:
                again = problem.solve(block.inputs, data.header.times, self.solver)
            except SolveError:
                return False
            for times, states, truth in zip(block.times, block.states, again, strict=True):
                stored, solved = states[np.isin(times, data.header.times)], truth[np.isin(data.header.times, times)]
                if problem.disagreement(stored, solved, floors) > RESEMBLANCE_FACTOR * problem.agreement:
                    return False
        return True

    def _check_settings(self) -> None:
        problem = self.problem
        if self.solver not in problem.solvers:
            others = " or ".join(problem.solvers)
            raise InputError(f"data.solver={self.solver} cannot solve {problem.name}. Use {others}.")
        if self.histories and self.sampling.method == "grid":
            raise InputError("histories of signals lie on no grid. Use data.sampling=sobol.")
        if not problem.grid and np.array_equal(*problem.corners):
            raise InputError(
                f"no input of {problem.name} has a range, so nothing varies. Give one, such as {{'k': (0.02, 0.06)}}, "
                "or solve it with lilan.Solver."
            )
        if self.own_times and problem.grid:
            raise InputError("a PDE is stored at its given times. Leave out data.own_times, and give more times.")
        for split in SPLITS:
            n_times = min(len(problem.times), self._max_training_times) if split == "train" else len(problem.times)
            check_size((self.counts[split], n_times, len(problem.state_names)), f"data.{split}")

    def _is_current(self) -> bool:
        if not self.cached.exists():
            files = sorted(self.parts.glob("*.npz" if self.histories else "train-*.npz"))
            return self._reproduces(_stored(Part(file, dict)) for file in files)
        data = DataSet(self.cached)
        if self.histories:
            return self.solves(data)
        inputs = self.problem.sample(self.sampling, "train")
        return np.allclose(data.inputs("train"), inputs, rtol=1e-9, atol=0) and self.solves(data)

    def _reproduces(self, blocks: Iterable[Trajectories]) -> bool:
        """Return whether the problem, as it is now, gives a few of these runs."""
        if self.histories:
            return all(isinstance(runs, Histories) and self.histories.reproduces(runs) for runs in islice(blocks, 1))
        # A batch of fields may have taken other steps than one field alone.
        limit = max(REPRODUCED, 100 * self.problem.tolerances.get("error", 0))
        for one in audited_rows(self.problem, blocks, RECHECKED_RUNS):
            try:
                with warnings.catch_warnings(action="ignore"):
                    again = self._solved_as_before(one)
            except SolveError:
                return False
            if self.problem.disagreement(one.states[np.isin(one.times, self.problem.times)], again) > limit:
                return False
        return True

    def _solved_as_before(self, one: Trajectories) -> np.ndarray:
        """Solve at the problem's times by the same steps as before, since others would shift a sharp front."""
        given = np.isin(one.times[0], self.problem.times)
        if given.all():
            (states,) = self.problem.solve(one.inputs, self.problem.times, self.solver)
            return states[np.isin(self.problem.times, one.times)]
        times, states = solve_with_own_times(self.problem, one.inputs, self.solver)
        return states[np.isin(times, one.times[0, given])]

    def _parent(self, problem: Observed) -> "EquationSource":
        settings = (self.sampling, self.solver, self.data_dir, self.own_times, self.audit, self.pace)
        return EquationSource(problem.parent, *settings)

    def _write(self, workers: int) -> None:
        problem = self.problem
        if isinstance(problem, Observed):
            parent = self._parent(problem).generate(workers)
            origin = parent.header.origin
            splits = {split: map(partial(_observed, problem), parent.blocks(split)) for split in self.counts}
        else:
            by_split = {split: self._chunks(split) for split in self.counts}
            chunks = [chunk for of_split in by_split.values() for chunk in of_split]
            self._complete(chunks, workers)
            origin = {"solve_seconds": seconds_of(chunks)}
            if not self.histories:
                origin["own_times"] = self._has_own_times
            if self.audit:
                origin["audit"] = self._audited(by_split["train"], workers)
            splits = {split: map(_stored, of_split) for split, of_split in by_split.items()}
        others = {"front": self.front, "derived": list(problem.derived_names)}
        header = Header.of_problem(problem, problem.state_names, origin | self._origin(), **others)
        write_dataset(self.cached, header, splits)

    def _origin(self) -> dict[str, Any]:
        """Return what the data set records about the settings that made it."""
        problem = self.problem
        origin = {
            "problem": problem.name,
            "equation": self.equation,
            "key": self.key,
            "recipe": SIGNALS_RECIPE if self.histories else RECIPE,
            "sampling": asdict(self.sampling),
            "solver": problem.resolve_solver(self.solver),
        }
        if self.histories:
            return origin | {"is_forced": bool(self.histories.problem.is_forced)}
        return origin | {
            "tolerances": problem.tolerances,
            "input_meanings": getattr(problem, "uncertain_reactions", {}),
            "logarithmic": (problem.logarithmic & (self.sampling.method != "grid")).tolist(),
        }

    def _audited(self, chunks: list[Part], workers: int) -> dict[str, Any]:
        if self.histories:
            return self.histories.audit(Histories(**vars(_stored(chunks[0]))), self.audit)
        rows, floors = audited_rows(self.problem, map(_stored, chunks), self.audit), noise_floors(map(_stored, chunks))
        # Where the solves ran in threads, starting processes would take longer than the audit.
        return audit_trajectories(self.problem, rows, self.solver, floors, 1 if self._is_compiled else workers)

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
        if self.front and self.front.kind != "level":  # Only closely spaced times locate such a front.
            return True
        probes = self.problem.sample(Sampling(train=1, val=1, test=3, method="random"), "test")
        inputs = np.vstack([self.problem.corners, probes])
        if self._is_compiled:
            return needs_own_times(self.problem, inputs, self.solver)
        with progress_bar(f"Trying the times of {self.problem.name}", len(inputs)) as bar:
            for row in inputs:
                if needs_own_times(self.problem, row[None], self.solver):
                    return True
                bar.update()
        return False

    @property
    def _max_training_times(self) -> int:
        """The most times in a training trajectory. With many inputs, more trajectories help more than more times."""
        if self.histories or self.problem.grid or np.sum(np.ptp(self.problem.corners, axis=0) > 0) <= FEW_INPUTS:
            return sys.maxsize
        values_per_time = self.sampling.train * (len(self.problem.state_names) + OVERHEAD_PER_TIME)
        return max(MIN_TIMES, TRAINING_VALUES // values_per_time)

    def _chunks(self, use: str, inputs: np.ndarray | None = None) -> list[Part]:
        """Divide the solves of a split, or of the given inputs for another use, into parts."""
        inputs = self._inputs[use] if inputs is None else inputs
        size = self._chunk_size(use)
        blocks = {first: inputs[first : first + size] for first in range(0, len(inputs), size)}
        return [
            Part(self.parts / f"{use}-{first}-{len(block)}.npz", self._work(block, use, first), len(block))
            for first, block in blocks.items()
        ]

    def _chunk_size(self, use: str) -> int:
        if self.histories:
            size = COMPILED_SIGNALS_CHUNK if self._is_compiled else SIGNALS_CHUNK
            return min(size, LONGER_CHUNK) if use == LONGER else size
        if self._is_compiled:
            return COMPILED_CHUNK
        return CHUNK if self.problem.grid or len(self.problem.state_names) <= MANY_STATES else 1

    def _work(self, inputs: np.ndarray, use: str, first: int) -> Callable[[], dict[str, np.ndarray]]:
        if self.histories:
            return self.histories.work(inputs, use, first)
        n_times = len(self.problem.times) + (EXTRA_TIMES if self._has_own_times else 0)
        is_thinned = use in ("train", "added") and self._max_training_times < n_times
        max_times = self._max_training_times if is_thinned else None
        return partial(_solve_chunk, self.problem, inputs, self.solver, self._has_own_times, max_times)

    def _sample(self, sampling: Sampling, split: str) -> np.ndarray:
        inputs = self.problem.sample(sampling, split)
        return self.problem.without_signals(inputs) if self.histories else inputs

    @cached_property
    def _inputs(self) -> dict[str, np.ndarray]:
        """The constant inputs of each split. Runs under signals may share theirs, since their histories differ."""
        inputs = {split: self._sample(self.sampling, split) for split in SPLITS}
        if LONGER in self.counts:
            inputs[LONGER] = self._sample(self.sampling.unseen(self.counts[LONGER]), "test")
        rows = [{row.tobytes() for row in inputs[split]} for split in SPLITS]
        if not self.histories and len(set.union(*rows)) < sum(map(len, rows)):
            raise InputError("two splits would share a trajectory. Change data.train, data.val or data.test.")
        return inputs


def _observed(problem: Observed, block: Trajectories) -> Trajectories:
    """Convert runs of the problem's parent, and refuse a derived output that is not finite."""
    signals = block.signals if isinstance(block, Histories) else None
    states = problem.from_solved(block.inputs, block.times, block.states, signals)
    for row, time, column in np.argwhere(~np.isfinite(states) & block.present[:, :, None])[:1]:
        raise SolveError(
            f"the output '{problem.state_names[column]}' is {states[row, time, column]} at t = "
            f"{block.times[row, time]:g}, {problem.describe(block.inputs[row], problem.constant_names)}. Make it "
            "finite there, as by adding a small number under a division or a logarithm."
        )
    return replace(block, states=states)


def _runs(arrays: dict[str, np.ndarray]) -> Trajectories:
    return Histories(**arrays) if "signals" in arrays else Trajectories(**arrays)


def _stored(chunk: Part) -> Trajectories:
    return _runs(chunk.results())


def _solve_chunk(
    problem: Problem, inputs: np.ndarray, solver: str, own_times: bool, max_times: int | None
) -> dict[str, np.ndarray]:
    if own_times:
        times, states = solve_with_own_times(problem, inputs, solver, max_times)
    elif max_times:
        times, states = solve_at_some_times(problem, inputs, solver, max_times)
    else:
        states = problem.solve(inputs, problem.times, solver)
        times = np.broadcast_to(problem.times, states.shape[:2])
    return {"inputs": inputs, "times": times, "states": states}

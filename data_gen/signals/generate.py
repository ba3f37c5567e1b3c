"""An equation with signals -> data set: in parallel, audited, cached, and resumed after an interruption."""

from dataclasses import asdict, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.base.fingerprint import fingerprint
from data_gen.problems.ode import ODEProblem
from data_gen.sets.audit import noise_floors
from data_gen.sets.cache import CachedData
from data_gen.sets.dataset import LONGER, SPLITS, DataSet, Header, Histories, write_dataset
from data_gen.sets.hdf5 import check_size
from data_gen.sets.parts import Part, complete, seconds_of
from data_gen.sets.sampling import Sampling
from data_gen.signals.draws import Draws, Pace
from data_gen.signals.settling import longest_pause
from data_gen.signals.solve import by_library, solve_histories

RECIPE = 1  # in the cache's key: raised when the same settings would give other data
CHUNK, LIBRARY_CHUNK = 32, 4  # runs that are solved, saved and resumed together
LONGER_FACTOR, LONGER_SHARE = 16, 1 / 16  # the longer runs' length over the others', and their count over data.test
AUDITED_INTERVALS = 4  # for each of data.audit
RECHECKED = 4  # runs that are solved again before a user's cached data is used
SAME = 1e-6  # a difference between two solves of one run


class HistoryGenerator(CachedData):
    problem: ODEProblem

    def __init__(
        self, problem: ODEProblem, sampling: Sampling, solver: str | None, pace: Pace, audit: int, data_dir: Path
    ) -> None:
        self.problem, self.sampling, self.audit = problem, sampling, audit
        self.pace, self.solver = pace, solver or problem.solvers[0]
        self.names = (problem.constant_names, problem.state_names)
        if self.solver not in problem.solvers:
            raise InputError(f"data.solver={solver} cannot solve {problem.name}. Use {' or '.join(problem.solvers)}.")
        if sampling.method == "grid":
            raise InputError("histories of signals lie on no grid. Use data.sampling=sobol.")
        self.counts = {split: sampling.count(split) for split in SPLITS}
        if not problem.is_forced:  # whose forcing is known only over its own times
            self.counts[LONGER] = max(1, round(LONGER_SHARE * sampling.test))
        for split in SPLITS:
            check_size((self.counts[split], len(problem.times), len(problem.state_names)), f"data.{split}")
        self.equation = problem.fingerprint()
        key = fingerprint(RECIPE, self.equation, asdict(sampling), asdict(pace), self.solver, audit > 0)[:16]
        super().__init__(problem.name, key, data_dir)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if not self.cached.exists():
            self._complete([chunk for split in self.counts for chunk in self._chunks(split)][index::count], workers)

    def solves(self, data: DataSet) -> bool:
        return self._gives(data.histories("train", slice(RECHECKED)))

    resembles = solves

    def _is_current(self) -> bool:
        if self.cached.exists():
            return self.solves(DataSet(self.cached))
        done = sorted(self.parts.glob("*.npz"))[:1]
        return all(self._gives(_stored(Part(file, dict))[:RECHECKED]) for file in done)

    def _gives(self, runs: Histories) -> bool:
        states = np.empty(runs.states.shape)
        solve_histories(self.problem, runs.inputs, runs.times, runs.signals, states, solver=self.solver)
        return all(self.problem.disagreement(*pair) <= SAME for pair in zip(runs.states, states, strict=True))

    def _write(self, workers: int) -> None:
        problem, by_split = self.problem, {split: self._chunks(split) for split in self.counts}
        chunks = [chunk for own in by_split.values() for chunk in own]
        self._complete(chunks, workers)
        origin = {
            "problem": problem.name,
            "equation": self.equation,
            "key": self.key,
            "recipe": RECIPE,
            "sampling": asdict(self.sampling),
            "solver": problem.resolve_solver(self.solver),
            "solve_seconds": seconds_of(chunks),
            "is_forced": bool(problem.is_forced),
        }
        if self.audit:
            origin["audit"] = self._audited(_stored(by_split["train"][0]))
        header = Header.with_signals(problem, problem.state_names, origin)
        write_dataset(self.cached, header, {split: map(_stored, own) for split, own in by_split.items()})

    def _audited(self, runs: Histories) -> dict[str, Any]:
        """Single intervals, since a second solver would take long to start anew at each time of a whole run."""
        problem, rng, floors = self.problem, np.random.default_rng(0), noise_floors([runs])
        method = "bdf" if problem.resolve_solver(self.solver) == "lsoda" else "lsoda"
        control = replace(problem.compiled_control, rtol=min(problem.compiled_rtol, 1e-6))
        sizes, differences, failure = 1e-3 * np.abs(runs.states).max(axis=(0, 1)), [], ""
        for _ in range(AUDITED_INTERVALS * self.audit):
            one, k = runs[rng.integers(len(runs), size=1)], rng.integers(runs.times.shape[1] - 1)
            (cell,), (start, end) = problem.with_signals(one.inputs, one.signals[:, k]), one.times[0, k : k + 2]
            try:
                truth = by_library(problem, one.states[0, k], cell, start, end - start, control, method)
            except SolveError as error:
                failure = str(error)
                continue
            differences.append(problem.disagreement(one.states[:, k + 1], truth[None], floors + sizes))
            if differences[-1] > problem.agreement:
                raise InputError(
                    f"the data is not accurate: solved again with {method.upper()}, a step of {problem.name} "
                    f"{problem.describe(cell)} differs by {differences[-1]:.1e}, and the limit is "
                    f"{problem.agreement:g}. {problem.remedy} data.audit=0 keeps it as it is."
                )
        if not differences:
            return {"steps": 0, "method": failure}
        return {"steps": len(differences), "method": method.upper(), "difference": max(differences)}

    def _complete(self, chunks: list[Part], workers: int) -> None:
        complete(chunks, workers, f"Solving {self.problem.name}", threads=self._is_compiled)

    @cached_property
    def draws(self) -> Draws:
        pace = self.pace
        if pace.varies and pace.longest is None:
            pace = replace(pace, longest=longest_pause(self.problem))
        return Draws(self.problem, pace)

    @cached_property
    def _is_compiled(self) -> bool:
        return self.problem.resolve_solver(self.solver) == "rosenbrock"

    def _chunks(self, split: str) -> list[Part]:
        if split == LONGER:
            sampled = self.problem.sample(self.sampling.unseen(self.counts[split]), "test")
        else:
            sampled = self.problem.sample(self.sampling, split)
        inputs, size = self.problem.without_signals(sampled), CHUNK if self._is_compiled else LIBRARY_CHUNK
        if split == LONGER:
            size = min(size, 8)
        parts = []
        for first in range(0, len(inputs), size):
            own = inputs[first : first + size]
            seeds = [[self.sampling.seed, list(self.counts).index(split), first + row] for row in range(len(own))]
            work = partial(_solve_chunk, self.problem, self.draws, own, seeds, split == LONGER, self.solver)
            parts.append(Part(self.parts / f"{split}-{first}-{len(own)}.npz", work, len(own)))
        return parts


def _stored(chunk: Part) -> Histories:
    return Histories(*chunk.read_all("inputs", "times", "states", "signals"))


def _solve_chunk(
    problem: ODEProblem, draws: Draws, inputs: np.ndarray, seeds: list[list[int]], is_longer: bool, solver: str
) -> dict[str, np.ndarray]:
    draw = partial(draws.longer_history, factor=LONGER_FACTOR) if is_longer else draws.history
    times, signals = map(np.array, zip(*(draw(np.random.default_rng(seed)) for seed in seeds), strict=True))
    states = np.empty((*times.shape, len(problem.state_names)))
    failures = solve_histories(problem, inputs, times, signals, states, solver=solver)
    if failures and not is_longer:
        raise SolveError(next(iter(failures.values())))
    is_over = np.isnan(states[:, :, 0])  # a longer run may outlast the solution, and then just ends there
    times[is_over], signals[is_over] = np.nan, np.nan
    return {"inputs": inputs, "times": times, "states": states, "signals": signals}

"""Simulator -> data set: a budget of runs, each stored as it finishes."""

import functools
import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from data_gen.base.errors import InputError, SimulatorFailed, listing
from data_gen.base.files import make_folder, remove_leftovers
from data_gen.base.fingerprint import fingerprint
from data_gen.base.locks import in_turn
from data_gen.base.progress import progress_bar
from data_gen.base.shapes import Shapes, count_states, has_fields, state_names_of
from data_gen.sets.dataset import (
    BLOCK_VALUES,
    MOST_POOLED,
    SPLITS,
    DataSet,
    Header,
    Trajectories,
    copy_dataset,
    write_dataset,
)
from data_gen.sets.hdf5 import MAX_VALUES, check_size
from data_gen.sets.sampling import towards_faces
from data_gen.simulators.calls import Call, Failure
from data_gen.simulators.resolution import ADDED_TIMES, refined_times, roughness, worst_miss
from data_gen.simulators.results import describe_shapes
from data_gen.simulators.reuse import StoreChooser, check_dataset
from data_gen.simulators.running import run_all, stop_idle_workers
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunStore, Summary

log = logging.getLogger("lilan")
FIRST_RUNS = 8  # whose cost decides the default budget. If they all fail, no more are made
DEFAULT_SECONDS, DEFAULT_VALUES = 240, 120_000_000  # that the default budget takes at most, on one core
FEWEST, MOST = 32, 1024  # runs in a default budget
FEW_RANGES = 3  # up to which the faces of the box get more runs. With more, nearly every run is near a face anyway
LEAST_GOOD = 4
ABSURD = 1e9  # times the size that nine runs in ten keep below
LOGGED_FAILURES = 20
VAL_SHARE, TEST_SHARE = 0.1, 0.1
ROUGHNESS_SAMPLE = 32  # The times are checked on the roughest of this many runs. Reading more would be slow.
UNRESOLVED = "unresolved_times"  # the key of that check's warning, in a store's notes and in a data set's origin


class RunMaker:
    """Makes the data set of a simulator's first `runs` runs, and reuses those that are stored.

    With `pools`, few runs are not split. With `checks`, a stored run is repeated before any is reused, and one further
    run checks that the times resolve the outputs.
    """

    store: RunStore  # It is chosen when runs are first needed, since that may cost a run.

    def __init__(
        self,
        problem: Simulator,
        runs: int | None,
        method: str,
        seed: int,
        pools: bool,
        data_dir: Path,
        checks: bool = True,
    ) -> None:
        if not problem.ranges:
            raise InputError(
                f"no input of {problem.name} has a range, so there is nothing between its runs to learn. "
                "Give one, such as {'k': (0.5, 2)}."
            )
        if method == "grid":
            raise InputError("a grid cannot grow with data.runs. Use data.sampling=sobol for a simulator.")
        self.problem, self.given_runs, self.method, self.seed, self.pools = problem, runs, method, seed, pools
        self.equation, self.data_dir, self.checks = problem.fingerprint(), data_dir, checks
        name = re.sub(r"[^A-Za-z0-9_]", "_", problem.name)[:40]
        self.stem = data_dir / f"{name}-{fingerprint(*self._deciding())[:16]}"
        # The function is captured once, so that all runs of the job come from the same code.
        self.program = functools.cache(functools.partial(problem.program, reuse_workers=False))

    def generate(self, workers: int, path: Path | None = None) -> DataSet:
        """Return the data set, made now if need be, and copied to `path` if one is given."""
        with in_turn(self._first_folder() / "lock", f"running {self.problem.name}"), _workers_stopped_afterwards():
            self._open_store(is_shard=False)
            runs = self.given_runs or self._default_runs(workers)
            self._complete(range(runs), workers)
            summaries, shapes = self._summaries(runs)
            failed = [number for number, one in enumerate(summaries) if one.failure]
            pools = self.pools and runs <= MOST_POOLED
            key = fingerprint(self.store.folder.name, runs, failed, pools, self.problem.units)[:16]
            origin = self._origin(key, summaries)
            if warning := self._unresolved_times(summaries):
                origin[UNRESOLVED] = warning
            stop_idle_workers()  # Writing needs their memory.
            # Before format 7, a file with signals omitted the failed runs. Such a file must not be found in the cache.
            tags = "-unresolved" * bool(warning) + "-failed" * bool(failed and self.problem.signals)
            file = self.store.folder.with_suffix(f".{runs}-{key[:8]}{tags}.h5")
            if not file.exists():
                remove_leftovers(file)
                self._write(file, origin, summaries, shapes, pools)
        if failed:
            kinds = Counter(one.failure.kind for one in summaries if one.failure)
            counts = listing(f"{count} {kind}" for kind, count in kinds.items())
            remedy = f"{self.store.folder}/failed-*.json say why; delete one to have it tried again"
            log.warning("%d of %d runs failed and are skipped (%s). %s.", len(failed), runs, counts, remedy)
        return copy_dataset(DataSet(file), path)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if self.given_runs is None:
            raise InputError("the shards of a simulator must agree on a budget. Give data.runs=N.")
        self._first_folder()
        with _workers_stopped_afterwards():
            self._open_store(is_shard=True)
            self._complete(range(index, self.given_runs, count), workers)

    def has_made(self, data: DataSet) -> bool:
        """Return whether a data set is of this function and budget. Raise if a repeat of one of its runs differs."""
        origin = data.header.origin
        if origin.get("equation") != self.equation or self.given_runs not in (None, origin.get("runs")):
            return False
        if self.checks:
            with _workers_stopped_afterwards():
                check_dataset(self.problem, self.program, data)
        return True

    def _deciding(self) -> list[Any]:
        """All that decides the runs."""
        return [self.equation, self.method, self.seed]

    def _call(self, number: int, inputs: np.ndarray) -> Call:
        return self.problem.call(inputs, self.problem.times)

    def _first_folder(self) -> Path:
        """Create the first store's folder, which also holds the lock of all stores with this stem."""
        folder = self.stem.with_suffix(".runs")
        if not folder.exists() and any(self.data_dir.glob(f"{folder.name.rpartition('-')[0]}-*.runs")):
            log.info(
                "The stored runs of %s are of another function, inputs or seed, so none is reused.", self.problem.name
            )
        return make_folder(folder, "data_dir=DIR")

    def _open_store(self, is_shard: bool) -> None:
        self.store = StoreChooser(self.problem, self.stem, self.program, self._call).choose(self.checks, is_shard)

    def _unresolved_times(self, summaries: list[Summary]) -> str | None:
        """Return a warning if the times miss what happens between them. The run that shows it is made once."""
        notes, problem = self.store.notes(), self.problem
        if UNRESOLVED in notes or not self.checks or problem.signals:  # Under signals, runs have steps of all lengths.
            return notes.get(UNRESOLVED)
        good = [number for number, one in enumerate(summaries) if not one.failure][:ROUGHNESS_SAMPLE]
        number = max(good, key=lambda number: roughness(self.store.result(number)))
        inputs, stored = summaries[number].inputs, self.store.result(number)
        try:
            program = self.program()
        except InputError:  # The check of the stored runs has said why none can be made here.
            return None
        log.info("Making one more run, at finer times, to check that the times resolve %s.", problem.name)
        call = problem.call(inputs, refined_times(problem.times))
        timeout = problem.timeout and (1 + ADDED_TIMES) * problem.timeout
        ((_, outcome),) = run_all(program, {number: call}, timeout, 1, problem.executor)
        warning = None
        if outcome.result is None or outcome.result.shapes != stored.shapes:
            reason = outcome.failure.reason if outcome.failure else "it returned other outputs"
            log.info("That run failed, since %s. So nothing between the times is checked.", reason)
        elif miss := worst_miss(stored, outcome.result):
            warning = (
                f"the times of {problem.name} do not resolve {miss.output}: at t = {miss.time:.4g}, interpolation "
                f"between them is off by {miss.error:.0%} of its range. The test errors and the error estimate hold "
                "only at the stored times. Give the Simulator more times there."
            )
        self.store.note(**{UNRESOLVED: warning})
        return warning

    def _default_runs(self, workers: int) -> int:
        """A power of two. It follows from the stored runs alone, so every later job chooses the same."""
        self._complete(range(FIRST_RUNS), workers)
        first = [self.store.summary(number) for number in range(FIRST_RUNS)]
        good = [one for one in first if one.shapes]
        seconds = float(np.quantile([one.seconds for one in good], 0.25))  # a worker's first run builds the model
        values = len(self.problem.times) * count_states(good[0].shapes or {})
        affordable = min(DEFAULT_SECONDS / max(seconds, 1e-9), DEFAULT_VALUES / values)
        runs = int(np.clip(2 ** np.floor(np.log2(affordable)), FEWEST, MOST))
        runs = max(FIRST_RUNS, min(runs, MAX_VALUES // values))
        cost = tqdm.format_interval(runs * seconds)
        log.info(
            "A run takes %.3g s, so data.runs is %d: %s on one core. Give data.runs=N for another.", seconds, runs, cost
        )
        return runs

    def _inputs(self, count: int) -> np.ndarray:
        """The first `count` of a sequence that is the same however long it gets."""
        from scipy.stats import qmc  # slow to import, and stored runs do not need it

        problem, rng = self.problem, np.random.default_rng(self.seed)
        varies = np.ptp(problem.corners, axis=0) > 0
        shares = np.zeros((count, len(varies)))
        if self.method == "random":
            shares[:, varies] = rng.random((count, varies.sum()))
        else:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # counts need not be powers of two
                shares[:, varies] = qmc.Sobol(int(varies.sum()), rng=rng).random(count)
            if len(problem.ranges) <= FEW_RANGES:
                is_range = [name in problem.ranges for name in problem.input_names]
                shares[:, is_range] = towards_faces(shares[:, is_range])
        return problem.without_signals(problem.at_fractions(shares))

    def _complete(self, numbers: Sequence[int], workers: int) -> None:
        stored = {number: self.store.summary(number) for number in numbers if self.store.has(number)}
        failures = {number: one.failure for number, one in stored.items() if one.failure}
        has_succeeded = len(failures) < len(stored)
        missing = [number for number in numbers if number not in stored or not has_succeeded]
        if not missing:
            return
        if not has_succeeded:  # they may have failed for a reason that is gone, such as a missing program
            failures = {}
        problem, inputs = self.problem, self._inputs(max(missing) + 1)
        calls = {number: self._call(number, inputs[number]) for number in missing}
        bar = progress_bar(f"Running {problem.name}", len(numbers), len(numbers) - len(missing))
        with bar, closing(problem.outcomes(calls, workers, self.program())) as outcomes:
            for number, outcome in outcomes:
                self.store.write(number, inputs[number], outcome)
                if outcome.failure:
                    failures[number] = outcome.failure
                    self._log_failure(number, inputs[number], outcome.failure, len(failures))
                elif outcome.result and not has_succeeded:
                    check_size((len(numbers), len(problem.times), outcome.result.states.shape[1]), "data.runs")
                    has_succeeded = True
                # Failures may finish long before any success does, so this waits for all of the first runs.
                if not has_succeeded and set(missing[:FIRST_RUNS]) <= set(failures):
                    self._give_up(inputs[missing[0]], failures[missing[0]], len(missing[:FIRST_RUNS]))
                bar.set_postfix_str(f"{len(failures)} failed", refresh=False)
                bar.update()

    def _log_failure(self, number: int, row: np.ndarray, failure: Failure, count: int) -> None:
        with tqdm.external_write_mode():
            if count <= LOGGED_FAILURES:
                log.warning("run %d failed %s: %s.", number, self.problem.describe(row), failure.reason)
            if count == LOGGED_FAILURES:
                log.warning("further failures are only counted, and written to %s.", self.store.folder)

    def _give_up(self, row: np.ndarray, failure: Failure, count: int) -> None:
        summary = f"the first {count} runs of {self.problem.name} all failed. The one {self.problem.describe(row)}"
        if failure.traceback:
            raise SimulatorFailed(f"{summary} raised this:\n\n{failure.traceback.rstrip()}")
        raise InputError(f"{summary} failed since {failure.reason}.")

    def _summaries(self, runs: int) -> tuple[list[Summary], Shapes]:
        """With the shapes that most runs have. A run that is unlike the others has failed too."""
        summaries = [self.store.summary(number) for number in range(runs)]
        good = [one for one in summaries if one.shapes]
        ((common, _),) = Counter(frozenset((one.shapes or {}).items()) for one in good).most_common(1)
        shapes = next(one.shapes for one in good if one.shapes and set(one.shapes.items()) == common)
        usual = float(np.quantile([one.largest for one in good], 0.9, method="lower"))
        for number, one in enumerate(summaries):
            reason = None
            if one.shapes and one.shapes != shapes:
                reason = f"it returned {describe_shapes(one.shapes)}, and most runs {describe_shapes(shapes)}"
            elif one.largest > ABSURD * usual > 0:
                reason = f"it reaches {one.largest:.3g}, and nine runs in ten stay below {usual:.3g}"
            if reason:
                summaries[number] = replace(one, failure=Failure("nonsense", reason))
                log.warning("run %d is skipped %s: %s.", number, self.problem.describe(one.inputs), reason)
        if (count := sum(not one.failure for one in summaries)) < LEAST_GOOD:
            raise InputError(
                f"only {count} of {runs} runs succeeded, and training needs {LEAST_GOOD}. Raise data.runs, or narrow "
                f"the inputs. The failures are in {self.store.folder}."
            )
        return summaries, shapes

    def _write(self, file: Path, origin: dict[str, Any], summaries: list[Summary], shapes: Shapes, pools: bool) -> None:
        problem = self.problem
        good = {number: one for number, one in enumerate(summaries) if not one.failure}
        own_times = [one.times for one in good.values() if one.times is not None]
        header = Header(
            times=problem.times,
            input_names=problem.input_names,
            state_names=state_names_of(shapes),
            units=problem.units,
            input_bounds=problem.bounds,
            origin=origin | {"logarithmic": problem.logarithmic.tolist()},
            choices=problem.choices,
            shapes=shapes if has_fields(shapes) else {},
            ends_early=any(times[-1] < problem.times[-1] for times in own_times),
            failed=[one.inputs.tolist() for one in summaries if one.failure],
        )
        n_val, n_test = (0 if pools else max(1, round(share * len(good))) for share in (VAL_SHARE, TEST_SHARE))
        splits = np.split(list(good), [len(good) - n_val - n_test, len(good) - n_test])
        length = max(len(problem.times), *map(len, own_times))
        blocks = (self._padded(numbers, length, shapes) for numbers in splits)
        write_dataset(file, header, dict(zip(SPLITS, blocks, strict=True)))

    def _origin(self, key: str, summaries: list[Summary]) -> dict[str, Any]:
        return {
            "problem": self.problem.name,
            "equation": self.equation,
            "key": key,
            "runs": len(summaries),
            "failures": dict(Counter(one.failure.kind for one in summaries if one.failure)),
            "sampling": {"method": self.method, "seed": self.seed},
            "solve_seconds": sum(one.seconds for one in summaries),
        }

    def _padded(self, numbers: np.ndarray, length: int, shapes: Shapes) -> Iterator[Trajectories]:
        size = max(1, BLOCK_VALUES // (length * count_states(shapes)))
        for first in range(0, len(numbers), size):
            yield self._block(numbers[first : first + size], length, shapes)

    def _block(self, numbers: np.ndarray, length: int, shapes: Shapes) -> Trajectories:
        times = np.full((len(numbers), length), np.nan)
        states = np.full((*times.shape, count_states(shapes)), np.nan)
        for row, number in enumerate(numbers):
            result = self.store.result(number).arranged(shapes)
            times[row, : len(result.times)], states[row, : len(result.times)] = result.times, result.states
        return Trajectories(np.array([self.store.summary(number).inputs for number in numbers]), times, states)


@contextmanager
def _workers_stopped_afterwards() -> Iterator[None]:
    try:
        yield
    finally:
        stop_idle_workers()

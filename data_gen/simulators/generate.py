"""The source for simulators. It makes a budget of runs, and stores each as it finishes."""

import copy
import functools
import logging
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from data_gen.base.coordinates import check_coordinates_match, coordinate_mismatch
from data_gen.base.errors import InputError, SimulatorFailed, listing
from data_gen.base.files import make_folder, remove_leftovers
from data_gen.base.fingerprint import fingerprint
from data_gen.base.locks import in_turn, locked
from data_gen.base.progress import progress_bar
from data_gen.base.shapes import count_states
from data_gen.sets.dataset import MOST_POOLED, DataSet, Trajectories, copy_dataset
from data_gen.sets.hdf5 import MAX_VALUES, check_size
from data_gen.sets.sampling import sobol_points, towards_faces
from data_gen.sets.source import Source
from data_gen.signals.draws import HistorySampler, Pace
from data_gen.simulators.borrowing import borrow_runs
from data_gen.simulators.calls import Call, Failure, Outcome
from data_gen.simulators.catalogue import Catalogue, folder_prefix
from data_gen.simulators.dataset import is_longer, screened_runs, write_runs
from data_gen.simulators.noise import HAS_AGREED, IS_RANDOM, NOISE, NoiseCheck
from data_gen.simulators.repeats import describe_difference
from data_gen.simulators.requests import Request, as_realisations
from data_gen.simulators.resolution import ADDED_TIMES, refined_times, roughness, worst_miss
from data_gen.simulators.reuse import StoreChooser, check_dataset
from data_gen.simulators.running import run_all, stop_idle_workers
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunStore, Summary

log = logging.getLogger("lilan")
FIRST_RUNS = 8  # The cost of this many runs sets the default budget. If they all fail, the job stops early.
# The default budget takes at most this many seconds of one core and this many values, so that a first job ends soon and
# fits in memory. It has at least enough runs to learn from, and at most as many as are cross-validated.
DEFAULT_SECONDS, DEFAULT_VALUES, MIN_DEFAULT_RUNS, MAX_DEFAULT_RUNS = 240, 120_000_000, 32, MOST_POOLED
FEW_RANGES = 3  # With up to this many ranges, the box's faces get more runs. With more, most runs lie near a face.
LOGGED_FAILURES = 20  # This many failures are logged one by one. More would bury the rest of the log.
ROUGHNESS_SAMPLE = 32  # The times are checked on the roughest of this many runs. Reading more would be slow.
UNRESOLVED = "unresolved_times"  # A store's notes and a data set's origin hold that check's warning under this key.
LONGER_FACTOR = 4  # A longer run under signals lasts this many times as long, which shows drift at a bearable cost.


class SimulatorSource(Source):
    """The source of the data set of a simulator's first `runs` runs. It reuses those that are stored.

    Run number i has the same inputs and signals whatever the budget. With `has_folds`, up to MOST_POOLED runs are all
    training runs. With `checks`, a stored run is repeated before any is reused, and one further run checks that the
    times resolve the outputs. If the simulator has signals, the optional part `draws` samples them at the given `pace`.

    `solve` and `outcomes` answer later requests for runs at any inputs, and go through the same store.
    """

    problem: Simulator
    store: RunStore  # It is chosen when runs are first needed, since that may cost a run.

    def __init__(
        self,
        problem: Simulator,
        runs: int | None,
        method: str,
        seed: int,
        has_folds: bool,
        data_dir: Path,
        checks: bool = True,
        pace: Pace | None = None,
    ) -> None:
        self.problem, self.given_runs, self.method, self.seed = problem, runs, method, seed
        self.has_folds, self.data_dir, self.checks, self.equation = has_folds, data_dir, checks, problem.fingerprint()
        self.catalogue = Catalogue(problem, method, seed, pace or Pace(), data_dir)
        self.stem = self.catalogue.stem
        self.runs_made = 0  # This counts the new runs that requests have cost.
        # The function is captured once, so that all runs of the job come from the same code.
        self.program = functools.cache(functools.partial(problem.program, reuse_workers=False))

    @functools.cached_property
    def draws(self) -> HistorySampler | None:
        return HistorySampler(self.problem, self.catalogue.pace) if self.problem.signals else None

    def generate(self, workers: int, path: Path | None = None) -> DataSet:
        """Make the runs that are missing, and return their data set. It is copied to `path` if one is given."""
        with in_turn(self._first_folder() / "lock", f"running {self.problem.name}"), _workers_stopped_afterwards():
            self._open_store(is_shard=False)
            runs = self.given_runs or self._default_runs(workers)
            self._complete(range(runs), workers, runs)
            summaries, shapes = screened_runs(self.problem, self.store, runs)
            check_coordinates_match(self.problem.coordinates, shapes)
            failed = [number for number, one in enumerate(summaries) if one.failure]
            is_cross_validated = self.has_folds and runs <= MOST_POOLED
            described = [self.problem.units, *filter(None, [self.problem.coordinates])]
            key = fingerprint(self.store.folder.name, runs, failed, is_cross_validated, *described)[:16]
            origin = self._origin(key, summaries)
            if warning := self._unresolved_times(summaries):
                origin[UNRESOLVED] = warning
            if noise := NoiseCheck(self.store, self.chooser, summaries, workers).record(self.checks):
                origin[NOISE] = noise
            stop_idle_workers()  # Writing needs their memory.
            # Before format 7, a file with signals omitted the failed runs. Such a file must not be found in the cache.
            tags = "-unresolved" * bool(warning) + "-failed" * bool(failed and self.draws)
            tags += f"-noise{fingerprint(noise)[:4]}" * bool(noise)
            file = self.store.folder.with_suffix(f".{runs}-{key[:8]}{tags}.h5")
            if not file.exists():
                remove_leftovers(file)
                write_runs(file, self.problem, self.store, summaries, shapes, origin, is_cross_validated)
        if failed:
            counts = listing(f"{count} {kind}" for kind, count in origin["failures"].items())
            remedy = f"{self.store.folder}/failed-*.json say why; delete one to have it tried again"
            log.warning("%d of %d runs failed and are skipped (%s). %s.", len(failed), runs, counts, remedy)
        return copy_dataset(DataSet(file), path)

    def generate_shard(self, index: int, count: int, workers: int) -> None:
        if self.given_runs is None:
            raise InputError("the shards of a simulator must agree on a budget. Give data.runs=N.")
        self._first_folder()
        with _workers_stopped_afterwards():
            self._open_store(is_shard=True)
            self._complete(range(index, self.given_runs, count), workers, self.given_runs)

    def solve(
        self, inputs: np.ndarray, workers: int, times: np.ndarray | None = None, signals: np.ndarray | None = None
    ) -> Trajectories:
        """Return the runs at these inputs, and make and store those that are not stored yet.

        The times have the shape (T,) or (N, T), and are the problem's by default. The states are NaN in a run that
        failed, and after one has ended. The problem must know its outputs, as `Simulator.giving` tells it.
        """
        times = self.problem.times if times is None else times
        states = np.empty((len(inputs), times.shape[-1], len(self.problem.state_names)))
        self.problem.through(self).solve_into(states, inputs, times, workers, signals)
        return Trajectories(inputs, np.broadcast_to(times, states.shape[:2]).copy(), states)

    def count_missing(
        self, inputs: np.ndarray, times: np.ndarray | None = None, signals: np.ndarray | None = None
    ) -> int:
        """Return how many new runs `solve` would make for these arguments."""
        calls = self.problem.calls_at(inputs, self.problem.times if times is None else times, signals)
        request = self._request(calls, self.problem.executor)
        return len(request.missing if request else calls)

    def outcomes(
        self, calls: Mapping[int, Call], workers: int, executor: Executor | None
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each call's key and outcome, from the store or else from a new run that is then stored."""
        problem, request = self.problem.on(executor), self._request(calls, executor)
        self.runs_made += len(request.missing if request else calls)
        if request is None:
            return run_all(problem.program(), calls, problem.timeout, workers, executor)
        return request.outcomes(problem.program, workers)

    def _request(self, calls: Mapping[int, Call], executor: Executor | None) -> Request | None:
        """Look the calls up. Return None, with a warning, if no run can be stored."""
        problem = self.problem.on(executor)
        try:
            make_folder(self.stem.with_suffix(".runs"), "data_dir=DIR in training")
        except InputError as error:
            log.warning("the runs of %s are not stored: %s", problem.name, error)
            return None
        chooser = StoreChooser(problem, self.catalogue, functools.cache(problem.program), self._call)
        stores = chooser.for_requests(self.checks)
        self.runs_made += sum(map(len, chooser.check.repeats.values()))
        if problem.stochastic or stores[0].store.notes().get(IS_RANDOM):
            calls = as_realisations(problem, calls)
        return Request(problem, calls, stores)

    def has_made(self, data: DataSet) -> bool:
        """Return whether a data set is of this function and budget. Raise if a repeat of one of its runs differs."""
        origin = data.header.origin
        if origin.get("equation") != self.equation or self.given_runs not in (None, origin.get("runs")):
            return False
        if self.checks:
            with _workers_stopped_afterwards():
                check_dataset(self.problem, self.program, data)
        return True

    def check_usable(self, data: DataSet) -> None:
        """Refuse a data set with other coordinates, or of another function or budget."""
        if fingerprint(data.header.coordinates) != fingerprint(self.problem.coordinates):
            raise InputError(
                f"{data.path} was written with other coordinates than those of {self.problem.name}. Delete it or "
                "choose another data.path. The runs that data_dir holds are reused."
            )
        if not self.has_made(data):
            raise InputError(
                f"{data.path} holds the runs of another function or another budget. Choose another data.path, or "
                "train on it with problem=data."
            )

    def _call(self, number: int, inputs: np.ndarray) -> Call:
        """Return the arguments of the run with this number, which also seeds its signals."""
        if self.draws is None:
            return self.problem.call(inputs, self.problem.times)
        rng = np.random.default_rng([self.seed, number])
        if is_longer(self.problem, number):
            return self.problem.call(inputs, *self.draws.longer_history(rng, LONGER_FACTOR))
        return self.problem.call(inputs, *self.draws.history(rng))

    def _first_folder(self) -> Path:
        """Check that there is a design, and create the first store's folder, which holds the lock of all its stores."""
        problem, folder = self.problem, self.stem.with_suffix(".runs")
        if not problem.ranges:
            raise InputError(
                f"no input of {problem.name} has a range, so there is nothing between its runs to learn. "
                "Give one, such as {'k': (0.5, 2)}."
            )
        if self.method == "grid":
            raise InputError("a grid cannot grow with data.runs. Use data.sampling=sobol for a simulator.")
        has_others = not folder.exists() and any(self.data_dir.glob(f"{folder_prefix(problem)}-*.runs"))
        if has_others and not self.catalogue.other_boxes():
            log.info("The stored runs of %s are of another function, times or seed, so none is reused.", problem.name)
        return make_folder(folder, "data_dir=DIR")

    def _open_store(self, is_shard: bool) -> None:
        self.chooser = StoreChooser(self.problem, self.catalogue, self.program, self._call)
        self.store = self.catalogue.describe(self.chooser.choose(self.checks, is_shard)).store
        # The coordinates are refused before any missing run is made, unless they fit one of the first stored runs.
        if coordinates := self.problem.coordinates:
            first = [self.store.summary(number) for number in self.store.successes()[:FIRST_RUNS]]
            reasons = [coordinate_mismatch(coordinates, one.shapes or {}) for one in first]
            if reasons and all(reasons):
                raise InputError(str(reasons[0]))

    def _unresolved_times(self, summaries: list[Summary]) -> str | None:
        """Return a warning if the times miss what happens between them. The run that shows it is made once."""
        notes, problem = self.store.notes(), self.problem
        if problem.is_steady:
            return None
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
        patient = copy.copy(problem)
        patient.timeout = problem.timeout and (1 + ADDED_TIMES) * problem.timeout
        stores = [self.catalogue.describe(self.store), *self.chooser.current_others()]
        ((_, outcome),) = Request(patient, {number: call}, stores).outcomes(lambda: program, 1)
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
        # This run also speaks against noise, if it agrees without having begun in the same random state.
        is_independent = not outcome.random_state and not summaries[number].random_state
        if is_independent and outcome.result and describe_difference(stored, outcome.result) is None:
            self.store.note(**{HAS_AGREED: True})
        return warning

    def _default_runs(self, workers: int) -> int:
        """Choose a budget that is a power of two. Only the stored runs decide it, so later jobs choose the same."""
        self._complete(range(FIRST_RUNS), workers, FIRST_RUNS)
        first = [self.store.summary(number) for number in range(FIRST_RUNS)]
        good = [one for one in first if one.shapes]
        seconds = float(np.quantile([one.seconds for one in good], 0.25))  # A worker's first run builds the model.
        values = len(self.problem.times) * count_states(good[0].shapes or {})
        affordable = min(DEFAULT_SECONDS / max(seconds, 1e-9), DEFAULT_VALUES / values)
        runs = int(np.clip(2 ** np.floor(np.log2(affordable)), MIN_DEFAULT_RUNS, MAX_DEFAULT_RUNS))
        runs = max(FIRST_RUNS, min(runs, MAX_VALUES // values))
        cost = tqdm.format_interval(runs * seconds)
        log.info(
            "A run takes %.3g s, so data.runs is %d: %s on one core. Give data.runs=N for another.", seconds, runs, cost
        )
        return runs

    def _inputs(self, count: int) -> np.ndarray:
        """Return the first `count` constant inputs of a sequence that does not depend on `count`."""
        problem, rng = self.problem, np.random.default_rng(self.seed)
        varies = np.ptp(problem.corners, axis=0) > 0
        fractions = np.zeros((count, len(varies)))
        if self.method == "random":
            fractions[:, varies] = rng.random((count, varies.sum()))
        else:
            fractions[:, varies] = sobol_points(count, int(varies.sum()), rng)
            if len(problem.ranges) <= FEW_RANGES:
                is_range = [name in problem.ranges for name in problem.input_names]
                fractions[:, is_range] = towards_faces(fractions[:, is_range])
        return problem.without_signals(problem.at_fractions(fractions))

    def _complete(self, numbers: Sequence[int], workers: int, budget: int) -> None:
        """Make and store those of these runs that are not stored yet, for this box or for another."""
        if not all(map(self.store.has, numbers)):
            with locked(self.store.folder / "borrowing.lock"):  # Shards must agree on which runs are left to make.
                borrow_runs(self.store, self._inputs(budget), self.chooser, self.checks)
        stored = {number: self.store.summary(number) for number in numbers if self.store.has(number)}
        failures = {number: one.failure for number, one in stored.items() if one.failure}
        has_succeeded = len(failures) < len(stored)
        missing = [number for number in numbers if number not in stored or not has_succeeded]
        if not missing:
            return
        if not has_succeeded:  # They may have failed for a reason that is gone, such as a missing program.
            failures = {}
        problem, inputs = self.problem, self._inputs(max(missing) + 1)
        for number in set(missing) & set(self.store.numbers()):  # A failure is tried again at its own inputs.
            inputs[number] = self.store.summary(number).inputs
        calls = {number: self._call(number, inputs[number]) for number in missing}
        if self.store.notes().get(IS_RANDOM):
            calls = {number: replace(call, is_random=True) for number, call in calls.items()}
        bar = progress_bar(f"Running {problem.name}", len(numbers), len(numbers) - len(missing))
        with bar, closing(self._outcomes(calls, workers, has_succeeded)) as outcomes:
            for number, outcome in outcomes:
                self.store.write(number, inputs[number], outcome)
                if outcome.failure:
                    failures[number] = outcome.failure
                    self._log_failure(number, inputs[number], outcome.failure, len(failures))
                elif outcome.result and not has_succeeded:
                    check_coordinates_match(problem.coordinates, outcome.result.shapes)
                    check_size((len(numbers), len(problem.times), outcome.result.states.shape[1]), "data.runs")
                    has_succeeded = True
                # Failures may finish long before any success does, so this waits for all of the first runs.
                if not has_succeeded and set(missing[:FIRST_RUNS]) <= set(failures):
                    self._give_up(inputs[missing[0]], failures[missing[0]], len(missing[:FIRST_RUNS]))
                bar.set_postfix_str(f"{len(failures)} failed", refresh=False)
                bar.update()

    def _outcomes(
        self, calls: dict[int, Call], workers: int, has_succeeded: bool
    ) -> Generator[tuple[int, Outcome], None, None]:
        """Yield the outcome of each call. The first is made alone if no run has been compared with the coordinates."""
        pairs = list(calls.items())
        alone = int(bool(self.problem.coordinates) and not has_succeeded)
        for batch in filter(None, (pairs[:alone], pairs[alone:])):
            yield from self.problem.outcomes(dict(batch), workers, self.program())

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


@contextmanager
def _workers_stopped_afterwards() -> Iterator[None]:
    try:
        yield
    finally:
        stop_idle_workers()

"""Choose the store whose runs the present function reproduces, and tell the user what was found.

Functions that the fingerprint cannot tell apart share a stem. Their stores are STEM.runs, STEM_2.runs and so on. A
store that the function does not reproduce is passed over and never deleted, so undoing an edit finds its runs again.
"""

import functools
import itertools
import logging
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder
from data_gen.base.fingerprint import fingerprint
from data_gen.sets.dataset import DataSet, Histories
from data_gen.simulators.calls import Call
from data_gen.simulators.catalogue import Catalogue, DescribedStore
from data_gen.simulators.design import candidates_in
from data_gen.simulators.program import Program
from data_gen.simulators.repeats import MAX_CHECKED_RUNS, Finding, RepeatCheck, StoredRun
from data_gen.simulators.results import Result
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.snapshot import state_of
from data_gen.simulators.store import RunId, RunStore

log = logging.getLogger("lilan")
NEW_VERSION = "give the Simulator a new version= to have them made again"


class StoreChooser:
    """The search for one job's store. `call_of(number, inputs)` gives the arguments of a run of the design."""

    def __init__(
        self,
        problem: Simulator,
        catalogue: Catalogue,
        program: Callable[[], Program],
        call_of: Callable[[int, np.ndarray], Call],
    ) -> None:
        self.catalogue, self.problem, self.stem = catalogue, problem, catalogue.stem
        self.program, self.call_of, self.check = program, call_of, RepeatCheck(problem, program)
        self._verdicts: dict[Path, bool] = {}

    @functools.cached_property
    def state(self) -> str:
        """The hash of the user's code and values, which each store records when the function reproduces it."""
        return state_of(self.problem.simulate)

    def choose(self, checks: bool, is_shard: bool) -> RunStore:
        """Return the store to use. Without `checks`, that is the one that was used last."""
        filled = self._filled()
        stores = list(filled.values())
        if stores and not checks:
            log.info("The stored runs in %s are reused without a check, as data.audit=0 asks.", stores[0].folder)
            return stores[0]
        findings = []
        for store in stores:
            findings.append(self._compare(store, self._stored_runs(store)))
            if findings[-1].kind != "changed":
                return store

        store = self._new_store(max(filled, default=0) + 1, is_shard)
        if stores:
            log.warning(
                "%s has changed since its runs were stored: %s. New runs go to %s, and the earlier ones stay in %s.",
                *(self.problem.name, findings[0].detail, store.folder, stores[0].folder),
            )
            for run in itertools.islice(self._stored_runs(stores[0]), MAX_CHECKED_RUNS):
                for outcome in self.check.repeats.get(run.call.name, [])[:1]:  # It is a run of the present function.
                    if outcome.result:
                        store.write(run.number, self.problem.row_of(run.call.values), outcome)
        return store

    def for_requests(self, checks: bool) -> list[DescribedStore]:
        """Return the stores that may answer a request, with the one that takes its new runs first.

        A repeat costs as much as a run that is looked up, so it is only made if the user's code or values have changed.
        """
        latest = next(iter(self._filled().values()), None)
        if latest is None or (checks and not self._is_current(latest)):
            latest = self.choose(checks, is_shard=False)
        return [self.catalogue.describe(latest), *self.current_others()]

    def current_others(self) -> list[DescribedStore]:
        """Return the function's other stores that it was last found to reproduce with its present code and values."""
        return [one for one in self.catalogue.others() if self._is_current(one.store)]

    def is_reproduced(self, other: DescribedStore) -> bool:
        """Return whether the function still gives the runs of another box, by repeating one that lies in ours."""
        folder = other.store.folder
        if folder not in self._verdicts:
            inside = [one for one in candidates_in(self.problem, [other], set()) if other.store.has_result(one.run)]
            repeated = {name.partition("-")[0] for name in self.check.repeats}
            inside.sort(key=lambda one: other.points[one.run] not in repeated)  # Stores may share a run and its repeat.
            runs = (self._stored_run(other.store, one.run, one.inputs) for one in inside)
            finding = self._compare(other.store, runs)
            if finding.kind == "changed":
                log.info("The runs in %s are not reused, since the simulator has changed: %s.", folder, finding.detail)
            self._verdicts[folder] = finding.kind != "changed"
        return self._verdicts[folder]

    def _compare(self, store: RunStore, runs: Iterator[StoredRun]) -> Finding:
        """Repeat some of a store's runs, report the finding unless the function has changed, and record it."""
        if not self.check.repeats:
            log.info("Repeating a stored run of %s as a check. Give data.audit=0 to skip that.", self.problem.name)
        finding = self.check.compare(runs)
        if finding.kind == "changed":
            store.note(outdated=True)
            return finding
        report_reuse(finding, store.folder)
        if finding.kind != "unchecked":
            self._warn_of_edits(store)
            store.note(last_used=time.time(), code=self._code(), state=self.state, outdated=False)
        return finding

    def _is_current(self, store: RunStore) -> bool:
        notes = store.notes()
        return notes.get("state") == self.state and not notes.get("outdated")

    def _filled(self) -> dict[int, RunStore]:
        """Return this problem's stores that hold a good run, by their index, with the most recently used first."""
        filled = [(index, store) for index, store in self._existing().items() if store.good_runs()]
        return dict(sorted(filled, key=lambda pair: -pair[1].notes().get("last_used", 0)))

    def _existing(self) -> dict[int, RunStore]:
        pattern = re.compile(rf"{re.escape(self.stem.name)}(?:_(\d+))?\.runs")
        matches = filter(None, (pattern.fullmatch(path.name) for path in self.stem.parent.glob("*.runs")))
        return {index: self._store(index) for index in sorted(int(match[1] or 1) for match in matches)}

    def _store(self, index: int) -> RunStore:
        name = self.stem.name if index == 1 else f"{self.stem.name}_{index}"
        return RunStore(self.stem.with_name(f"{name}.runs"), self.problem.timeout)

    def _new_store(self, index: int, is_shard: bool) -> RunStore:
        """Create a store. Shards hold no lock, so a shard skips an empty one that other code has begun to fill."""
        code = self._code()
        while is_shard and self._store(index).notes().get("code", code) != code:
            index += 1
        store = self._store(index)
        make_folder(store.folder, "data_dir=DIR")
        store.note(last_used=time.time(), code=code, state=self.state, outdated=False)
        return store

    def _stored_runs(self, store: RunStore) -> Iterator[StoredRun]:
        """Yield the good runs from the first on, which was a fresh worker's first run just as its repeat is."""
        for run in store.good_runs():
            yield self._stored_run(store, run, store.summary(run).inputs)

    def _stored_run(self, store: RunStore, run: RunId, inputs: np.ndarray) -> StoredRun:
        result = store.result(run)  # This reports a corrupt file.
        if isinstance(run, int):
            return StoredRun(run, self.call_of(run, inputs), result)
        asked = store.arguments(run)
        assert asked is not None and asked.times is not None
        call = self.problem.call(inputs, asked.times, asked.signals)
        return StoredRun(run, self.problem.replicated(call, asked.replicate), result)

    def _code(self) -> dict[str, str]:
        return {name: fingerprint(source.code) for name, source in self.program().sources.items()}

    def _warn_of_edits(self, store: RunStore) -> None:
        """Warn of any edited module, since one repeat cannot show an edit that affects only some inputs."""
        earlier = store.notes().get("code", {})
        if edited := [name for name, code in self._code().items() if earlier.get(name, code) != code]:
            log.warning(
                "the module %s was edited since these runs were stored. If that affects other inputs than those of the "
                "repeated run, %s.",
                *(listing(edited, 4), NEW_VERSION),
            )


def check_dataset(problem: Simulator, program: Callable[[], Program], data: DataSet) -> None:
    """Refuse a data set at `data.path` whose runs the present function does not reproduce."""
    log.info("Repeating a run in %s as a check. Give data.audit=0 to skip that.", data.path)
    finding = RepeatCheck(problem, program).compare(_runs_in(problem, data))
    if finding.kind == "changed":
        raise InputError(
            f"{problem.name} has changed since {data.path} was made: {finding.detail}. Choose another data.path, or "
            "train on that file with problem=data."
        )
    report_reuse(finding, data.path)


def _runs_in(problem: Simulator, data: DataSet) -> Iterator[StoredRun]:
    block = data.read("train", slice(MAX_CHECKED_RUNS))
    for row, present in enumerate(block.present):
        times = block.times[row, present]
        if isinstance(block, Histories):
            call = problem.call(block.inputs[row], times, block.signals[row, present])
        else:
            call = problem.call(block.inputs[row], problem.times)
        yield StoredRun(row, call, Result(times, block.states[row, present], data.header.outputs))


def report_reuse(finding: Finding, place: Path) -> None:
    """Say that stored runs are reused, and how far the check supports that."""
    if finding.kind == "same":
        log.info("The stored runs in %s are reused: %s.", place, finding.detail)
    elif finding.kind == "random":
        log.warning(
            "the simulator is random, or depends on its earlier calls: %s. The runs in %s are reused. After an edit "
            "whose effect is within that noise, %s.",
            *(finding.detail, place, NEW_VERSION),
        )
    else:
        log.warning(
            "the stored runs in %s are reused, but could not be checked: %s. If the simulator has changed, %s.",
            *(place, finding.detail, NEW_VERSION),
        )

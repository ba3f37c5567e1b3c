"""Choose the store whose runs the present function reproduces, and tell the user what was found.

Functions that the fingerprint cannot tell apart share a stem. Their stores are STEM.runs, STEM_2.runs and so on. A
store that the function does not reproduce is passed over and never deleted, so undoing an edit finds its runs again.
"""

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
from data_gen.simulators.program import Program
from data_gen.simulators.repeats import MAX_CHECKED_RUNS, Finding, RepeatCheck, StoredRun
from data_gen.simulators.results import Result
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunStore

log = logging.getLogger("lilan")
NEW_VERSION = "give the Simulator a new version= to have them made again"


class StoreChooser:
    """The search for one job's store. `call_of(number, inputs)` gives the arguments of a run."""

    def __init__(
        self, problem: Simulator, stem: Path, program: Callable[[], Program], call_of: Callable[[int, np.ndarray], Call]
    ) -> None:
        self.problem, self.stem, self.program, self.call_of = problem, stem, program, call_of

    def choose(self, checks: bool, is_shard: bool) -> RunStore:
        """Return the store to use. Without `checks`, that is the one that was used last."""
        filled = {index: store for index, store in self._existing().items() if store.successes()}
        stores = sorted(filled.values(), key=lambda store: -store.notes().get("last_used", 0))
        if stores and not checks:
            log.info("The stored runs in %s are reused without a check, as data.audit=0 asks.", stores[0].folder)
            return stores[0]
        if stores:
            log.info("Repeating a stored run of %s as a check. Give data.audit=0 to skip that.", self.problem.name)
        check, findings = RepeatCheck(self.problem, self.program), []
        for store in stores:
            findings.append(check.compare(self._stored_runs(store)))
            if findings[-1].kind != "changed":
                report_reuse(findings[-1], store.folder)
                if findings[-1].kind != "unchecked":
                    self._warn_of_edits(store)
                    store.note(last_used=time.time(), code=self._code())
                return store

        store = self._new_store(max(filled, default=0) + 1, is_shard)
        if stores:
            log.warning(
                "%s has changed since its runs were stored: %s. New runs go to %s, and the earlier ones stay in %s.",
                *(self.problem.name, findings[0].detail, store.folder, stores[0].folder),
            )
            for number, (outcome, *_) in check.repeats.items():  # The repeats are runs of the present function.
                source = next(old for old in stores if number in old.successes())
                if outcome.result:
                    store.write(number, source.summary(number).inputs, outcome)
        return store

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
        store.note(last_used=time.time(), code=code)
        return store

    def _stored_runs(self, store: RunStore) -> Iterator[StoredRun]:
        """Yield the good runs from the first on, which was a fresh worker's first run just as its repeat is."""
        for number in store.successes():
            yield StoredRun(number, self.call_of(number, store.summary(number).inputs), store.result(number))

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

"""Runs at inputs that a caller chooses, as `infer`, `tolerance=` and the benchmark do. Each is made only once."""

from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np

from data_gen.simulators.calls import Call, Outcome
from data_gen.simulators.catalogue import DescribedStore
from data_gen.simulators.program import Program
from data_gen.simulators.running import run_all
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunId, RunStore


class Request:
    """A batch of calls, each of which is answered by a stored run if there is one.

    A stored run answers a call if it has exactly the call's inputs and signals, and was asked for all of its times.
    New runs are written to the first of the `stores`.
    """

    def __init__(self, problem: Simulator, calls: Mapping[int, Call], stores: list[DescribedStore]) -> None:
        self.problem, self.calls, self.home = problem, calls, stores[0].store
        self.rows: dict[str, list[int]] = defaultdict(list)  # Equal calls have one name, and share a run.
        for row, call in calls.items():
            self.rows[call.name].append(row)
        runs_at: dict[str, list[tuple[DescribedStore, RunId]]] = defaultdict(list)
        for one in stores:
            for run, point in one.points.items():
                runs_at[point].append((one, run))
        self.stored: dict[str, tuple[RunStore, RunId]] = {}
        for name, (row, *_) in self.rows.items():
            answers = [(one.store, run) for one, run in runs_at[calls[row].point] if _answers(one, run, calls[row])]
            if answers:
                self.stored[name] = max(answers, key=lambda answer: answer[0].has_result(answer[1]))
        if not any(store.has_result(run) for store, run in self.stored.values()):
            self.stored = {}  # They may all have failed for a reason that is gone, such as a missing program.

    @property
    def missing(self) -> dict[int, Call]:
        """The calls that need a new run, by their first row."""
        return {rows[0]: self.calls[rows[0]] for name, rows in self.rows.items() if name not in self.stored}

    def outcomes(self, program: Callable[[], Program], workers: int) -> Generator[tuple[int, Outcome], None, None]:
        """Yield each call's row and outcome. A new run is stored as soon as it ends, before it is yielded."""
        problem = self.problem
        for name, (store, run) in self.stored.items():
            yield from self._for_each_row(store.outcome(run, self.calls[self.rows[name][0]]))
        if missing := self.missing:
            with closing(run_all(program(), missing, problem.timeout, workers, problem.executor)) as made:
                for _, outcome in made:
                    self.home.write(outcome.call.name, problem.row_of(outcome.call.values), outcome)
                    yield from self._for_each_row(outcome)

    def _for_each_row(self, outcome: Outcome) -> list[tuple[int, Outcome]]:
        return [(row, replace(outcome, call=self.calls[row])) for row in self.rows[outcome.call.name]]


def as_realisations(problem: Simulator, calls: Mapping[int, Call]) -> dict[int, Call]:
    """Return a random simulator's calls such that those at the same point ask for different realisations."""
    counts: Counter[str] = Counter()
    found = {}
    for row, call in calls.items():
        found[row] = replace(problem.replicated(call, counts[call.point]), is_random=True)
        counts[call.point] += 1
    return found


def _answers(one: DescribedStore, run: RunId, call: Call) -> bool:
    """Return whether a stored run at the call's point serves the call. A failure only does at the very same times."""
    arguments = one.store.arguments(run)
    if arguments is None or not one.store.has(run):
        return False
    asked = np.array(one.description.times) if arguments.times is None else arguments.times
    if not one.store.has_result(run):
        return np.array_equal(asked, call.times)
    return asked[0] == call.times[0] and bool(np.isin(call.times, asked).all())

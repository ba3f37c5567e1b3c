"""The detection of a random simulator, and the measurement of its noise, from a few repeated runs."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import places_of
from data_gen.simulators.calls import Call
from data_gen.simulators.catalogue import DescribedStore
from data_gen.simulators.repeats import at_times_of, describe_difference
from data_gen.simulators.requests import Request
from data_gen.simulators.results import Result
from data_gen.simulators.reuse import StoreChooser
from data_gen.simulators.running import run_all, run_series
from data_gen.simulators.store import RunStore, Summary

log = logging.getLogger("lilan")
NOISE = "noise"  # A data set's origin holds the record of its noise under this key.
IS_RANDOM = "is_random"  # A store's notes say under this key whether repeats differ, once that is known.
HAS_AGREED = "has_agreed"  # They say under this one that the check of the times gave a stored run's result again.
DISCRETE_PROBES = 3  # Discrete outputs may agree by chance, so this many runs are repeated, and otherwise one.
# One in this many runs is made a second time, within these limits. That tells slight noise from dominant noise, and
# costs little beside the budget. The models' residuals give the finer estimate.
RUNS_PER_REPEAT, MIN_REPEATS, MAX_REPEATS = 16, 4, 8
# An output is learnt as a mean if its noise is above this fraction of its standard deviation. Below that, the bias of a
# logarithm or a median is smaller still, and the usual scales and loss are more accurate.
MATERIAL = 0.01
SPREAD_SAMPLE = 32  # An output's standard deviation is taken over this many runs. Reading more would be slow.


@dataclass(frozen=True)
class Noise:
    """The record of a random simulator's noise, as repeated runs have shown it."""

    noisy: list[str]  # These outputs are learnt as a mean.
    # Each pair of runs gives one estimate of the standard deviation of each output's noise, pooled over the times.
    deviations: dict[str, list[float]]

    @classmethod
    def of(cls, origin: Mapping[str, Any]) -> Self | None:
        """Return the record in a data set's origin, or None if its runs are not known to be random."""
        return cls(**origin[NOISE]) if origin.get(NOISE) else None


class NoiseCheck:
    """The check of one store's runs for noise. Its repeats are stored, so a later job makes none of them again."""

    def __init__(self, store: RunStore, chooser: StoreChooser, summaries: list[Summary], workers: int) -> None:
        """Take the summaries of the design's runs, which are updated if a run is made again."""
        self.all_summaries = summaries
        self.store, self.chooser, self.problem, self.workers = store, chooser, chooser.problem, workers
        self.summaries = {number: one for number, one in enumerate(summaries) if not one.failure}

    def record(self, checks: bool) -> dict[str, Any] | None:
        """Return the record of the noise, or None if the simulator is not random. Without `checks`, no run is made."""
        try:
            if checks and not self.problem.stochastic and IS_RANDOM not in self.store.notes():
                self._probe()
            if checks and self._is_random:
                self._separate_shared_noise()
            return asdict(self._measured(checks)) if self._is_random else None
        except InputError:  # The simulator need not be installed where its stored runs are trained on.
            if not checks:
                raise
            return self.record(checks=False)

    @property
    def _is_random(self) -> bool:
        return self.problem.stochastic or bool(self.store.notes().get(IS_RANDOM))

    def _call(self, number: int, replicate: int = 0) -> Call:
        return self.problem.replicated(self.chooser.call_of(number, self.summaries[number].inputs), replicate)

    def _probe(self) -> None:
        """Repeat runs until one differs or enough have agreed, and note which it was."""
        problem, store, sample = self.problem, self.store, self._sample()
        is_discrete = _has_discrete_outputs(list(sample.values()))
        if store.notes().get(HAS_AGREED) and not is_discrete:
            store.note(**{IS_RANDOM: False})
            return
        log.info("Repeating a run, to check whether %s is random. Give data.audit=0 to skip that.", problem.name)
        numbers = list(sample)[:1]
        if is_discrete:  # The more values a run takes, the less likely it is to be repeated by chance.
            numbers = sorted(sample, key=lambda number: -len(np.unique(sample[number].states)))[:DISCRETE_PROBES]
        for number in numbers:
            # A new worker's first run would draw the same numbers again from a generator that was seeded on import.
            calls = [self._call(number, 1)] * (2 if self.summaries[number].random_state else 1)
            ((_, (*_, outcome)),) = run_series(self.chooser.program(), {0: calls}, problem.timeout, 1, problem.executor)
            if outcome.result:
                store.write(outcome.call.name, self.summaries[number].inputs, outcome)
                if describe_difference(sample[number], outcome.result):
                    store.note(**{IS_RANDOM: True})
                    return
        store.note(**{IS_RANDOM: False})

    def _sample(self) -> dict[int, Result]:
        results = {number: self.store.result(number) for number in list(self.summaries)[:SPREAD_SAMPLE]}
        shapes = next(iter(results.values())).shapes
        return {number: result.arranged(shapes) for number, result in results.items()}

    def _separate_shared_noise(self) -> None:
        """Make again all but one of the runs that began in the same random state, as the workers' first runs may."""
        by_state: dict[str, list[int]] = defaultdict(list)
        for number, one in self.summaries.items():
            by_state[one.random_state].append(number)
        shared = [number for state, numbers in by_state.items() if state for number in numbers[1:]]
        if not shared:
            return
        log.warning(
            "%d runs drew the same random numbers as another, from a generator that every worker has a copy of. They "
            "are made again. To avoid that, give the Simulator stochastic=True.",
            len(shared),
        )
        problem, calls = self.problem, {number: replace(self._call(number), is_random=True) for number in shared}
        for number, outcome in run_all(self.chooser.program(), calls, problem.timeout, self.workers, problem.executor):
            if outcome.result and outcome.result.shapes == self.summaries[number].shapes:
                self.store.write(number, self.summaries[number].inputs, outcome)
                self.all_summaries[number] = self.summaries[number] = self.store.summary(number)

    def _measured(self, makes_runs: bool) -> Noise:
        """Compare the first runs, which are spread over the box, with a second realisation of each."""
        count = int(np.clip(len(self.summaries) // RUNS_PER_REPEAT, MIN_REPEATS, MAX_REPEATS))
        calls = {number: replace(self._call(number, 1), is_random=True) for number in list(self.summaries)[:count]}
        stores = [DescribedStore(self.store, self.chooser.catalogue.description), *self.chooser.current_others()]
        request = Request(self.problem, calls, stores)
        if missing := request.missing:
            if not makes_runs:
                request = Request(self.problem, {key: calls[key] for key in calls.keys() - missing.keys()}, stores)
            else:
                log.info("Repeating %d runs to measure the noise. Give data.audit=0 to skip that.", len(missing))
        sample = list(self._sample().values())
        shapes, pairs = sample[0].shapes, []
        for number, outcome in sorted(request.outcomes(self.chooser.program, self.workers), key=lambda pair: pair[0]):
            if outcome.result and outcome.result.shapes == shapes:
                pairs.append((self.store.result(number).arranged(shapes), outcome.result))
        return noise_of(pairs, sample)


def _has_discrete_outputs(sample: Sequence[Result]) -> bool:
    """Return whether an output differs among the runs, and either is a whole number or often takes the same value."""
    for columns in places_of(sample[0].shapes).values():
        outputs = [result.states[:, columns] for result in sample]
        is_whole = all(np.array_equal(states, states.round()) for states in outputs)
        halfway = len({float(states[len(states) // 2].sum()) for states in outputs})
        if len({states.tobytes() for states in outputs}) > 1 and (is_whole or 1 < halfway <= len(sample) / 2):
            return True
    return False


def noise_of(pairs: Sequence[tuple[Result, Result]], sample: Sequence[Result]) -> Noise:
    """Measure the noise in pairs of runs. Without any pairs, every output is taken to be noisy."""
    states, noisy, deviations = np.vstack([result.states for result in sample]), [], {}
    differences = [first.states - at_times_of(first, second) for first, second in pairs]
    for name, columns in places_of(sample[0].shapes).items():
        size = np.abs(states[:, columns]).max() or 1.0  # This is divided out, so that the squares do not overflow.
        variances = [np.mean((one[:, columns] / size) ** 2) / 2 for one in differences]
        deviations[name] = (size * np.sqrt(variances)).tolist()
        if not pairs or np.mean(variances) > MATERIAL**2 * (states[:, columns] / size).var(axis=0).mean():
            noisy.append(name)
    return Noise(noisy, deviations)

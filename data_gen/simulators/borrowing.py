"""The copying of stored runs from other boxes into the design of the present one."""

import logging
from dataclasses import replace

import numpy as np

from data_gen.simulators.calls import Call, Outcome
from data_gen.simulators.catalogue import DescribedStore
from data_gen.simulators.design import Candidate, assign, candidates_in
from data_gen.simulators.reuse import StoreChooser
from data_gen.simulators.store import RunStore

log = logging.getLogger("lilan")


def borrow_runs(store: RunStore, targets: np.ndarray, chooser: StoreChooser, checks: bool) -> None:
    """Fill as many of a design's missing runs as stay evenly spread with runs that were made for other boxes.

    `targets` (N, n_in) are the points of the design's own sequence. With `checks`, a run of each other store is
    repeated before that store gives any.
    """
    problem, catalogue = chooser.problem, chooser.catalogue
    open_numbers = sorted(set(range(len(targets))) - set(store.numbers()))
    donors = [one for one in catalogue.other_boxes() if one.store.good_runs()]
    if not (open_numbers and donors):
        return
    own, design = DescribedStore(store, catalogue.description), targets.copy()
    for number in set(range(len(targets))) - set(open_numbers):
        design[number] = store.summary(number).inputs
    # A gap among the runs that were planned before may be a failure that the user has deleted to have it tried again.
    has_gaps = open_numbers[0] < store.notes().get("planned", 0)
    while True:
        candidates = candidates_in(problem, donors, set(own.points.values()))
        candidates = [one for one in candidates if not has_gaps or one.origin.store.has_result(one.run)]
        chosen = assign(problem, design, open_numbers, candidates)
        used = [donor for donor in donors if any(one.origin is donor for one in chosen.values())]
        changed = next((donor for donor in used if checks and not chooser.is_reproduced(donor)), None)
        if changed is None:
            break
        donors = [donor for donor in donors if donor is not changed]

    for number, one in chosen.items():
        store.write(number, one.inputs, _outcome_of(one, chooser.call_of(number, one.inputs)))
    store.note(planned=max(len(targets), store.notes().get("planned", 0)))
    if chosen:
        spare = len(candidates) - len(chosen)
        unused = f" Another {spare} would make the runs uneven. A larger data.runs uses more of them." * bool(spare)
        count = len(chosen), len(open_numbers) - len(chosen)
        log.info(
            "%d stored runs of other ranges lie inside these and are reused, which leaves %d to make.%s", *count, unused
        )


def _outcome_of(candidate: Candidate, call: Call) -> Outcome:
    """Return a candidate as a run of the design. A requested run loses the times that only its caller asked for."""
    store = candidate.origin.store
    outcome, asked = store.outcome(candidate.run, call), store.arguments(candidate.run)
    if isinstance(candidate.run, int) or outcome.result is None or asked is None:
        return outcome
    times, states = outcome.result.times, outcome.result.states
    is_kept = np.isin(times, call.times) | ~np.isin(times, np.asarray(asked.times)) & (times <= call.times[-1])
    if is_kept.sum() < 2:  # It ended within the first of the problem's steps.
        return outcome
    return replace(outcome, result=replace(outcome.result, times=times[is_kept], states=states[is_kept]))

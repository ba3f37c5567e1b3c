"""The conversion of a simulator's stored runs into a data set, which screens out outliers and splits the rest."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import Shapes, count_states, has_fields, state_names_of
from data_gen.sets.dataset import BLOCK_VALUES, LONGER, SPLITS, Header, Histories, Trajectories, write_dataset
from data_gen.simulators.calls import Failure
from data_gen.simulators.results import Result, describe_shapes
from data_gen.simulators.simulator import Simulator
from data_gen.simulators.store import RunStore, Summary

MIN_GOOD_RUNS = 4  # Fewer successful runs cannot fill the splits, or four folds.
# A run has diverged if it exceeds by this factor the size that nine runs in ten stay below. The factor is so large
# because true outputs may span many decades.
DIVERGENCE_FACTOR = 1e9
# Without cross-validation, these fractions of the runs validate and test. Larger ones leave fewer costly runs to train.
HELD_OUT_FRACTIONS, HELD_OUT_FRACTIONS_WITH_SIGNALS = (0.1, 0.1), (1 / 8, 1 / 16)
LONGER_EVERY = 64  # Under signals, one in this many runs is a longer one. Those are costly, and only tested on.


def is_longer(problem: Simulator, number: int) -> bool:
    return bool(problem.signals) and number % LONGER_EVERY == LONGER_EVERY - 1


def screened_runs(problem: Simulator, store: RunStore, runs: int) -> tuple[list[Summary], Shapes]:
    """Return the first runs' summaries and their usual shapes. A run that is unlike the others counts as failed."""
    summaries = [store.summary(number) for number in range(runs)]
    good = [one for one in summaries if one.shapes]
    ((common, _),) = Counter(frozenset((one.shapes or {}).items()) for one in good).most_common(1)
    shapes = next(one.shapes for one in good if one.shapes and set(one.shapes.items()) == common)
    usual = float(np.quantile([one.largest for one in good], 0.9, method="lower"))
    for number, one in enumerate(summaries):
        reason = None
        if one.shapes and one.shapes != shapes:
            reason = f"it returned {describe_shapes(one.shapes)}, and most runs {describe_shapes(shapes)}"
        elif one.largest > DIVERGENCE_FACTOR * usual > 0:
            reason = f"it reaches {one.largest:.3g}, and nine runs in ten stay below {usual:.3g}"
        if reason:
            summaries[number] = replace(one, failure=Failure("nonsense", reason))
            logging.getLogger("lilan").warning(
                "run %d is skipped %s: %s.", number, problem.describe(one.inputs), reason
            )
    if (count := sum(not one.failure for one in summaries)) < MIN_GOOD_RUNS:
        raise InputError(
            f"only {count} of {runs} runs succeeded, and training needs {MIN_GOOD_RUNS}. Raise data.runs, or narrow "
            f"the inputs. The failures are in {store.folder}."
        )
    return summaries, shapes


def write_runs(
    file: Path,
    problem: Simulator,
    store: RunStore,
    summaries: list[Summary],
    shapes: Shapes,
    origin: dict[str, Any],
    is_cross_validated: bool,
) -> None:
    """Write the data set of the screened runs. For cross-validation, all of the usual length are training runs."""
    times = {number: one.times for number, one in enumerate(summaries) if one.times is not None and not one.failure}
    usual = [number for number in times if not is_longer(problem, number)]
    longer = [number for number in times if is_longer(problem, number) and len(times[number]) > len(problem.times)]

    def blocks(numbers: Sequence[int], length: int) -> Iterator[Trajectories]:
        size = max(1, BLOCK_VALUES // (length * count_states(shapes)))
        for first in range(0, len(numbers), size):
            block = numbers[first : first + size]
            results = [store.result(number).arranged(shapes) for number in block]
            yield padded(np.array([summaries[number].inputs for number in block]), results, length)

    length = max([len(problem.times), *(len(times[number]) for number in usual)])
    split_numbers = zip(SPLITS, _split(problem, usual, is_cross_validated), strict=True)
    splits = {split: blocks(numbers, length) for split, numbers in split_numbers}
    if longer:
        splits[LONGER] = blocks(longer, max(len(times[number]) for number in longer))
    header = Header.of_problem(
        problem,
        state_names_of(shapes),
        origin if problem.signals else origin | {"logarithmic": problem.logarithmic.tolist()},
        coordinates=problem.coordinates,
        scalars=_scalars(store, usual, shapes),
        shapes=shapes if has_fields(shapes) else {},
        # Under signals, runs have steps of all lengths, so an early last time says nothing.
        ends_early=not problem.signals and any(own[-1] < problem.times[-1] for own in times.values()),
        failed=[one.inputs.tolist() for one in summaries if one.failure and one.inputs.size],
    )
    write_dataset(file, header, splits)


def _scalars(store: RunStore, numbers: list[int], shapes: Shapes) -> list[str]:
    """Return the last outputs for which all of these runs returned one number, and no time series."""
    names = list(shapes)
    scalars = set(names)
    for number in numbers:
        if not (scalars := scalars & set(store.scalars(number))):
            return []
    return names[max(place for place, name in enumerate(names) if name not in scalars) + 1 :]


def _split(problem: Simulator, numbers: list[int], is_cross_validated: bool) -> tuple[list[int], list[int], list[int]]:
    """Return the numbers of the training, validation and test runs. The latest runs are the ones held out."""
    count = len(numbers)
    if is_cross_validated:
        n_val = n_test = 0
    elif problem.signals:
        n_val, n_test = (math.ceil(fraction * count) for fraction in HELD_OUT_FRACTIONS_WITH_SIGNALS)
    else:
        n_val, n_test = (max(1, round(fraction * count)) for fraction in HELD_OUT_FRACTIONS)
    if count < n_val + n_test + 2:
        raise InputError(f"only {count} runs of {problem.name} succeeded. Raise data.runs.")
    n_train = count - n_val - n_test
    return numbers[:n_train], numbers[n_train : n_train + n_val], numbers[n_train + n_val :]


def padded(inputs: np.ndarray, results: Sequence[Result], length: int) -> Trajectories:
    """Stack the results of some runs into one block, padded with NaN to `length` times."""

    def stacked(name: str) -> np.ndarray:
        block = np.full((len(results), length, *getattr(results[0], name).shape[1:]), np.nan)
        for row, result in enumerate(results):
            block[row, : len(result.times)] = getattr(result, name)
        return block

    arrays = inputs, stacked("times"), stacked("states")
    return Trajectories(*arrays) if results[0].signals is None else Histories(*arrays, stacked("signals"))

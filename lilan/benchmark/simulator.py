"""The benchmark of a simulator's surrogate. A simulator has one setting, and is run only a few times."""

import logging
from contextlib import closing
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.simulators.running import stop_idle_workers
from data_gen.simulators.simulator import Simulator
from lilan.benchmark.driver import Measurement, Row, benchmark_result, new_inputs, resized, writing_seconds
from lilan.benchmark.reference_solver import prepare_prediction
from lilan.benchmark.timing import medians
from lilan.scaling.error_measure import relative_errors
from lilan.surrogate.calls import Arrays
from lilan.surrogate.surrogate import Surrogate

RUNS = 9  # The simulator runs this often, since runs are costly. The first run builds its model, and is not timed.


def measure_simulator(surrogate: Surrogate, problem: Simulator, count: int, threads: int) -> dict[str, Any]:
    """Time a simulator without signals against its surrogate, preferably on inputs at which it does not fail."""
    inputs = new_inputs(problem, count + 8 * RUNS)
    inputs = inputs[np.argsort(surrogate.out_of_range(inputs), kind="stable")]
    rows = against_simulator(surrogate, problem, (inputs, surrogate.times), count, threads)
    writing = writing_seconds((count, len(surrogate.times), len(surrogate.state_names)))
    return benchmark_result(count, threads, rows, [], writing_seconds={"trajectories": writing})


def against_simulator(surrogate: Surrogate, problem: Simulator, arrays: Arrays, count: int, threads: int) -> list[Row]:
    """Time runs and predictions in turns. The simulator is credited with perfect scaling to several threads.

    A run that is stored already counts with the duration that it had when it was made.
    """
    logging.getLogger("lilan").info("Timing %d runs of %s", RUNS, problem.name)
    predict_batch = prepare_prediction(surrogate, *resized(arrays, count), threads=threads)
    run_seconds, predict_seconds, errors = [], [], []
    for row in range(RUNS):
        inputs, times, *signals = (array if array.ndim == 1 else array[row] for array in arrays)
        call = problem.call(inputs, times if signals else problem.times, *signals)
        with closing(problem.outcomes({0: call}, cores=1)) as outcomes:
            ((_, outcome),) = outcomes
        if outcome.result:
            predict_one = prepare_prediction(surrogate, inputs[None], times, *signals)
            run_seconds.append(outcome.seconds)
            predict_seconds.append(medians([predict_batch, predict_one], rounds=1))
            truth = outcome.result.arranged(problem.shapes).at(times)
            errors.append(np.nanmean(relative_errors(predict_one()[0], truth)))
    stop_idle_workers()
    if len(run_seconds) < 2:
        raise InputError(f"only {len(run_seconds)} of {RUNS} runs of {problem.name} succeeded. Check the problem.")

    batch, single = np.median(predict_seconds, axis=0).tolist()
    run = float(np.mean(run_seconds[1:]) if surrogate.signal_names else np.median(run_seconds[1:]))
    jobs = [("trajectories", count, batch), *([("one history", 1, single)] if surrogate.signal_names else [])]
    rows = []
    for job, size, seconds in jobs:
        ours = Measurement("surrogate", "surrogate", "", float(np.mean(errors)), seconds / size, size)
        theirs = Measurement(problem.name, "simulator", "", None, run / min(threads, size), len(run_seconds) - 1)
        rows += [ours.row(job, size), theirs.row(job, size)]
    return rows

"""The benchmark of a simulator's surrogate. A simulator has one setting and no peers, and only a few runs are made."""

import logging
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.codegen.compiler import processor
from data_gen.sets.sampling import Sampling
from data_gen.simulators.running import stop_idle_workers
from data_gen.simulators.simulator import Simulator
from lilan.benchmark.timing import SEED, medians
from lilan.scaling.error_measure import relative_errors
from lilan.surrogate.surrogate import Surrogate, metadata_of

RUNS = 9  # of which the first, which builds the model, is not timed


def measure_simulator(surrogate: Surrogate, problem: Simulator, count: int, threads: int) -> dict[str, Any]:
    """As `measure` gives it. Runs and predictions take turns, and the simulator is credited with perfect scaling."""
    inputs = problem.sample(Sampling(train=1, val=1, test=count + 8 * RUNS, method="random", seed=SEED), "test")
    inputs = np.resize(
        inputs[np.argsort(surrogate.out_of_range(inputs), kind="stable")], (max(count, RUNS), inputs.shape[1])
    )
    out = np.empty((count, len(surrogate.times), len(surrogate.state_names)))
    predict = partial(surrogate.predict, inputs[:count], threads=threads, out_of_range="ignore", out=out)
    predict()  # compiles its kernel
    logging.getLogger("lilan").info("Timing %d runs of %s", RUNS, problem.name)
    theirs, ours, errors = [], [], []
    for row in inputs[:RUNS]:
        with closing(problem.outcomes({0: problem.call(row, problem.times)}, cores=1)) as outcomes:
            ((_, outcome),) = outcomes
        if outcome.result:
            theirs.append(outcome.seconds)
            ours += medians([predict], 1)
            truth = outcome.result.arranged(problem.shapes).at(surrogate.times)
            errors.append(np.nanmean(relative_errors(surrogate.predict(row[None], out_of_range="ignore")[0], truth)))
    stop_idle_workers()
    if len(theirs) < 2:
        raise InputError(f"only {len(theirs)} of {RUNS} runs of {problem.name} succeeded. Check the problem.")
    seconds, simulated = float(np.median(ours)), float(np.median(theirs[1:])) * count / min(threads, count)
    contenders = [
        ("surrogate", "surrogate", float(np.mean(errors)), seconds, count),
        (problem.name, "simulator", None, simulated, len(theirs) - 1),
    ]
    keys, origin = ("name", "kind", "error", "seconds", "timed_on"), metadata_of(surrogate).origin
    rows: list[dict[str, Any]] = [dict(zip(keys, one, strict=True)) for one in contenders]
    return {
        "processor": processor().splitlines()[0],
        "threads": threads,
        "count": count,
        "rows": [row | {"job": "trajectories", "setting": "", "ratio": row["seconds"] / seconds} for row in rows],
        "curves": [],
        "writing_seconds": {"trajectories": medians([partial(out.fill, 1.0)])[0]},
        "cost_seconds": origin.get("train_seconds", 0) + origin.get("data", {}).get("solve_seconds", 0),
    }

"""The error and the time of several surrogates of one problem, and of its solver at each tolerance."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet
from lilan.benchmark.driver import Cases, Measurement, tighten, time_in_turns
from lilan.benchmark.reference_solver import OWN_SOLVER, prepare_prediction
from lilan.benchmark.trajectories import reference_solvers
from lilan.nets.model import torch_threads
from lilan.surrogate.surrogate import Surrogate

# Errors are measured on at most this many trajectories and values of the test split, to limit the time and memory.
MAX_ROWS, MAX_VALUES = 1024, 20_000_000
# Times are taken on a result of about this many values, since every method holds one while they take turns. It has at
# least MIN_TIMED_ROWS trajectories, so that a batched method reaches its speed.
TIMED_VALUES, MIN_TIMED_ROWS = 2_000_000, 64
ERROR_MARGIN = 3  # The solver's curve continues until its error is this many times below the best surrogate's.


def tradeoff(
    surrogates: Mapping[str, Surrogate], problem: Problem | None, data: DataSet, skip_times: int
) -> tuple[dict[str, Measurement], list[Measurement]]:
    """Measure each surrogate on one thread, and find the Pareto front of the solver's settings, the quickest first."""
    _, n_times, n_states = data.shapes["test"]
    rows = int(np.clip(MAX_VALUES // (n_times * n_states), 1, MAX_ROWS))
    test = data.read("test", slice(rows)).without_first(skip_times)
    times = test.filled_times[0] if (test.filled_times == test.filled_times[0]).all() else test.filled_times
    cases = Cases((test.inputs, times), np.nan_to_num(test.states))  # The padding becomes zeros, which are not scored.
    with threadpool_limits(1), torch_threads(1):
        trials = [
            cases.attempt(name, "surrogate", partial(prepare_prediction, surrogate, threads=1))
            for name, surrogate in surrogates.items()
        ]
        target = min(trial.error or 0 for trial in trials) / ERROR_MARGIN
        # lilan's own solver is used if it takes the problem. The others need all trajectories to share their times.
        solvers = reference_solvers(problem)
        solvers = [solver for solver in solvers if solver.name == OWN_SOLVER] or (solvers if times.ndim == 1 else [])
        trials += [trial for solver in solvers for trial in tighten(solver, cases, target) if (trial.error or 0) < 1]

        count = min(len(test.inputs), max(MIN_TIMED_ROWS, TIMED_VALUES // (n_times * n_states)))
        counts = [count, *(max(min(MIN_TIMED_ROWS, count), trial.sample_size(count)) for trial in trials[1:])]
        trials = time_in_turns(trials, cases.arrays, counts)
    front: list[Measurement] = []
    for trial in sorted(trials[len(surrogates) :], key=lambda trial: trial.seconds_each):
        if not front or (trial.error or 0) < (front[-1].error or 0):
            front.append(trial)
    return {trial.name: trial for trial in trials[: len(surrogates)]}, front

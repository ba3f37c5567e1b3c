"""The benchmark of an ODE's, a PDE's or a mechanism's surrogate against reference solvers at equal error."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from data_gen.problems.pde import PDEProblem
from lilan.benchmark.driver import (
    SEED,
    Cases,
    Row,
    Trial,
    benchmark_result,
    fastest_settings,
    new_inputs,
    resized,
    tighten,
    time_in_turns,
    writing_seconds,
)
from lilan.benchmark.kernel_figures import kernel_figures
from lilan.benchmark.ode_solvers import mechanism_solvers, ode_solvers
from lilan.benchmark.pde_solvers import pde_solvers
from lilan.benchmark.reference_solver import Call, Prepare, ReferenceSolver, prepare_prediction, time_by_time
from lilan.nets.decoded_model import POINTS
from lilan.nets.model import torch_threads
from lilan.scaling.fields import example_inputs
from lilan.surrogate.onnx_export import onnx_model, open_session
from lilan.surrogate.surrogate import Surrogate, kernel_of, metadata_of

log = logging.getLogger("lilan")
ERROR_ROWS = 16  # Errors are measured on this many trajectories. They are few, since every setting must solve them.
RANDOM_TIMES = 8  # The rows share this many distinct random times, so that a solver can still work in batches.
FINALISTS = 2  # This many of a solver's ladders are timed with care, since one rough timing may misrank them.


def measure_trajectories(surrogate: Surrogate, problem: Problem | None, count: int, threads: int) -> dict[str, Any]:
    """Time whole trajectories and single states. Without a problem, only the surrogate's own back ends are timed."""
    example = example_inputs(metadata_of(surrogate).scaling)
    inputs = new_inputs(problem, count) if problem else example.repeat(count, axis=0)
    backends, solvers = _backends(surrogate, threads), reference_solvers(problem)
    few, times, n_states = inputs[:ERROR_ROWS], surrogate.times, len(surrogate.state_names)
    rows: list[Row] = []
    curves: list[Row] = []
    others: dict[str, Any] = {"writing_seconds": {}}
    with threadpool_limits(1), torch_threads(1):
        truth = problem.solve(few, times, getattr(problem.solved_problem, "library_solver", None)) if problem else None
        for cases, jobs in (
            (Cases((few, times), truth), {"trajectories": count}),
            (_at_random_times(few, times, truth), {"states at random times": count}),
            (Cases((few, times[-1:]), None if truth is None else truth[:, -1:]), {"end states": count, "one call": 1}),
        ):
            log.info("Timing %s", " and ".join(jobs))
            trials = [cases.attempt(name, "surrogate", prepare) for name, prepare in backends.items()]
            if problem:
                generate = time_by_time(lambda x, t: partial(problem.solve, x, t))
                setting = problem.resolve_solver(problem.solvers[0])
                trials.append(cases.attempt("generating solver", "generator", generate, setting))
            for solver in solvers:
                finalists, tried = _at_equal_error(solver, cases, trials[0].error or 0.0, inputs)
                trials += finalists
                if "trajectories" in jobs:
                    scale = count / threads
                    curves += [
                        {"name": one.name, "error": one.error, "seconds": one.seconds_each * scale} for one in tried
                    ]
            for job, size in jobs.items():
                counts = [size, *(trial.sample_size(size) for trial in trials[1:])]
                timed = time_in_turns(trials, (inputs, cases.arrays[1]), counts)
                rows += [trial.row(job, size) for trial in fastest_settings(timed, min(threads, size))]
                others["writing_seconds"][job] = writing_seconds((size, cases.arrays[1].shape[-1], n_states))
        if (kernel := kernel_of(surrogate)) and kernel.is_plain:
            others["kernel"] = kernel_figures(surrogate, kernel, inputs)
    return benchmark_result(count, threads, rows, curves, **others)


def reference_solvers(problem: Any) -> list[ReferenceSolver]:
    if problem is None or problem.is_simulator:
        return []
    if isinstance(problem, Mechanism):
        return mechanism_solvers(problem)
    return pde_solvers(problem) if isinstance(problem, PDEProblem) else ode_solvers(problem)


def _at_random_times(inputs: np.ndarray, times: np.ndarray, truth: np.ndarray | None) -> Cases:
    """Give each row one of the times after the first, by stratified sampling."""
    rows = np.arange(len(inputs))
    strata = min(RANDOM_TIMES, len(rows))
    fractions = (np.arange(strata) + np.random.default_rng(SEED).random(strata)) / strata
    columns = np.ceil(fractions * (len(times) - 1)).astype(int)[rows % strata]
    return Cases((inputs, times[columns, None]), None if truth is None else truth[rows, columns, None])


def _backends(surrogate: Surrogate, threads: int) -> dict[str, Prepare]:
    """Return the ways to evaluate the surrogate, by name. The first is the one that `predict` uses by default."""
    predict = partial(prepare_prediction, surrogate, threads=threads)
    backends: dict[str, Prepare] = {"native kernel": predict} if kernel_of(surrogate) else {}
    backends["PyTorch"] = partial(predict, backend="torch")
    try:
        session = open_session(onnx_model(surrogate), threads)
    except InputError as reason:
        log.warning("ONNX Runtime is left out: %s", reason)
        return backends

    def through_onnx(inputs: np.ndarray, times: np.ndarray) -> Call:
        rows = max(1, POINTS // len(times))
        feeds = [{"inputs": inputs[start : start + rows], "times": times} for start in range(0, len(inputs), rows)]
        return lambda: np.concatenate([session.run(None, feed)[0] for feed in feeds])

    return backends | {"ONNX Runtime": time_by_time(through_onnx)}


def _at_equal_error(
    solver: ReferenceSolver, cases: Cases, target: float, inputs: np.ndarray
) -> tuple[list[Trial], list[Trial]]:
    """Return the solver's quickest settings that meet `target` and do not fail on `inputs`, and all that were tried."""
    times, accepted = cases.arrays[1], []

    def accept(trial: Trial) -> bool:
        if solver.takes_own_times or (solver.is_batched and times.ndim == 2):
            trial = replace(trial, min_rows=len(inputs))
        sample = Cases(resized((inputs, times), trial.sample_size(len(inputs))))
        rerun = sample.attempt(trial.name, trial.kind, trial.prepare)
        if rerun.error is None:  # Without true states, only a failure gives an error.
            accepted.append((rerun.seconds_each, trial))
        return rerun.error is None

    tried = list(tighten(solver, cases, target, accept))
    return [trial for _, trial in sorted(accepted, key=lambda pair: pair[0])[:FINALISTS]], tried

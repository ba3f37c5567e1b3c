"""The benchmark of a surrogate of signals: cells under new histories, against the solver or the simulator."""

import itertools
import logging
import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.codegen.compiler import processor
from data_gen.problems.base import Problem
from data_gen.sets.sampling import Sampling
from data_gen.signals.draws import Draws, Pace
from data_gen.simulators.running import stop_idle_workers
from data_gen.simulators.simulator import Simulator
from lilan.benchmark.simulator import RUNS
from lilan.benchmark.timing import SEED, medians, once
from lilan.scaling.error_measure import relative_errors
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.solver import Solver, equation_of
from lilan.surrogate.surrogate import Surrogate, metadata_of

TRIED = 32  # histories on which each setting of the solver is tried
RTOLS, ATOL_SHARES = (0.5, 0.1, 1e-2, 1e-3, 1e-4), (1.0, 1e-2, 1e-4)  # an atol is such a share of rtol and the scale
Row = dict[str, Any]


def measure_signals(surrogate: Surrogate, problem: Problem | None, count: int, threads: int) -> dict[str, Any]:
    """As `measure` gives it. The histories are new draws, without the long pauses of the training runs."""
    if problem is None:
        raise InputError("the benchmark draws its signals from the problem. Name it with --problem FILE.py:NAME.")
    history = _histories(surrogate, problem, max(count, RUNS))
    timed = history.rows(np.arange(count))
    out = np.empty((count, history.times.shape[1], len(surrogate.state_names)))
    predict = partial(_predict, surrogate, timed, threads=threads, out_of_range="ignore", out=out)
    curves: list[Row] = []
    if isinstance(problem, Simulator):
        rows = _against_simulator(surrogate, problem, history, predict, count, threads)
    else:
        rows, curves = _against_solver(surrogate, Solver(problem), timed, predict, threads)
    origin, writing = metadata_of(surrogate).origin, medians([partial(out.fill, 1.0)])[0]
    first = {row["job"]: row["seconds"] for row in reversed(rows)}
    return {
        "processor": processor().splitlines()[0],
        "threads": threads,
        "count": count,
        "steps": history.times.shape[1] - 1,
        "rows": [row | {"ratio": row["seconds"] / first[row["job"]]} for row in rows],
        "curves": curves,
        "writing_seconds": {"trajectories": writing, "steps": writing / out.shape[1], "one history": writing / count},
        "cost_seconds": origin.get("train_seconds", 0) + origin.get("data", {}).get("solve_seconds", 0),
    }


def _histories(surrogate: Surrogate, problem: Problem, count: int) -> History:
    shortest = min(metadata_of(surrogate).scaling.driven.steps[0], np.diff(problem.times).min())
    draws, rng = Draws(problem, Pace(shortest=shortest)), np.random.default_rng(SEED)
    inputs = problem.sample(Sampling(train=1, val=1, test=count, method="random", seed=SEED), "test")
    times, signals = map(np.array, zip(*(draws.history(rng) for _ in range(count)), strict=True))
    return History(np.ascontiguousarray(problem.without_signals(inputs)), times, signals)


def _predict(model: Surrogate | Solver, history: History, **options: Any) -> np.ndarray:
    signals = {name: history.signals[:, :, index] for index, name in enumerate(model.signal_names)}
    return model.predict(history.inputs, history.times, signals=signals, **options)


def _row(job: str, name: str, kind: str, error: float | None, seconds: float, timed_on: int, setting: str = "") -> Row:
    return {
        "job": job,
        "name": name,
        "kind": kind,
        "setting": setting,
        "error": error,
        "seconds": seconds,
        "timed_on": timed_on,
    }


def _against_solver(
    surrogate: Surrogate, solver: Solver, history: History, predict: Callable[[], object], threads: int
) -> tuple[list[Row], list[Row]]:
    """The solver gets its quickest setting that solves every history, and is as close as the surrogate."""
    count, problem = len(history.inputs), equation_of(solver)
    tried = history.rows(np.arange(min(count, TRIED)))
    truth = _predict(solver, tried)

    def error_of(states: np.ndarray) -> float:
        errors = relative_errors(states, truth)[truth.any(axis=2)]
        return float(errors.mean()) if np.isfinite(states).all() else np.inf

    error = error_of(_predict(surrogate, tried, out_of_range="ignore"))
    curves: list[Row] = []
    scale = np.abs(truth).max() / problem.system(problem.centre).scale  # type: ignore[attr-defined]
    for rtol, share in itertools.product(RTOLS, ATOL_SHARES):
        options: dict[str, Any] = {"rtol": rtol, "atol": share * rtol * scale}
        found = np.empty(truth.shape)
        solve = partial(_predict, solver, tried, **options, threads=1, out=found)
        with warnings.catch_warnings(action="ignore"):
            seconds = min(once(solve), once(solve))
        setting = f"rtol {rtol:g}, atol {options['atol']:.0e}"
        row = _row(
            "trajectories", "lilan.Solver", "peer", error_of(found), seconds * count / len(found), len(found), setting
        )
        curves.append(row | {"options": options})
    curves = [row for row in curves if np.isfinite(row["error"])]
    sound = [row for row in curves if row["error"] <= error]
    best: Row = {"options": {}, "setting": "the data's", "error": None}
    if sound:
        best = min(sound, key=lambda row: row["seconds"])

    out = np.empty((*history.times.shape, truth.shape[2]))
    solve = partial(_predict, solver, history, **best["options"], threads=threads, out=out)
    stream = partial(_streamed, surrogate, history, threads)
    with warnings.catch_warnings(action="ignore"):
        ours, stepped, theirs = medians([predict, stream, solve], rounds=3)
    rows, steps = [], history.times.shape[1] - 1
    for job, own, other in (("trajectories", ours, theirs), ("steps", stepped / steps, theirs / steps)):
        rows.append(_row(job, "surrogate", "surrogate", error, own, count))
        rows.append(_row(job, "lilan.Solver", "peer", best["error"], other, count, best["setting"]))
    return rows, curves


def _streamed(surrogate: Surrogate, history: History, threads: int) -> None:
    cells = surrogate.start(history.inputs, out_of_range="ignore")
    out = np.empty((len(history.inputs), len(surrogate.state_names)))
    for dt, values in zip(np.diff(history.times).T, history.signals.transpose(1, 2, 0), strict=False):
        cells.advance(dt, dict(zip(surrogate.signal_names, values, strict=True)), out=out, threads=threads)


def _against_simulator(
    surrogate: Surrogate, problem: Simulator, history: History, predict: Callable[[], object], count: int, threads: int
) -> list[Row]:
    """Runs and predictions take turns. The simulator's first run is not timed, and its threads scale perfectly."""
    logging.getLogger("lilan").info("Timing %d runs of %s", RUNS, problem.name)
    theirs, ours, errors = [], [], []
    for one in (history.rows(np.array([row])) for row in range(RUNS)):
        with closing(problem.outcomes({0: problem.call(*(array[0] for array in one))}, cores=1)) as outcomes:
            ((_, outcome),) = outcomes
        if outcome.result:
            alone = partial(_predict, surrogate, one, out_of_range="ignore")
            theirs.append(outcome.seconds)
            ours.append(medians([predict, alone], 1))
            truth = outcome.result.arranged(problem.shapes).at(one.times[0])
            errors.append(np.nanmean(relative_errors(alone()[0], truth)))
    stop_idle_workers()
    if len(theirs) < 2:
        raise InputError(f"only {len(theirs)} of {RUNS} runs of {problem.name} succeeded. Check the problem.")
    (together, single), simulated, error = (
        np.median(ours, axis=0).tolist(),
        float(np.mean(theirs[1:])),
        float(np.mean(errors)),
    )
    return [
        _row("trajectories", "surrogate", "surrogate", error, together, count),
        _row("trajectories", problem.name, "simulator", None, simulated * count / min(threads, count), len(theirs) - 1),
        _row("one history", "surrogate", "surrogate", error, single, 1),
        _row("one history", problem.name, "simulator", None, simulated, len(theirs) - 1),
    ]

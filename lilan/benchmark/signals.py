"""The benchmark of a surrogate with signals: cells under new histories, against the solver or the simulator."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.signals.draws import HistorySampler, Pace
from data_gen.simulators.simulator import Simulator
from lilan.benchmark.driver import (
    SEED,
    Cases,
    Row,
    Trial,
    benchmark_result,
    new_inputs,
    resized,
    time_in_turns,
    writing_seconds,
)
from lilan.benchmark.reference_solver import OWN_SOLVER, REFERENCE_KIND, prepare_own_solver, prepare_prediction
from lilan.benchmark.simulator import RUNS, against_simulator
from lilan.surrogate.calls import Arrays
from lilan.surrogate.solver import Solver
from lilan.surrogate.surrogate import Surrogate, metadata_of

ERROR_ROWS = 32  # Errors are measured on this many histories. They are few, since every setting must solve them.
RTOLS = (0.5, 0.1, 1e-2, 1e-3, 1e-4)  # The solver's relative tolerances, which span the errors that surrogates have.
ATOL_FRACTIONS = (1.0, 1e-2, 1e-4)  # Its atol is such a fraction of rtol times the largest state.


def measure_signals(surrogate: Surrogate, problem: Problem | None, count: int, threads: int) -> dict[str, Any]:
    """Time `count` histories, which are drawn as the training runs were but without their long pauses."""
    if problem is None:
        raise InputError("the benchmark draws its signals from the problem. Name it with --problem FILE.py:NAME.")
    shortest = min(metadata_of(surrogate).scaling.driven.steps[0], np.diff(problem.times).min())
    sampler = HistorySampler(problem, Pace(shortest=shortest))
    rng, drawn = np.random.default_rng(SEED), max(count, RUNS)
    times, signals = map(np.array, zip(*(sampler.history(rng) for _ in range(drawn)), strict=True))
    histories = (problem.without_signals(new_inputs(problem, drawn)), times, signals)
    curves: list[Row] = []
    if isinstance(problem, Simulator):
        rows = against_simulator(surrogate, problem, histories, count, threads)
    else:
        rows, curves = _against_solver(surrogate, problem, histories, count, threads)
    n_times = times.shape[1]
    seconds = writing_seconds((count, n_times, len(surrogate.state_names)))
    writing = {"trajectories": seconds, "steps": seconds / n_times, "one history": seconds / count}
    return benchmark_result(count, threads, rows, curves, steps=n_times - 1, writing_seconds=writing)


def _against_solver(
    surrogate: Surrogate, problem: Any, histories: Arrays, count: int, threads: int
) -> tuple[list[Row], list[Row]]:
    """Return the rows for the solver's quickest setting that is as accurate as the surrogate, and all its settings."""
    solver, few = Solver(problem), resized(histories, min(count, ERROR_ROWS))
    truth = prepare_prediction(solver, *few)()
    cases, scale = (
        Cases(few, truth),
        np.abs(truth[..., : len(solver.state_names)]).max() / problem.system(problem.centre).scale,
    )
    ours = cases.attempt("surrogate", "surrogate", partial(prepare_prediction, surrogate, threads=threads))
    curves: list[Row] = []
    for rtol, fraction in itertools.product(RTOLS, ATOL_FRACTIONS):
        atol = fraction * rtol * scale
        prepare, setting = partial(prepare_own_solver, solver, rtol, atol), f"rtol {rtol:g}, atol {atol:.0e}"
        tries = [cases.attempt(OWN_SOLVER, REFERENCE_KIND, prepare, setting) for _ in range(2)]
        trial = min(tries, key=lambda one: one.seconds_each)
        curves.append(trial.row("trajectories", count) | {"options": {"rtol": rtol, "atol": atol}})
    accurate = [row for row in curves if np.isfinite(row["error"]) and row["error"] <= (ours.error or 0)]
    tightest: Row = {"options": {}, "setting": "the data's", "error": None}
    best = min(accurate, key=lambda row: row["seconds"], default=tightest)

    solve = partial(prepare_prediction, solver, **best["options"], threads=threads)
    theirs = Trial(OWN_SOLVER, REFERENCE_KIND, best["setting"], best["error"], prepare=solve)
    streamed = replace(ours, prepare=lambda *arrays: partial(_stream, surrogate, threads, *arrays))
    ours, streamed, theirs = time_in_turns([ours, streamed, theirs], histories, [count] * 3, rounds=3)
    n_steps = histories[1].shape[1] - 1
    steps = [replace(trial, seconds_each=trial.seconds_each / n_steps) for trial in (streamed, theirs)]
    rows = [trial.row("trajectories", count) for trial in (ours, theirs)]
    return rows + [trial.row("steps", count) for trial in steps], curves


def _stream(
    surrogate: Surrogate, threads: int, inputs: np.ndarray, times: np.ndarray, signals: np.ndarray
) -> np.ndarray:
    """Follow the histories by one call of `Stream.advance` for each step, and return the last states."""
    cells = surrogate.start(inputs, out_of_range="ignore")
    out = np.empty((len(inputs), len(surrogate.state_names)))
    for dt, values in zip(np.diff(times).T, signals.transpose(1, 2, 0), strict=False):
        cells.advance(dt, dict(zip(surrogate.signal_names, values, strict=True)), out=out, threads=threads)
    return out

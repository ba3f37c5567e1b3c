"""A stepper against solvers at equal error, on one thread, as plain data, as text and as a figure."""

import statistics
import tracemalloc
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from data_gen.codegen.compiler import processor
from data_gen.sets.sampling import Sampling
from data_gen.steps.law import Steps
from data_gen.steps.seeds import seeds_of, varied_cells
from data_gen.steps.system import StepSystem
from lilan.benchmark.present import duration, ratio_text
from lilan.benchmark.timing import ROUNDS, SEED
from lilan.scaling.error_measure import state_errors
from lilan.steppers.benchmark.solvers import StepPeer, Timed, step_peers, timed
from lilan.steppers.surrogate.stepper import Stepper, contents_of
from lilan.tables import markdown

CELLS = 300  # on which errors are measured and the solvers are timed
N_DT = 4  # values of dt, since some peers take one for all cells of a call
MEMORY_VALUES = 60_000_000
STEPPER = StepPeer("stepper", "stepper", ladders=[], is_batched=True)


@dataclass
class Trial:
    """A contender at one setting."""

    peer: StepPeer
    setting: str
    call: Timed
    error: float
    seconds: float  # for one cell

    def row(self) -> dict[str, Any]:
        names = {"name": self.peer.name, "family": self.peer.family, "setting": self.setting}
        return names | {"error": self.error, "seconds": self.seconds}


def measure_steps(stepper: Stepper, system: StepSystem | None, count: int, threads: int) -> dict[str, Any]:
    """The stepper is timed on those cells repeated to `count`. Without a system, it is timed alone."""
    scaling = contents_of(stepper)[0].scaling
    n_states = len(stepper.state_names)

    def advance(cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        inputs = cells[:, n_states:] if stepper.input_names else None
        return stepper.step(cells[:, :n_states], dt, inputs=inputs, threads=threads, out_of_range="ignore")

    with threadpool_limits(1):
        if system:
            steps = _cells(system)
            peers = step_peers(system)
        else:  # with no equation, the stepper is only timed, on its example cell
            steps = Steps(cells=np.array([scaling.example]), dt=np.array(scaling.law.dt[1:]), after=np.zeros(1))
            peers = []
        ours = _try(STEPPER, "", timed(advance), steps, scaling.sizes)
        tried = [trial for peer in peers for trial in _climb(peer, ours.error, steps, scaling.sizes)]
        as_accurate = [trial for trial in tried if trial.error <= ours.error]
        _time_in_turns([ours, *as_accurate], steps, count)

    fastest = {STEPPER.name: ours}
    for trial in as_accurate:
        trial.seconds /= threads  # a solver runs on one thread, and is credited with perfect scaling
        if trial.peer.name not in fastest or trial.seconds <= fastest[trial.peer.name].seconds:
            fastest[trial.peer.name] = trial
    rows = [trial.row() | {"ratio": trial.seconds / ours.seconds} for trial in fastest.values()]
    if not system:
        rows[0]["error"] = None
    return {
        "processor": processor().splitlines()[0],
        "threads": threads,
        "count": count,
        "rows": rows,
        "curves": [trial.row() for trial in tried if np.isfinite(trial.error)],
        "memory": _memory(stepper, steps),
    }


def _try(peer: StepPeer, setting: str, call: Timed, steps: Steps, sizes: Any) -> Trial:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # loose settings may fail
        states, seconds = call(steps.cells, steps.dt)
        errors = state_errors(states, steps.after, sizes).max(axis=1)
        error = float(np.nan_to_num(errors, nan=np.inf).mean())
    return Trial(peer, setting, call, error, seconds / len(steps))


def _climb(peer: StepPeer, target: float, steps: Steps, sizes: Any) -> Iterator[Trial]:
    """Each ladder's settings, from the loosest to the first whose error is within `target`."""
    for ladder in peer.ladders:
        for setting, call in ladder.items():
            trial = _try(peer, setting, call, steps, sizes)
            yield trial
            if trial.error <= target:
                break


def _time_in_turns(trials: list[Trial], steps: Steps, count: int) -> None:
    """Sets their seconds. They take turns, so that a change in the machine's speed falls on all alike."""
    repeated = steps[np.arange(count) % len(steps)]
    samples: list[list[float]] = [[] for _ in trials]
    for _ in range(ROUNDS):
        for trial, own in zip(trials, samples, strict=True):
            batch = repeated if trial.peer.is_batched else steps
            _, seconds = trial.call(batch.cells, batch.dt)
            own.append(seconds / len(batch))
    for trial, own in zip(trials, samples, strict=True):
        trial.seconds = statistics.median(own)


def _cells(system: StepSystem) -> Steps:
    """Drawn as the training cells were, from other conditions, and solved by the problem's own solver."""
    rng = np.random.default_rng(SEED)
    conditions = Sampling(train=1, val=1, test=16, method="random", seed=SEED)
    cells = varied_cells(system, seeds_of(system, conditions), CELLS, rng)[0]
    dt = rng.choice(np.geomspace(*system.law.dt, N_DT), CELLS)
    solvable = Steps(cells, dt, system.advance(cells, dt)).solved()
    truth = [system.follow(cell, np.array([span]))[0] for cell, span in zip(solvable.cells, solvable.dt, strict=True)]
    return Steps(solvable.cells, solvable.dt, np.array(truth))


def _memory(stepper: Stepper, steps: Steps) -> dict[str, int]:
    """What a step in place allocates at most."""
    size = len(stepper.state_names)
    count = min(1_000_000, MEMORY_VALUES // size)
    states = np.resize(steps.cells[:, :size], (count, size))
    inputs = steps.cells[0, size:] if stepper.input_names else None
    tracemalloc.start()
    stepper.step(states, stepper.dt_range[1], inputs=inputs, out=states, out_of_range="ignore")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"cells": count, "state_bytes": states.nbytes, "extra_bytes": peak}


def describe_steps(result: dict[str, Any]) -> str:
    table = [
        {"method": row["name"], "setting": row["setting"], "error": row["error"]}
        | {"one cell": duration(row["seconds"]), "ratio": ratio_text(row["ratio"])}
        for row in result["rows"]
    ]
    lines = [f"{result['processor']}; threads: {result['threads']}", markdown(table)]
    for family in dict.fromkeys(row["family"] for row in result["rows"][1:]):
        best = min((row for row in result["rows"] if row["family"] == family), key=lambda row: row["seconds"])
        if best["ratio"] >= 1:
            lines.append(f"At equal error, the stepper is {ratio_text(best['ratio'])} times as fast as {best['name']}.")
        else:
            lines.append(
                f"At equal error, {best['name']} is {ratio_text(1 / best['ratio'])} times as fast as the stepper."
            )
    memory = result["memory"]
    lines.append(
        f"Stepping {memory['cells']:,} cells in place took {memory['extra_bytes'] / 1e6:.2f} MB "
        f"beside their {memory['state_bytes'] / 1e6:.0f} MB."
    )
    return "\n".join(lines)


def steps_figure(result: dict[str, Any]) -> Figure:
    """Small dots are the solvers' other settings, timed once."""
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="seconds for one cell", ylabel="error of one step")
    for index, row in enumerate(result["rows"]):
        marker = "o" if index else "*"
        axes.plot(row["seconds"], row["error"] or 1, marker, color=f"C{index}", markersize=11, label=row["name"])
        others = [(other["seconds"], other["error"]) for other in result["curves"] if other["name"] == row["name"]]
        axes.plot(*zip(*others, strict=True), ".", color=f"C{index}", alpha=0.5)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize="small")
    return figure

"""A stepper against solvers at equal error, on one thread, as plain data, as text and as a figure."""

import statistics
import tracemalloc
import warnings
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
from lilan.benchmark.step_peers import Timed, step_peers, timed
from lilan.benchmark.timing import ROUNDS, SEED
from lilan.scaling.error_measure import state_errors
from lilan.surrogate.stepper import Stepper
from lilan.tables import markdown

CELLS = 300  # on which errors are measured and the solvers are timed
N_DT = 4  # values of dt, since some peers take one for all cells of a call
MEMORY_VALUES = 60_000_000


def measure_steps(stepper: Stepper, system: StepSystem | None, count: int, threads: int) -> dict[str, Any]:
    """The stepper is timed on those cells repeated to `count`. Without a system, it is timed alone."""
    scaling, size = stepper._metadata.scaling, len(stepper.state_names)

    def advance(cells: np.ndarray, dt: np.ndarray) -> np.ndarray:
        inputs = cells[:, size:] if stepper.input_names else None
        return stepper.step(cells[:, :size], dt, inputs=inputs, threads=threads, out_of_range="ignore")

    def trial(name: str, family: str, setting: str, call: Timed, is_batched: bool) -> dict[str, Any]:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # loose settings may fail
            states, seconds = call(steps.cells, steps.dt)
            error = np.nan_to_num(state_errors(states, steps.after, scaling.sizes).max(axis=1), nan=np.inf).mean()
        described = {"name": name, "family": family, "setting": setting, "call": call, "is_batched": is_batched}
        return described | {"error": float(error) if system else None, "seconds": seconds / len(steps)}

    with threadpool_limits(1):
        if system:
            steps, peers = _cells(system), step_peers(system)
        else:  # with no equation, the stepper is only timed, on its example cell
            steps = Steps(cells=np.array([scaling.example]), dt=np.array(scaling.law.dt[1:]), after=np.zeros(1))
            peers = []
        chosen, tried = [trial("stepper", "stepper", "", timed(advance), is_batched=True)], []
        for peer in peers:
            for ladder in peer.ladders:
                for setting, call in ladder.items():
                    tried.append(trial(peer.name, peer.family, setting, call, peer.is_batched))
                    if tried[-1]["error"] <= chosen[0]["error"]:
                        chosen.append(tried[-1])
                        break
        batches = [steps[np.arange(count) % len(steps)] if row["is_batched"] else steps for row in chosen]
        pairs = list(zip(chosen, batches, strict=True))
        # They take turns, so that a change in the machine's speed falls on all alike.
        rounds = [[row["call"](own.cells, own.dt)[1] / len(own) for row, own in pairs] for _ in range(ROUNDS)]

    fastest: dict[str, dict[str, Any]] = {}
    for row, samples in zip(chosen, zip(*rounds, strict=True), strict=True):
        row["seconds"] = statistics.median(samples) / (1 if row["family"] == "stepper" else threads)
        if row["seconds"] <= fastest.get(row["name"], row)["seconds"]:
            fastest[row["name"]] = row
    for row in (chosen[0], *tried):
        del row["call"], row["is_batched"]
    return {
        "processor": processor().splitlines()[0],
        "threads": threads,
        "count": count,
        "rows": [row | {"ratio": row["seconds"] / chosen[0]["seconds"]} for row in fastest.values()],
        "curves": [row for row in tried if np.isfinite(row["error"])],
        "memory": _memory(stepper, steps),
    }


def _cells(system: StepSystem) -> Steps:
    """Drawn as the training cells were, from other conditions, and solved by the problem's own solver."""
    rng = np.random.default_rng(SEED)
    cells = varied_cells(system, seeds_of(system, Sampling(1, 1, 16, "random", SEED)), CELLS, rng)[0]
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
        {"contender": row["name"], "setting": row["setting"], "error": row["error"]}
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

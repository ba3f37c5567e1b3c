"""A stepper against solvers at equal error, on one thread, as plain data, as text and as a figure."""

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from data_gen.sets.sampling import Sampling
from data_gen.steps.law import Steps
from data_gen.steps.seeds import seeds_of, varied_cells
from data_gen.steps.system import StepSystem
from lilan.benchmark.driver import SEED, Cases, Row, Trial, benchmark_result, fastest_settings, tighten, time_in_turns
from lilan.benchmark.present import duration, error_against_time, ratio_text
from lilan.scaling.error_measure import state_errors
from lilan.steppers.benchmark.solvers import prepare_step, step_solvers
from lilan.steppers.surrogate.stepper import Stepper, contents_of
from lilan.tables import markdown

CELLS = 300  # on which errors are measured and the solvers are timed
N_DT = 4  # values of dt, since some solvers take one for all cells of a call
MEMORY_VALUES = 60_000_000


def measure_steps(stepper: Stepper, system: StepSystem | None, count: int, threads: int) -> dict[str, Any]:
    """Time the stepper on its cells repeated to `count`, and the solvers at equal error if there is a system."""
    scaling = contents_of(stepper)[0].scaling
    with threadpool_limits(1):
        if system:
            steps, solvers = _cells(system), step_solvers(system)
        else:  # with no equation, the stepper is only timed, on its example cell
            steps, solvers = Steps(np.array([scaling.example]), np.array(scaling.law.dt[1:]), np.zeros(1)), []
        arrays, truth = (steps.cells, steps.dt[:, None]), steps.after if system else None
        cases = Cases(arrays, truth, lambda found, true: state_errors(found, true, scaling.sizes).max(axis=1))
        ours = cases.attempt(
            "stepper", "stepper", partial(prepare_step, stepper, threads=threads, out_of_range="ignore")
        )
        target = ours.error or 0
        tried = [trial for solver in solvers for trial in tighten(solver, cases, target)]
        trials = [ours, *(trial for trial in tried if (trial.error or 0) <= target)]
        batched = [ours.name, *(solver.name for solver in solvers if solver.is_batched)]
        trials = time_in_turns(trials, arrays, [count if trial.name in batched else len(steps) for trial in trials])
    rows = [_row(trial) for trial in fastest_settings(trials, threads)]
    curves = [_row(trial) | {"seconds": trial.seconds_each / threads} for trial in tried]
    return benchmark_result(count, threads, rows, curves, memory=_memory(stepper, steps))


def _row(trial: Trial) -> Row:
    names = {"name": trial.name, "family": trial.kind, "setting": trial.setting}
    return names | {"error": trial.error, "seconds": trial.seconds_each}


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
    return error_against_time({"": result}, xlabel="seconds for one cell", ylabel="error of one step")

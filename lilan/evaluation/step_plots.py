"""The figures of a stepper's report."""

import numpy as np
from matplotlib.figure import Figure

from lilan.evaluation.plots import plain
from lilan.evaluation.steps import LongRuns, Run
from lilan.saved.file import StepMetadata
from lilan.scaling.error_measure import state_errors

MOST_CURVES = 8
MOST_RUNS = 10


def long_runs(long: LongRuns, metadata: StepMetadata) -> Figure:
    """The first state of several runs, and the amounts of the run that ends furthest from the solver."""
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    figure.suptitle(f"Steps of {long.dt:g}: the solver (lines) and the stepper (dots)")
    several, worst = figure.subplots(1, 2)
    for run in long.runs[:MOST_RUNS]:
        (line,) = several.semilogx(run.times, run.truth[:, 0], linewidth=1)
        several.plot(run.times[::3], run.stepped[::3, 0], "o", markersize=2, color=line.get_color())
    several.set(xlabel="time", ylabel=plain(metadata.state_names[0]))

    run, first = max(long.runs, key=lambda run: _errors(run, metadata)[-1]), metadata.scaling.law.first
    shown = first + np.sort(np.argsort(-np.ptp(run.truth[:, first:], axis=0))[:MOST_CURVES])
    for index in shown:
        (line,) = worst.semilogx(run.times, run.truth[:, index], linewidth=1, label=plain(metadata.state_names[index]))
        worst.plot(run.times[::3], run.stepped[::3, index], "o", markersize=2, color=line.get_color())
    if (peaks := run.truth[:, shown].max(axis=0)).min() > 0 and run.truth[:, shown].min() > -1e-9 * peaks.max():
        worst.set(yscale="log", ylim=(1e-4 * peaks.min(), 2 * peaks.max()))
    worst.set(xlabel="time", title="The run that ends worst")
    figure.legend(loc="outside right center", fontsize="small")
    return figure


def delays(long: LongRuns) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots()
    ours, true = np.transpose([run.delays for run in long.runs if run.delays])
    axes.semilogx(true, 100 * (ours / true - 1).clip(-1, 1), "o")
    axes.axhline(0, color="grey", linewidth=1)
    axes.set(xlabel="the solver's delay (s)", ylabel="error (%)", title="Time to gain 400 K, by repeated steps")
    axes.grid(alpha=0.3)
    return figure


def drift(long: LongRuns, metadata: StepMetadata) -> Figure:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes, is_gas = figure.subplots(), metadata.scaling.law.gas is not None
    for run in long.settled:
        axes.plot(run.times / long.dt, run.stepped[:, 0] - run.truth[:, 0] if is_gas else _errors(run, metadata))
    axes.set(xlabel="steps", ylabel="K" if is_gas else "error")
    axes.set_title("Drift of the temperature from equilibrium" if is_gas else "Drift from the ends of trajectories")
    axes.grid(alpha=0.3)
    return figure


def _errors(run: Run, metadata: StepMetadata) -> np.ndarray:
    return state_errors(run.stepped, run.truth, metadata.scaling.sizes).max(axis=1)

"""The figures of a stepper's report."""

import numpy as np
from matplotlib.figure import Figure

from lilan.figures import plain
from lilan.scaling.error_measure import state_errors
from lilan.steppers.evaluation.metrics import LongRuns, Run
from lilan.steppers.saved import StepMetadata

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

    run = max(long.runs, key=lambda run: _errors(run, metadata)[-1])
    first_amount = metadata.scaling.law.first
    changes = np.ptp(run.truth[:, first_amount:], axis=0)
    shown = first_amount + np.sort(np.argsort(-changes)[:MOST_CURVES])
    for index in shown:
        (line,) = worst.semilogx(run.times, run.truth[:, index], linewidth=1, label=plain(metadata.state_names[index]))
        worst.plot(run.times[::3], run.stepped[::3, index], "o", markersize=2, color=line.get_color())
    peaks = run.truth[:, shown].max(axis=0)
    is_never_negative = run.truth[:, shown].min() > -1e-9 * peaks.max()
    if peaks.min() > 0 and is_never_negative:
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
    axes = figure.subplots()
    if metadata.scaling.law.gas is not None:
        drifts = [run.stepped[:, 0] - run.truth[:, 0] for run in long.settled]
        axes.set(xlabel="steps", ylabel="K", title="Drift of the temperature from equilibrium")
    else:
        drifts = [_errors(run, metadata) for run in long.settled]
        axes.set(xlabel="steps", ylabel="error", title="Drift from the ends of trajectories")
    for run, values in zip(long.settled, drifts, strict=True):
        axes.plot(run.times / long.dt, values)
    axes.grid(alpha=0.3)
    return figure


def _errors(run: Run, metadata: StepMetadata) -> np.ndarray:
    return state_errors(run.stepped, run.truth, metadata.scaling.sizes).max(axis=1)

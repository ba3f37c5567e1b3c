"""A stepper's errors: of single steps, and of long runs beside the solver's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from data_gen.base.errors import SolveError
from data_gen.base.fronts import crossing
from data_gen.chemistry.delays import IGNITION
from data_gen.sets.dataset import DataSet
from data_gen.steps.law import Steps
from data_gen.steps.system import StepSystem
from lilan.evaluation.coverage import CoverageCheck
from lilan.scaling.error_measure import state_errors
from lilan.steppers.surrogate.stepper import Stepper, advance_cells, contents_of

Advance = Callable[[np.ndarray, np.ndarray | float], np.ndarray]  # cells and dt -> states
MAX_WAIT = 20  # times the run's length: how long ignition is waited for
SHOWN = 160  # steps of a run that are compared


@dataclass(frozen=True)
class SingleSteps:
    metrics: dict[str, float]
    by_state: dict[str, np.ndarray]  # the mean, p99 and max of the error
    check: CoverageCheck


@dataclass(frozen=True)
class Run:
    """Repeated steps from one cell, beside the solver."""

    times: np.ndarray
    stepped: np.ndarray
    truth: np.ndarray
    delays: tuple[float, float] | None = None  # the stepper's and the solver's, if the gas ignites


@dataclass(frozen=True)
class LongRuns:
    metrics: dict[str, float]
    dt: float
    runs: list[Run]
    settled: list[Run]  # from equilibrium, or from the end of an ODE's trajectory


def evaluate_steps(stepper: Stepper, data: DataSet, split: str) -> SingleSteps:
    law, sizes = contents_of(stepper)[0].scaling.law, contents_of(stepper)[0].scaling.sizes
    blocks, bounds, of_change = [], [], []
    drift = 0.0
    invariants = np.reshape(law.invariants, (-1, law.n_amounts))
    for steps in map(Steps.stored_as, data.blocks(split)):
        bounds.append(np.empty(len(steps)))
        predicted = advance_cells(stepper, steps.cells, steps.dt, bounds=bounds[-1])
        blocks.append(state_errors(predicted, steps.after, sizes).astype(np.float32))
        before, found, truth = (states[:, law.amounts] for states in (steps.cells, predicted, steps.after))
        unit = 1 if law.gas else sizes
        moved = np.abs((truth - before) / unit).sum(axis=1)
        of_change.append(np.abs((found - truth) / unit).sum(axis=1)[moved > 1e-12] / moved[moved > 1e-12])
        size_of_totals = (np.abs(before) + 1e-12 * sizes[law.amounts]) @ np.abs(invariants).T
        lost = np.abs((found - before) @ invariants.T) / size_of_totals
        drift = max(drift, float(lost.max(initial=0)))
    errors, changes = np.vstack(blocks), np.concatenate(of_change)
    largest = errors.max(axis=1)
    metrics = {
        "relative_error": largest.mean(),
        "relative_error_p99": np.quantile(largest, 0.99),
        "change_error": np.median(changes) if len(changes) else 0.0,
    }
    if law.invariants:
        metrics["conservation_error"] = drift
    by_state = {"mean": errors.mean(axis=0), "p99": np.quantile(errors, 0.99, axis=0), "max": errors.max(axis=0)}
    check = CoverageCheck(largest, np.concatenate(bounds))
    named = {f"{split}/{name}": float(value) for name, value in metrics.items()}
    return SingleSteps(named | check.metrics(split), by_state, check)


def evaluate_runs(advance: Advance, system: StepSystem, starts: np.ndarray, count: int, sizes: np.ndarray) -> LongRuns:
    """`count` steps of half the longest dt."""
    law = system.law
    dt = max(law.dt[0], law.dt[1] / 2)
    runs = _runs(advance, system, starts, dt, count)
    settled = _runs(advance, system, np.array([system.settled(start) for start in starts[:4]]), dt, count, ignite=False)

    def at_end(runs: list[Run]) -> float:
        return max(state_errors(run.stepped[-1], run.truth[-1], sizes).max() for run in runs)

    metrics = {"drift_error": at_end(settled)} if runs and settled else {}
    if law.gas and metrics:
        metrics["run_temperature_error"] = max(abs(run.stepped[-1, 0] - run.truth[-1, 0]) for run in runs)
        metrics["drift_temperature_error"] = max(np.abs(run.stepped[:, 0] - run.truth[:, 0]).max() for run in settled)
    if misses := [min(1.0, abs(run.delays[0] / run.delays[1] - 1)) for run in runs if run.delays]:
        metrics |= {"delay_error": float(np.mean(misses)), "delay_error_max": max(misses)}
    return LongRuns({f"test/{name}": float(value) for name, value in metrics.items()}, dt, runs, settled)


def _runs(
    advance: Advance, system: StepSystem, starts: np.ndarray, dt: float, count: int, ignite: bool = True
) -> list[Run]:
    """A run that the solver cannot follow is left out."""
    size = system.law.n_states
    ignite = ignite and system.law.gas is not None
    last_step = MAX_WAIT * count if ignite else count
    shown = np.unique(np.concatenate([np.geomspace(1, count, SHOWN), np.linspace(1, count, SHOWN // 4)]).round())
    kept: list[np.ndarray] = []
    cells, temperatures = starts.copy(), [starts[:, 0].copy()]
    for step in range(1, last_step + 1):
        cells[:, :size] = advance(cells, dt)
        temperatures.append(cells[:, 0].copy())
        if len(kept) < len(shown) and step == shown[len(kept)]:
            kept.append(cells[:, :size].copy())
        if step >= count and (cells[:, 0] > starts[:, 0] + IGNITION).all():
            break
    runs = []
    for start, stepped, heating in zip(starts, np.swapaxes(kept, 0, 1), np.transpose(temperatures), strict=True):
        try:
            delays = _delays(system, start, heating, dt) if ignite else None
            runs.append(Run(shown * dt, stepped, system.follow(start, shown * dt), delays))
        except SolveError:
            continue
    return runs


def _delays(system: StepSystem, start: np.ndarray, heating: np.ndarray, dt: float) -> tuple[float, float] | None:
    """Both are interpolated between the same steps. Infinity stands for a stepper that does not ignite."""
    ours = crossing(np.arange(len(heating)), heating - start[0], IGNITION)
    near = np.arange(int(0.9 * ours), int(1.1 * ours) + 3) if np.isfinite(ours) else np.empty(0)
    steps = np.unique(np.concatenate([[0], near, np.geomspace(1, 2 * len(heating), 400).round()]))
    true = crossing(steps, system.follow(start, steps * dt)[:, 0] - start[0], IGNITION)
    if np.isfinite(ours) or true < 0.9 * len(heating):
        return ours * dt, min(true, steps[-1]) * dt
    return None

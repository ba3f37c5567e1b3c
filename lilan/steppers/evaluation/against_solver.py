"""Whether a stepper is worth using: long runs as a host code makes them, beside the solver at equal error."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from data_gen.steps.system import StepSystem
from lilan.scaling.error_measure import FLOOR
from lilan.steppers.surrogate.stepper import Stepper, advance_cells, contents_of

Advance = Callable[[np.ndarray, np.ndarray], np.ndarray]  # cells and their dt -> states
PERIODS = 3  # of the sweeps in one run
TRUE_RTOL, RTOLS = 1e-6, (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5)
TOLERANCE = 0.05
SHIFT = 0.005  # of the elapsed time. A gas whose ignition comes so much earlier or later counts as right
USABLE = 0.2  # the largest error of a long run with which a stepper is advised
LOOSEST_ADVISED = 1e-2  # an rtol. A looser one may pass on these runs, and fail on a host's
MARGIN = 1.2  # by which it must be faster


class Effort(NamedTuple):
    runs: int
    most_steps: int
    timed_cells: int


COMPILED = Effort(runs=16, most_steps=5000, timed_cells=4000)
BY_LIBRARY = Effort(runs=4, most_steps=200, timed_cells=100)  # where SciPy or Cantera has to stand in for the solver


class HostRuns:
    """Between two steps, the host sets an ODE's inputs or a gas's pressure.

    Each sweeps its range and rests at its ends.
    """

    def __init__(self, system: StepSystem, starts: np.ndarray, count: int) -> None:
        law, bounds = system.law, system.problem.bounds
        self.starts, self.size, self.is_gas = starts, law.n_states, law.gas is not None
        self.dt = np.full(len(starts), max(law.dt[0], law.dt[1] / 2))
        self.columns = [1] if law.gas else list(range(law.n_states, starts.shape[1]))
        low, high = np.reshape([bounds["p"]] if law.gas else list(bounds.values()), (-1, 2)).T
        phases = np.random.default_rng(0).random((len(starts), len(low)))
        turns = PERIODS * np.arange(count)[:, None, None] / count + phases
        self.swept = low + (high - low) * (0.5 + 0.6 * np.sin(2 * np.pi * turns)).clip(0, 1)

    def states(self, advance: Advance) -> np.ndarray:
        """(step, run, state)"""
        cells, states = self.starts.copy(), np.empty((len(self.swept), len(self.starts), self.size))
        for step, values in enumerate(self.swept):
            cells[:, self.columns] = values
            states[step] = advance(cells, self.dt)
            cells[:, : self.size] = states[step]
        return states

    def cells(self, states: np.ndarray, count: int) -> np.ndarray:
        """A sample of the cells that runs with these states step."""
        cells = np.repeat(self.starts[None], len(states), axis=0)
        cells[1:, :, : self.size] = states[:-1]
        cells[:, :, self.columns] = self.swept
        rows = cells.reshape(-1, cells.shape[2])
        return np.random.default_rng(0).choice(rows[np.isfinite(rows).all(axis=1)], count)


class Truth:
    """The true states (step, run, state). With `may_shift`, any value that they take within SHIFT is right."""

    def __init__(self, states: np.ndarray, sizes: np.ndarray, may_shift: bool) -> None:
        self.is_solved = np.isfinite(states).all(axis=(0, 2))
        states = states[:, self.is_solved]
        self.scale = np.abs(states) + FLOOR * sizes
        self.lowest, self.highest = states.copy(), states.copy()
        reach = np.round(SHIFT * np.arange(len(states))).astype(int) if may_shift else np.zeros(len(states), int)
        for steps in np.unique(reach[reach > 0]):
            self.lowest[reach == steps] = minimum_filter1d(states, 2 * steps + 1, axis=0)[reach == steps]
            self.highest[reach == steps] = maximum_filter1d(states, 2 * steps + 1, axis=0)[reach == steps]

    def error(self, states: np.ndarray) -> float:
        """Of the worst state, at the worst time of the worst run."""
        states = states[:, self.is_solved]
        errors = np.maximum(self.lowest - states, states - self.highest).clip(0) / self.scale
        return float(np.nan_to_num(errors, nan=1e6).clip(max=1e6).max())


def race_long_runs(stepper: Stepper, system: StepSystem, starts: np.ndarray, count: int) -> dict[str, float]:
    cells, size = system.problem.cells, system.law.n_states
    effort = COMPILED if system.is_compiled else BY_LIBRARY
    runs = HostRuns(system, starts[: effort.runs], min(count, effort.most_steps))

    def solver(rtol: float) -> Advance:
        return partial(cells.advance, control=cells.control(rtol))

    def guarded(rows: np.ndarray, dt: np.ndarray) -> np.ndarray:
        if not np.isfinite(rows).all():
            return rows[:, :size]
        states = rows[:, :size].copy()
        options = {"threads": 1, "out_of_range": "ignore", "problem": system.problem, "tolerance": TOLERANCE}
        return stepper.step(states, dt, inputs=rows[:, size:], out=states, **options)  # type: ignore[arg-type]

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        true_states = runs.states(solver(TRUE_RTOL))
        truth = Truth(true_states, contents_of(stepper)[0].scaling.sizes, may_shift=runs.is_gas)
        if not truth.is_solved.any():
            return {}
        entrants: dict[str, Advance] = {"stepper": partial(advance_cells, stepper, threads=1), "guarded": guarded}
        errors = {name: truth.error(runs.states(advance)) for name, advance in entrants.items()}
        solver_errors: dict[float, float] = {}
        for rtol in RTOLS:
            solver_errors[rtol] = truth.error(runs.states(solver(rtol)))
            if solver_errors[rtol] <= min(*errors.values(), TOLERANCE):
                break
        rtols = {name: _loosest(solver_errors, min(error, USABLE)) for name, error in errors.items()}
        entrants |= {f"{name}_solver": solver(rtol) for name, rtol in rtols.items()}
        seconds = _seconds_each(entrants.values(), runs.cells(true_states, effort.timed_cells), runs.dt[0])

    metrics = {"test/run_error": errors["stepper"], "race/guarded_error": errors["guarded"]}
    metrics |= {f"race/{name}_seconds": own for name, own in zip(entrants, seconds, strict=True)}
    metrics |= {f"race/{name}_solver_error": solver_errors[rtol] for name, rtol in rtols.items()}
    advised_rtol = min(_loosest(solver_errors, TOLERANCE), LOOSEST_ADVISED)
    return metrics | {"race/advised_rtol": advised_rtol, "race/has_inputs": len(stepper.input_names)}


def _loosest(errors_by_rtol: dict[float, float], wanted: float) -> float:
    return next((rtol for rtol, error in errors_by_rtol.items() if error <= wanted), min(errors_by_rtol))


def _seconds_each(entrants: Iterable[Advance], cells: np.ndarray, dt: float) -> list[float]:
    """For one cell, on one thread. They take turns, and each counts with its quickest."""

    def once(advance: Advance) -> float:
        started = time.perf_counter()
        advance(cells, np.full(len(cells), dt))
        return (time.perf_counter() - started) / len(cells)

    calls = list(entrants)
    return np.min([[once(advance) for advance in calls] for _ in range(5)], axis=0).tolist()


def _errors(metrics: Mapping[str, float]) -> dict[str, float]:
    return {"stepper": metrics["test/run_error"], "guarded": metrics["race/guarded_error"]}


def _winner(metrics: Mapping[str, float]) -> str:
    """The quickest form of the stepper that is usable and beats the solver at its error, or else "solver"."""
    seconds = {name: metrics[f"race/{name}_seconds"] for name, error in _errors(metrics).items() if error <= USABLE}
    faster = {name: own for name, own in seconds.items() if MARGIN * own < metrics[f"race/{name}_solver_seconds"]}
    return min(faster, key=lambda name: faster[name], default="solver")


def verdict(metrics: Mapping[str, float]) -> list[str]:
    if "race/advised_rtol" not in metrics:
        return []
    lines = []
    for name, title in (("stepper", "The stepper alone"), ("guarded", f"With tolerance={TOLERANCE}, it")):
        own, other = (1e6 * metrics[f"race/{key}_seconds"] for key in (name, f"{name}_solver"))
        lines.append(
            f"{title} is up to {_errors(metrics)[name]:.1%} off in long runs, and takes {own:.2g} us for a cell. "
            f"The solver takes {other:.2g} us to be within {metrics[f'race/{name}_solver_error']:.1%}."
        )
    if _winner(metrics) != "solver":
        return [*lines, "The stepper is the faster at equal error, on cells like these."]
    fault = "too far off" if min(_errors(metrics).values()) > USABLE else "not clearly faster at equal error"
    return [*lines, f"This stepper is not worth using: it is {fault}."]


def advice(metrics: Mapping[str, float], run: str, problem: str, needs_problem: bool) -> list[str]:
    """`run` and `problem` are Python for the stepper's folder and for its equation, which a fallback may need."""
    if "race/advised_rtol" not in metrics:  # a run of an earlier lilan, or one that the solver could not follow
        return [f"It was not timed against the solver. Step with: lilan.load({run}).step(states, dt)"]
    arguments = "states, dt, inputs=inputs" if metrics["race/has_inputs"] else "states, dt"
    own_problem = ", problem=problem" if needs_problem else ""
    calls = {
        "stepper": f"Use the stepper: lilan.load({run}).step({arguments})",
        "guarded": f"Use the stepper: lilan.load({run}).step({arguments}, tolerance={TOLERANCE}{own_problem})",
        "solver": f"Use the solver: lilan.Solver({problem}).step({arguments}, rtol={metrics['race/advised_rtol']:g})",
    }
    return [*verdict(metrics), calls[_winner(metrics)]]

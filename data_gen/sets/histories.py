"""The part of an equation's source that handles signals: it draws each run's history, solves under it and audits it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, SolveError
from data_gen.problems.ode import ODEProblem
from data_gen.sets.audit import REPRODUCED, noise_floors
from data_gen.sets.dataset import LONGER, SPLITS, Histories
from data_gen.signals.draws import HistorySampler, Pace
from data_gen.signals.settling import longest_pause
from data_gen.signals.solve import solve_histories, step_with_scipy

LONGER_FACTOR = 16  # A longer run lasts this many times as long as the others, so that a drift of the model shows.
AUDITED_INTERVALS = 4  # This many intervals are audited for each of data.audit, since one costs far less than a run.
RECHECKED_RUNS = 4  # Every job on a user's cached data solves this many runs again, so they are few.
USES = (*SPLITS, LONGER, "added", "calibration")  # A use's position here seeds its histories, so the order is fixed.


@dataclass
class HistorySolver:
    """The solver of an equation's runs under random signals."""

    problem: ODEProblem
    solver: str
    pace: Pace
    seed: int

    def work(self, inputs: np.ndarray, use: str, first: int) -> Callable[[], dict[str, np.ndarray]]:
        """Return the work that solves a run for each row of constant inputs. The runs are numbered from `first`."""
        seeds = [[self.seed, USES.index(use), first + row] for row in range(len(inputs))]
        return partial(_solve_chunk, self.problem, self._draws, inputs, seeds, use == LONGER, self.solver)

    def reproduces(self, runs: Histories) -> bool:
        """Return whether the equation, as it is now, gives the first few of these runs."""
        runs = runs[:RECHECKED_RUNS]
        states = np.empty(runs.states.shape)
        solve_histories(self.problem, runs.inputs, runs.times, runs.signals, states, solver=self.solver)
        return all(self.problem.disagreement(*pair) <= REPRODUCED for pair in zip(runs.states, states, strict=True))

    def audit(self, runs: Histories, count: int) -> dict[str, Any]:
        """Solve single intervals again by another method, which would be slow to restart at every time of a run."""
        problem, rng, floors = self.problem, np.random.default_rng(0), noise_floors([runs])
        method = "bdf" if problem.resolve_solver(self.solver) == "lsoda" else "lsoda"
        control = replace(problem.compiled_control, rtol=min(problem.compiled_rtol, 1e-6))
        sizes, differences, failure = 1e-3 * np.abs(runs.states).max(axis=(0, 1)), [], ""
        for _ in range(AUDITED_INTERVALS * count):
            one, k = runs[rng.integers(len(runs), size=1)], rng.integers(runs.times.shape[1] - 1)
            (cell,), (start, end) = problem.with_signals(one.inputs, one.signals[:, k]), one.times[0, k : k + 2]
            try:
                truth = step_with_scipy(problem, one.states[0, k], cell, start, end - start, control, method)
            except SolveError as error:
                failure = str(error)
                continue
            differences.append(problem.disagreement(one.states[:, k + 1], truth[None], floors + sizes))
            if differences[-1] > problem.agreement:
                raise InputError(
                    f"the data is not accurate: solved again with {method.upper()}, a step of {problem.name} "
                    f"{problem.describe(cell)} differs by {differences[-1]:.1e}, and the limit is "
                    f"{problem.agreement:g}. {problem.remedy} data.audit=0 keeps it as it is."
                )
        if not differences:
            return {"steps": 0, "method": failure}
        return {"steps": len(differences), "method": method.upper(), "difference": max(differences)}

    @cached_property
    def _draws(self) -> HistorySampler:
        """The sampler of histories. Unless the user set a longest step, an equation that settles gets long pauses."""
        pace = self.pace
        if pace.varies and pace.longest is None:
            pace = replace(pace, longest=longest_pause(self.problem))
        return HistorySampler(self.problem, pace)


def _solve_chunk(
    problem: ODEProblem, draws: HistorySampler, inputs: np.ndarray, seeds: list[list[int]], is_longer: bool, solver: str
) -> dict[str, np.ndarray]:
    draw = partial(draws.longer_history, factor=LONGER_FACTOR) if is_longer else draws.history
    times, signals = map(np.array, zip(*(draw(np.random.default_rng(seed)) for seed in seeds), strict=True))
    states = np.empty((*times.shape, len(problem.state_names)))
    failures = solve_histories(problem, inputs, times, signals, states, solver=solver)
    if failures and not is_longer:
        raise SolveError(next(iter(failures.values())))
    is_over = np.isnan(states[:, :, 0])  # A longer run may outlast the solution, and then it ends there.
    times[is_over], signals[is_over] = np.nan, np.nan
    return {"inputs": inputs, "times": times, "states": states, "signals": signals}

"""The new runs of an inference under signals, in which each experiment follows its own history."""

import math
from typing import NamedTuple

import numpy as np

from data_gen.problems.base import Problem
from lilan.analysis.histories import Drive
from lilan.analysis.observables import Observables
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.solver_trajectories import solve_arrays

MAX_PARTS = 8  # To space a run's times evenly, its shortest step is cut into at most this many, since steps take time.
EVEN_SLACK = 1e-4  # A time lies on an even grid if it is within this fraction of a step, since files round times.
NODES = 4  # A time between those of an even grid is interpolated from this many, by a cubic.


class _Plan(NamedTuple):
    """The history of one experiment's runs. Each reading is a weighted sum of the states at some of its rows."""

    drive: Drive
    rows: np.ndarray  # (reading, node)
    weights: np.ndarray  # (reading, node)


class DrivenRuns:
    """The history along which a problem runs each experiment, and the way from such runs to the readings.

    A run gets the measured times as further rows of its history. The exception is a simulator whose own times are
    evenly spaced, since its function is promised even steps.
    """

    def __init__(self, problem: Problem, observables: Observables) -> None:
        histories, steps = observables.model.histories, np.diff(problem.times)
        assert histories is not None
        self.problem, self.states = problem, observables.states
        conditions, self.experiments = observables.experiments
        stays_even = problem.is_simulator and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
        self.plans: list[_Plan] = []
        self.cautions: list[str] = []
        for experiment, position in enumerate(conditions[:, -1].astype(int)):
            whole, times = histories.drives[position], observables.reading_times[self.experiments == experiment]
            drive, rows = whole.through(times)
            even = _even_plan(whole, drive.times[rows], problem.times) if stays_even else None
            self.plans.append(even or _Plan(drive, rows[:, None], np.ones((len(rows), 1))))
            if stays_even and not even and not self.cautions:
                self.cautions.append(
                    f"The times of {problem.name} are evenly spaced, but its new runs got the uneven steps of "
                    f"{histories.name(position)}. If its function needs even steps, give such a history. If not, give "
                    "the problem uneven times."
                )
        self.remarks = [
            f"{problem.name} takes even steps, so its runs were interpolated to the measured times. That misses a "
            "response that is faster than those steps. A problem with uneven times is run at the measured times."
        ] * any(plan.rows.shape[1] > 1 for plan in self.plans)

    def readings(self, inputs: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Run the `inputs`, which hold every experiment at each point in turn, in one parallel batch.

        Return the readings (point, reading), and the reason for each run that lacks some.
        """
        problem, drives = self.problem, [plan.drive for plan in self.plans]
        every_row, which = np.arange(max(len(one.times) for one in drives)), np.arange(len(inputs)) % len(drives)
        # A shorter history is padded with its last row, which holds for no time and which no simulator sees.
        times = np.array([one.times.take(every_row, mode="clip") for one in drives])[which]
        signals = np.array([one.signals.take(every_row, axis=0, mode="clip") for one in drives])[which]
        states = np.empty((*times.shape, len(problem.state_names)))
        reasons = solve_arrays(problem, History(inputs[:, :-1].copy(), times, signals), None, states, threads=None)

        readings, failures = np.empty((len(inputs) // len(drives), len(self.experiments))), []
        for run, own_states in enumerate(states):
            point, experiment = divmod(run, len(drives))
            plan, is_own = self.plans[experiment], self.experiments == experiment
            readings[point, is_own] = np.sum(plan.weights * own_states[plan.rows, self.states[is_own, None]], axis=1)
            if np.isnan(readings[point, is_own]).any():
                where = problem.describe(inputs[run, :-1], problem.constant_names)
                failures.append(reasons.get(run, f"the run of {problem.name} {where} ended before a measurement."))
        return readings, failures


def _even_plan(whole: Drive, times: np.ndarray, usual_times: np.ndarray) -> _Plan | None:
    """Plan runs in even steps up to the last of the `times`, or return None if no such grid holds the history's own.

    No step is longer than those of the problem's `usual_times`. The grid is the coarsest such one that holds the
    `times` too. Failing that, it is the finest that is allowed.
    """
    last = max(np.searchsorted(whole.times, times.max()), np.searchsorted(whole.times, whole.times[0], side="right"))
    own = whole.times[: last + 1]
    knots, wanted = ((values - own[0]) / (own[-1] - own[0]) for values in (own, times))
    fewest = round(1 / np.diff(np.unique(knots)).min())
    usual = math.ceil((own[-1] - own[0]) / (usual_times[1] - usual_times[0]) - EVEN_SLACK)
    base = fewest * max(1, math.ceil(usual / fewest))
    # One very short step must not make a run many times longer than the history and the problem's own times are.
    counts = range(base, MAX_PARTS * min(base, max(len(own), len(usual_times), 2 * usual)) + 1, base)
    holding = [count for count in counts if _is_whole(count * knots).all()]
    exact = [count for count in holding if _is_whole(count * wanted).all()]
    if not (choices := exact[:1] or [count for count in holding if count >= NODES * fewest]):
        return None
    count = choices[-1]
    held = np.searchsorted((count * knots).round(), np.arange(count + 1), side="right") - 1
    drive = Drive(np.linspace(own[0], own[-1], count + 1), whole.signals[held])
    if exact:
        return _Plan(drive, (count * wanted).round().astype(int)[:, None], np.ones((len(times), 1)))
    return _Plan(drive, *_lagrange_weights((count * knots).round().astype(int), count * wanted))


def _lagrange_weights(knots: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and weights that interpolate at fractional rows, from rows within one step of the history.

    The history's steps start at the rows `knots`. Such a row itself is not used, since a state may jump just after it.
    """
    places = np.where(_is_whole(places), places.round(), places)
    step_ends = np.searchsorted(knots, places)
    earliest = np.where(step_ends > 0, knots[step_ends - 1] + 1, 0)
    first = np.maximum(np.minimum(places.astype(int) - NODES // 2 + 1, knots[step_ends] - NODES + 1), earliest)
    nodes, offsets = np.arange(NODES), (places - first)[:, None]
    factors = [((offsets - np.delete(nodes, node)) / (node - np.delete(nodes, node))).prod(axis=1) for node in nodes]
    return first[:, None] + nodes, np.column_stack(factors)


def _is_whole(numbers: np.ndarray) -> np.ndarray:
    return np.abs(numbers - numbers.round()) <= EVEN_SLACK

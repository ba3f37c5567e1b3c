"""Random histories, which are the times and the signals of the runs that lilan makes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing, user_code
from data_gen.problems.base import Problem
from data_gen.signals.waveforms import draw_knots, draw_waveform, log_uniform, piecewise_constant

MAX_REFINEMENT = 32  # By default, steps are up to this many times shorter than the problem's, so finer ones work too.
# A run keeps the problem's times, or takes one short step throughout, with these probabilities. The other runs change
# their step. The mix teaches the model both the times that the user gave and any others.
P_GIVEN_TIMES, P_EVEN_STEPS = 0.25, 0.25
P_GIVEN_TIMES_IF_EVEN = 0.5  # This replaces the first of them if every run must have even steps.
# If long steps are wanted, a run gets some with this probability, and at most this many, so that most steps stay short.
P_PAUSES, MAX_PAUSES = 0.5, 8
MAX_STRETCHES = 12  # A run has up to this many stretches of one step each. With more, few steps would be left to each.


@dataclass(frozen=True)
class Pace:
    """The time steps that runs may take, as set by data.own_times, data.shortest_step and data.longest_step."""

    varies: bool = True
    shortest: float | None = None
    longest: float | None = None


class HistorySampler:
    """The sampler of histories. Each has as many times as the problem, and lasts no longer unless it has pauses."""

    def __init__(self, problem: Problem, pace: Pace) -> None:
        self.problem, self.pace, self.steps = problem, pace, np.diff(problem.times)
        self.shortest = pace.shortest or self.steps.min() / MAX_REFINEMENT
        # A user's function may take its step from the first two times.
        self.stays_even = problem.is_simulator and bool(np.allclose(self.steps, self.steps[0], rtol=1e-6, atol=0))
        if not pace.varies and (pace.shortest or pace.longest):
            raise InputError(
                "data.own_times=false keeps the given steps. Leave out data.shortest_step and longest_step."
            )
        if self.shortest > self.steps.min() or (pace.longest or np.inf) < self.steps.max():
            raise InputError(
                f"the steps of {problem.name} run from {self.steps.min():g} to {self.steps.max():g}. "
                "Give a data.shortest_step below those, and a data.longest_step above."
            )

    def history(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the times (T,) and the signals (T, n_signals) of one run."""
        times = self._times(rng)
        return times, self._signals(times, rng)

    def longer_history(self, rng: np.random.Generator, factor: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw a history that repeats the problem's own steps `factor` times, each time under new signals."""
        first, steps = self.problem.times[0], np.tile(self.steps, factor)
        signals = [self._signals(self.problem.times, rng) for _ in range(factor)]
        joined = np.vstack([*(part[:-1] for part in signals), signals[-1][-1:]])
        return first + np.append(0, steps.cumsum()), joined

    def _times(self, rng: np.random.Generator) -> np.ndarray:
        given, count, chance = self.problem.times, len(self.steps), rng.random()
        if not self.pace.varies:
            return given
        pauses = self.pace.longest is not None and rng.random() < P_PAUSES
        if chance < (P_GIVEN_TIMES_IF_EVEN if self.stays_even else P_GIVEN_TIMES):
            if not pauses:
                return given
            steps = self.steps.copy()
        elif self.stays_even or chance < P_GIVEN_TIMES + P_EVEN_STEPS:
            steps = np.full(count, log_uniform(self.shortest, self.steps.mean(), rng))
        else:
            steps = self._changing_steps(rng)
        if pauses and self.pace.longest:
            places = rng.integers(count, size=rng.integers(1, MAX_PAUSES + 1))
            lengths = [log_uniform(self.steps.max(), self.pace.longest, rng) for _ in places]
            steps[slice(None) if self.stays_even else places] = lengths[0] if self.stays_even else lengths
        times = given[0] + np.append(0, steps.cumsum())
        if not pauses:
            times = np.minimum(times, given[-1])  # Rounding may have passed the end.
        return times if np.all(np.diff(times) > 0) else given

    def _changing_steps(self, rng: np.random.Generator) -> np.ndarray:
        """Draw stretches of fine and of coarse steps, and shrink them if they would exceed the problem's span."""
        count = len(self.steps)
        knots = draw_knots(count, round(log_uniform(2, MAX_STRETCHES, rng)), rng)
        paces = [
            log_uniform(self.shortest, self.steps.max(), rng) if rng.random() < 0.5 else self._coarse_step(rng)
            for _ in knots
        ]
        steps = piecewise_constant(knots, np.array(paces), count)
        return steps * min(1.0, self.steps.sum() / steps.sum())

    def _coarse_step(self, rng: np.random.Generator) -> float:
        return float(rng.choice(self.steps)) * log_uniform(0.5, 3, rng)

    def _signals(self, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        problem = self.problem
        columns = {name: self._drawn(name, len(times), rng) for name in problem.signals}
        if problem.random_signals:
            with user_code("in random_signals"):
                columns |= self._checked(problem.random_signals(times.copy(), rng), len(times))
        return np.column_stack(list(columns.values()))

    def _drawn(self, name: str, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw one signal. A logarithmic range is linear in half of the runs, since its upper part matters too."""
        low, high = self.problem.signals[name]
        fractions = draw_waveform(count, rng, rest=-low / (high - low) if low <= 0 <= high else None)
        if self.problem.logarithmic[self.problem.input_names.index(name)] and rng.random() < 0.5:
            return (low * (high / low) ** fractions).clip(low, high)
        values = (low + (high - low) * fractions).clip(low, high)
        return np.where(np.abs(values) < 1e-12 * (high - low), 0.0, values) if low <= 0 else values

    def _checked(self, given: Any, count: int) -> dict[str, np.ndarray]:
        """Check the signals that the user's random_signals returned. lilan draws those that it leaves out."""
        ranges = self.problem.signals
        if not isinstance(given, Mapping) or not given or set(given) - set(ranges):
            found = listing(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
            raise InputError(f"random_signals returned {found or 'nothing'}. Return a dict of {listing(ranges)}.")
        columns = {}
        for name, values in given.items():
            try:
                columns[name] = np.broadcast_to(np.asarray(values, float), count)
            except (TypeError, ValueError):
                raise InputError(f"random_signals must give '{name}' one number for each of {count} times.") from None
            low, high = ranges[name]
            slack = 1e-9 * (high - low)
            is_inside = (columns[name] >= low - slack) & (columns[name] <= high + slack)
            if not is_inside.all():
                raise InputError(
                    f"random_signals gave {name} = {columns[name][~is_inside][0]:g}, outside its range "
                    f"({low:g}, {high:g}). Clip it, or widen that range."
                )
        return columns

"""The starting state of cells, when it is estimated from measurements or is an equilibrium."""

import math
import warnings
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.sets.dataset import RECORD
from data_gen.sets.records import GAP_FACTOR, GAP_QUANTILE
from lilan.native.signals.layout import row_of
from lilan.saved.file import Metadata
from lilan.scaling.signals import MAX_AGE, Driven
from lilan.surrogate.calls import real_array
from lilan.surrogate.signals.arguments import History, held_steps
from lilan.surrogate.signals.stream import Engine

ITERATIONS = 20  # Gauss-Newton takes at most this many steps, and usually stops after five.
# The Jacobian is taken by differences of this many standard deviations of the prior, far above float32's rounding.
DIFFERENCE = 0.02
STEP_FRACTIONS = 0.5 ** np.arange(6)  # The line search tries these fractions of a step at once.
CONVERGED = 1e-3  # The search stops once a step lowers the cost by less than this fraction.
ASSUMED_NOISE = 0.01  # Without a measured error, a state's noise is this fraction of its spread over the prior.
INSET = 0.04  # An estimate keeps this fraction from each end of the latent's range, which is about its margin.
MAX_MISFIT = 50  # An observation that is off by this many times the noise is no measurement of the system as trained.
MAX_VALUES = 200_000  # The fit reads the first so many observed values, which bounds its memory.
# An observed cell counts as halfway through a training run, since at the age of 0 some states are forced to be zero.
OBSERVED_AGE = 0.5
# Equilibrium is reached by holding the signals for this many memories, in each of which 99 % of the past fades.
MEMORIES = 3
RECORD_MEMORIES = 30  # A record's memory is only the time in which the past fades to the size of its errors.
MIN_HOLD_STEPS, MAX_HOLD_STEPS = 64, 8192  # The hold takes this many steps, which are as short as trained ones if so.


def given_observations(observed: Any, history: History, names: list[str]) -> tuple[History, np.ndarray]:
    """Check the observed states, and return the history and them (N, K, n_x) with the same number of rows."""
    array = np.asarray(real_array(observed, "observed"), float)
    values = array[:, None] if array.ndim == 1 and len(names) == 1 else array
    values = values[None] if values.ndim == 2 else values
    count, n_times = len(history.inputs), history.times.shape[1]
    fits = values.ndim == 3 and values.shape[2] == len(names) and 0 < values.shape[1] <= n_times
    if not (fits and len(values) and (1 in (count, len(values)) or count == len(values))):
        raise InputError(
            f"observed has shape {array.shape}, but must be (K, {len(names)}) or ({count if count > 1 else 'N'}, K, "
            f"{len(names)}): the values of {listing(names, 4)} at the first K of the {n_times} times."
        )
    if np.isinf(values).any() or np.isnan(values).all(axis=(1, 2)).any():
        raise InputError("observed holds infinity, or a row with no number. Give numbers, and NaN for missing ones.")
    if count == 1:
        history = history._replace(inputs=history.inputs.repeat(len(values), axis=0))
    return history, np.broadcast_to(values, (len(history.inputs), *values.shape[1:]))


def estimated_start(metadata: Metadata, engine: Engine, history: History, observed: np.ndarray) -> np.ndarray:
    """Return the cells at the first time, with the latent that is most probable given the `observed` states."""
    driven, row = metadata.scaling.driven, row_of(metadata)
    if driven.prior is None:
        raise InputError("observed= needs the latent's distribution in training, which this file lacks. Train again.")
    rows, count = engine.start(history.inputs)[0], min(observed.shape[1], max(1, MAX_VALUES // observed.shape[2]))
    if not driven.is_forced:
        rows[:, row.age] = OBSERVED_AGE
    for index, (cell, values) in enumerate(zip(rows, observed, strict=True)):
        _, times, signals = history.rows(np.array([index]))
        steps = held_steps(times[:, :count], signals[:, :count], driven.same_row)
        cell[row.latent], misfits = _Estimate(engine, cell, row.latent, steps, values[:count], driven).latent()
        if misfits.max() > MAX_MISFIT:
            time, state = np.unravel_index(misfits.argmax(), misfits.shape)
            cell[row.doubt] = max(cell[row.doubt], (driven.burn_in or driven.duration) / driven.duration)
            warnings.warn(
                f"no starting state explains the observed {metadata.predicted_names[state]} = "
                f"{values[time, state]:.6g} at t = {times[0, time]:.6g}, so the first states are unreliable. Check the "
                "unit, and give NaN for a missing value.",
                stacklevel=4,
            )
    return rows


class _Estimate:
    """The maximum a posteriori estimate of one cell's first latent, under a Gaussian prior and Gaussian errors.

    The unknowns are the latent's coordinates in the prior's principal axes, in units of their standard deviations.
    """

    def __init__(
        self,
        engine: Engine,
        cell: np.ndarray,
        place: slice,
        steps: tuple[np.ndarray, np.ndarray],
        observed: np.ndarray,
        driven: Driven,
    ) -> None:
        prior, box = driven.prior, driven.visited
        assert prior is not None
        self.box = (np.array(box.low), np.array(box.high)) if box else (-np.inf, np.inf)
        self.engine, self.cell, self.place, self.steps, self.observed = engine, cell, place, steps, observed
        self.mean, self.axes = np.array(prior.mean), np.reshape(prior.axes, (-1, len(prior.mean)))
        self.guesses = np.vstack([np.zeros(len(self.axes)), *prior.samples])
        self.noise = np.array(prior.noise)
        if not prior.noise:
            spreads = self._states(self.guesses).std(axis=0).max(axis=0)
            self.noise = np.where(spreads > 0, ASSUMED_NOISE * np.maximum(spreads, 1e-6 * spreads.max()), np.inf)

    def latent(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the latent, and each observation's misfit over its noise, by Gauss-Newton with a line search."""
        point, cost = self._best(self.guesses)
        identity = np.eye(len(point))
        for _ in range(ITERATIONS):
            residuals = self._residuals(point + DIFFERENCE * np.vstack([0 * point, identity]))
            jacobian = (residuals[1:] - residuals[0]) / DIFFERENCE
            step = -np.linalg.solve(jacobian @ jacobian.T + identity, jacobian @ residuals[0] + point)
            found, lower = self._best(point + STEP_FRACTIONS[:, None] * step)
            if lower < cost:
                point = found
            if not lower < (1 - CONVERGED) * cost:
                break
            cost = lower
        return self._latents(point), np.nan_to_num(np.abs(self._states(point[None])[0] - self.observed) / self.noise)

    def _latents(self, points: np.ndarray) -> np.ndarray:
        """Return the latents at these coordinates, moved into the range that they had in training."""
        low, high = self.box
        inset = INSET * np.nan_to_num(high - low, posinf=0)
        return np.clip(self.mean + points @ self.axes, low + inset, high - inset)

    def _best(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        costs = np.square(self._residuals(points)).sum(axis=1) + np.square(points).sum(axis=1)
        return points[costs.argmin()], float(costs.min())

    def _residuals(self, points: np.ndarray) -> np.ndarray:
        return ((self._states(points) - self.observed) / self.noise)[:, ~np.isnan(self.observed)]

    def _states(self, points: np.ndarray) -> np.ndarray:
        rows, states = np.tile(self.cell, (len(points), 1)), np.empty((len(points), *self.observed.shape))
        rows[:, self.place] = self._latents(points)
        self.engine.follow(rows, *self.steps, states, None, 1)
        return states


def equilibrium_hold(metadata: Metadata) -> tuple[int, float]:
    """Return the count and the length of the steps in which a cell settles, or refuse a system that does not."""
    driven = metadata.scaling.driven
    if driven.burn_in and not metadata.origin.get("data", {}).get(RECORD, {}).get("memory"):
        raise InputError("equilibrium=True needs a steady state, but the record never forgot its past. Give observed=.")
    if driven.is_forced or not (driven.visited and driven.visited.memory):
        why = "the equation reads the time" if driven.is_forced else "training did not see the system settle"
        remedy = "Leave it out" if driven.is_forced else "Give observed=, or train with a larger data.longest_step"
        raise InputError(f"equilibrium=True needs a steady state, but {why}. {remedy}.")
    hold = (RECORD_MEMORIES if driven.burn_in else MEMORIES) * driven.visited.memory * driven.duration
    count = min(max(math.ceil(hold / driven.steps[1]), MIN_HOLD_STEPS), MAX_HOLD_STEPS)
    return count, hold / count


def equilibrium_start(metadata: Metadata, engine: Engine, history: History) -> np.ndarray:
    """Return the cells in the steady state that they reach if the first signals are held for long."""
    (count, step), row = equilibrium_hold(metadata), row_of(metadata)
    rows = engine.start(history.inputs)[0]
    settled = rows.copy()
    engine.follow(settled, np.full((1, count), step), history.signals[:, :1].repeat(count, 1), None, None, None)
    rows[:, row.latent], rows[:, row.age] = settled[:, row.latent], MAX_AGE  # Only the end of that path is judged.
    return rows


def warn_of_gaps(metadata: Metadata, times: np.ndarray) -> None:
    """Warn if a history for a record's surrogate has a step that the record's import would have taken for a gap."""
    steps, usual = np.diff(times), np.quantile(np.diff(metadata.times), GAP_QUANTILE)
    if steps.max(initial=0) > GAP_FACTOR * usual:
        row, step = np.unravel_index(steps.argmax(), steps.shape)
        warnings.warn(
            f"the history has a step of {steps.max():.4g} after t = {times[row, step]:.6g}, and the record's steps "
            f"were about {usual:.4g}. The signals are held across it. If it is a gap in a log, the states and "
            "intervals after it are wrong, so predict that part by itself with observed=. Otherwise check the unit.",
            stacklevel=4,
        )


def unknown_start(metadata: Metadata, engine: Engine, inputs: np.ndarray, stacklevel: int | None) -> np.ndarray:
    """Return cells of a record's surrogate whose start is unknown, and warn if there is a `stacklevel`.

    The cells are in doubt until that start has faded.
    """
    driven, row, rows = metadata.scaling.driven, row_of(metadata), engine.start(inputs)[0]
    rows[:, row.doubt] = np.maximum(rows[:, row.doubt], (driven.burn_in or 0) / driven.duration)
    if stacklevel:
        warnings.warn(
            "this surrogate learnt from a measured record, and does not know the state that a history starts from. Its "
            f"states are a guess for a time of {driven.burn_in:.3g} or more. Give the first measurements as observed=, "
            "or pass equilibrium=True.",
            stacklevel=stacklevel + 1,
        )
    return rows

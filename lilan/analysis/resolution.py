"""Find the times at which a quantity varies by less than the surrogate's own error.

There the variance that Sobol's indices divide among the inputs is that of the surrogate's error, and not the system's.
"""

from collections.abc import Mapping

import numpy as np

from lilan.analysis.forward import FRONT_TIME, SurrogateModel
from lilan.analysis.observables import BLOCK_VALUES, Observables
from lilan.scaling.error_measure import FLOOR, MIN_GUESS
from lilan.surrogate.surrogate import error_estimates

ESTIMATE_OVER_RMS = 2  # The error estimate covers 95 % of errors, which is about twice their root mean square.


def quantity_errors(model: SurrogateModel, observables: Observables, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Estimate the surrogate's typical absolute error in one formula at each time, as a median over the `inputs`.

    The errors of the formula's states add in quadrature. The result is 0 where the surrogate has no estimate.
    """
    readings = observables.read(model, inputs)
    values, rows = observables.values(readings, inputs), observables.filled(observables.inputs[:1], inputs)
    states = [name for _, name in observables.slots if name != FRONT_TIME]
    errors = typical_errors(model, rows, np.nan_to_num(observables.times, nan=model.times[0]), states)
    squares = np.zeros(values.shape)
    for (_, name), slot in observables.slots.items():
        moved = observables.capped(readings).copy()
        moved[:, slot] += -front_error(model) * moved[:, slot] if name == FRONT_TIME else errors[name]
        squares += (observables.values(moved, inputs) - values) ** 2
    return np.ma.median(np.ma.masked_invalid(np.sqrt(squares)), axis=0).filled(0)


def front_error(model: SurrogateModel) -> float:
    """Return the mean relative error of the front's time on the test runs."""
    errors = model.metadata.test_error
    return errors.get("test/direct_front_error", errors.get("test/front_time_error", 0.0))


def typical_errors(
    model: SurrogateModel, inputs: np.ndarray, times: np.ndarray, names: list[str]
) -> dict[str, np.ndarray]:
    """Return the typical absolute error (row, time) of each named state. It is NaN for rows that are out of range."""
    errors = np.zeros((len(inputs), len(times), len(names)))
    if model.metadata.error_estimate and names:
        columns = [model.state_names.index(name) for name in names]
        size = max(1, BLOCK_VALUES // (len(times) * len(model.state_names)))
        for rows in (slice(first, first + size) for first in range(0, len(inputs), size)):
            errors[rows] = _absolute_estimates(model, inputs[rows], times)[:, :, columns] / ESTIMATE_OVER_RMS
    return dict(zip(names, np.moveaxis(errors, 2, 0), strict=True))


def _absolute_estimates(model: SurrogateModel, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Turn the surrogate's one relative estimate for each point into an absolute one (row, time, state)."""
    metadata, layout = model.metadata, model.metadata.layout
    assert metadata.error_estimate is not None
    states, relative = model.states(inputs, times), _relative_estimates(model, inputs, times)
    sizes = layout.sizes(np.array(metadata.error_estimate.sizes)) if layout else np.array(metadata.error_estimate.sizes)
    relative = np.where(np.isfinite(relative), relative, np.nan)[:, :, None]
    errors = relative * (np.abs(states) + FLOOR * sizes)
    if layout and layout.decodes_fields:  # The estimate then says nothing about single states.
        return errors
    # Near zero, only a logarithmic state keeps its relative accuracy. An asinh scale resolves nothing below its knee.
    knees = [0.0 if scale.kind == "log" else scale.unit for scale in metadata.scaling.states]
    errors = np.maximum(errors * _fractions_of_the_worst(model, states), np.minimum(relative * FLOOR * sizes, knees))
    # A state in a conserved sum is off by no more than the others together.
    for invariant in metadata.scaling.invariants:
        members = np.flatnonzero(invariant.weights)
        weights = np.abs(invariant.weights)[members]
        others = (errors[:, :, members] * weights) @ (1 - np.eye(len(members)))
        errors[:, :, members] = np.minimum(errors[:, :, members], others / weights)
    return errors


def _relative_estimates(model: SurrogateModel, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
    if model.histories is None:
        return error_estimates(model.surrogate, inputs, times)
    along = model.histories.followed(lambda one: error_estimates(model.surrogate, *one)[:, :, None], inputs, times, 1)
    return along[:, :, 0]


def _fractions_of_the_worst(model: SurrogateModel, states: np.ndarray) -> np.ndarray:
    """Divide each state's typical relative error by the largest, which is the one that `Surrogate.error` follows."""
    error_estimate, scales = model.metadata.error_estimate, model.metadata.scaling.states
    assert error_estimate is not None
    units, powers = np.transpose([(scale.unit, scale.power) for scale in scales])
    reduced = (np.abs(states) / units) ** (1 / powers)
    floors = (FLOOR * np.array(error_estimate.sizes) / units) ** (1 / powers)
    typical = (error_estimate.steady + error_estimate.growing * reduced) / (reduced + floors)
    return typical / (typical.max(axis=2, keepdims=True) + MIN_GUESS)

"""Find the times at which a quantity varies by less than the surrogate's own error.

There the variance that Sobol's indices divide among the inputs is that of the surrogate's error, and not the system's.
"""

from collections.abc import Mapping

import numpy as np

from lilan.analysis.forward import FRONT_TIME, SurrogateModel
from lilan.analysis.observables import Observables
from lilan.scaling.error_measure import FLOOR, LEAST_GUESS
from lilan.surrogate.surrogate import error_estimates

BLOCK_VALUES = 4_000_000  # At most this many predicted states are held in memory at once.


def quantity_errors(model: SurrogateModel, observables: Observables, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
    """Estimate the surrogate's absolute error in one formula at each time, as a median over a sample of `inputs`.

    The errors of the formula's states add in quadrature. The result is 0 where the surrogate has no estimate.
    """
    readings = observables.read(model, inputs)
    values, rows = observables.values(readings, inputs), observables.filled(observables.inputs[:1], inputs)
    states = [name for _, name in observables.slots if name != FRONT_TIME]
    errors = _state_errors(model, rows, observables.times, states)
    squares = np.zeros(values.shape)
    for (_, name), slot in observables.slots.items():
        moved = observables.capped(readings)
        moved[:, slot] += -_front_error(model) * moved[:, slot] if name == FRONT_TIME else errors[name]
        squares += (observables.values(moved, inputs) - values) ** 2
    return np.ma.median(np.ma.masked_invalid(np.sqrt(squares)), axis=0).filled(0)


def _front_error(model: SurrogateModel) -> float:
    """Return the mean relative error of the front's time on the test runs."""
    errors = model.metadata.test_error
    return errors.get("test/direct_front_error", errors.get("test/front_time_error", 0.0))


def _state_errors(
    model: SurrogateModel, inputs: np.ndarray, times: np.ndarray, names: list[str]
) -> dict[str, np.ndarray]:
    """Return the absolute error estimate (row, time) of each named state. It is NaN for rows that are out of range."""
    metadata, bound = model.metadata, model.metadata.bound
    errors = np.zeros((len(inputs), len(times), len(names)))
    if bound and names:
        columns, sizes = [model.state_names.index(name) for name in names], np.array(bound.sizes)
        floors = FLOOR * (metadata.layout.sizes(sizes) if metadata.layout else sizes)[columns]
        size = max(1, BLOCK_VALUES // (len(times) * len(model.state_names)))
        for rows in (slice(first, first + size) for first in range(0, len(inputs), size)):
            states, relative = model.states(inputs[rows], times), error_estimates(model.surrogate, inputs[rows], times)
            relative = np.where(np.isfinite(relative), relative, np.nan)[:, :, None]
            if not (metadata.layout and metadata.layout.components):
                relative = relative * _fractions_of_the_worst(model, states)[:, :, columns]
            errors[rows] = relative * (np.abs(states[:, :, columns]) + floors)
    return dict(zip(names, np.moveaxis(errors, 2, 0), strict=True))


def _fractions_of_the_worst(model: SurrogateModel, states: np.ndarray) -> np.ndarray:
    """Divide each state's typical relative error by the largest, which is the one that `Surrogate.error` follows."""
    bound, scales = model.metadata.bound, model.metadata.scaling.states
    assert bound is not None
    units, powers = np.transpose([(scale.unit, scale.power) for scale in scales])
    reduced, floors = ((np.abs(values) / units) ** (1 / powers) for values in (states, FLOOR * np.array(bound.sizes)))
    typical = (bound.steady + bound.growing * reduced) / (reduced + floors)
    return typical / (typical.max(axis=2, keepdims=True) + LEAST_GUESS)

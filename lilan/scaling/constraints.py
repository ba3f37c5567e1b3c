"""Linear constraints that all training inputs obey, such as fractions that sum to one.

A network has seen nothing off such a plane, or beyond such a face, so a row that breaks one is out of distribution.
The constraints hold between the physical values. The ellipsoids of in_distribution.py cannot replace them, since the
logarithm of an input bends the plane.
"""

import itertools

import numpy as np
from pydantic import Field

from data_gen.base.record import Record
from lilan.scaling.in_distribution import MAX_DIMENSIONS, MAX_WORK

# A combination of standardised inputs, of unit length, counts as constant if its standard deviation is below this.
# Fractions that were rounded to two decimals stay below it.
MAX_DEVIATION = 0.03
MIN_TOLERANCE = 0.01  # In the same unit, this admits the fractions of a later row that are rounded to three decimals.
SIGNIFICANCE = 1e-4  # The chance that independent inputs obey any of the tested constraints must be below this.
SHUFFLED_ROWS = 4000  # So many rows of shuffled columns show how often independent inputs would break a constraint.
FITTED_ROWS = 20_000  # The planes are fitted to at most this many rows. Their tolerances come from all rows.
MAX_PAIRED_INPUTS = 16  # With more inputs, the sums and differences of pairs are too many to test.
EDGE_ROWS = 8  # A face lies as far beyond the outermost row as this many rows reach inwards, so a thin tail has room.


class Constraint(Record):
    """The condition low <= weights . (inputs - anchor) <= high, where the anchor is that of its `Constraints`."""

    weights: list[float]
    low: float
    high: float


class Constraints(Record):
    """The linear constraints of a surrogate's inputs. The `anchor` is a central training row, which obeys them all."""

    anchor: list[float] = Field(min_length=1, max_length=MAX_DIMENSIONS)
    rows: list[Constraint] = Field(min_length=1, max_length=MAX_WORK)

    def fits(self, n_inputs: int) -> bool:
        return {len(self.anchor), *(len(row.weights) for row in self.rows)} == {n_inputs}

    def broken(self, inputs: np.ndarray) -> np.ndarray:
        """Return a mask (row, constraint) of the constraints that each row of inputs breaks."""
        values = (inputs - self.anchor) @ np.transpose([row.weights for row in self.rows])
        return (values < [row.low for row in self.rows]) | (values > [row.high for row in self.rows])


def find_constraints(inputs: np.ndarray, groups: np.ndarray, anchor: np.ndarray) -> Constraints | None:
    """Find the linear equalities and the simple inequalities that the rows of `inputs` obey beyond chance.

    Rows with the same number in `groups` repeat each other, and count as one piece of evidence.
    """
    offsets = inputs - anchor
    varying = np.flatnonzero(np.ptp(offsets, axis=0) > 1e-12 * np.abs(anchor))
    if not 2 <= len(varying) <= inputs.shape[1] <= MAX_DIMENSIONS:
        return None
    rng = np.random.default_rng(0)
    shuffled = np.column_stack([rng.choice(column, SHUFFLED_ROWS) for column in offsets.T])
    found = _equalities(offsets, varying, shuffled, rng)
    free = [index for index in varying.tolist() if not any(row.weights[index] for row in found)]
    found += _inequalities(offsets, _simple_combinations(inputs, free), shuffled, groups)
    return Constraints(anchor=anchor.tolist(), rows=found[: MAX_WORK // len(anchor)]) if found else None


def _equalities(
    offsets: np.ndarray, varying: np.ndarray, shuffled: np.ndarray, rng: np.random.Generator
) -> list[Constraint]:
    """Take the principal directions along which the standardised inputs hardly vary, the flattest first."""
    count, spare = len(offsets), len(offsets) - len(varying)
    if spare < 2:  # So few rows lie in a plane whatever they are.
        return []
    mean, deviations = offsets[:, varying].mean(axis=0), offsets[:, varying].std(axis=0)
    standardised = (offsets[:, varying] - mean) / deviations
    fitted = standardised[rng.permutation(count)[:FITTED_ROWS]]
    _, singular, directions = np.linalg.svd(fitted, full_matrices=False)
    spreads = singular / np.sqrt(len(fitted))
    # The smallest spread of independent inputs is below s with a probability of roughly (s * count / spare) ** spare.
    is_flat = spreads < min(MAX_DEVIATION, SIGNIFICANCE ** (1 / spare) * spare / count / 3)
    leverages = np.sum((standardised @ directions[~is_flat].T / spreads[~is_flat]) ** 2, axis=1) / count + 1 / count

    found = []
    for direction in directions[is_flat][::-1]:
        # An input that is outside the relation gets a weight only from the rounding of the others.
        direction = np.where(np.abs(direction) > 0.1 * np.std(standardised @ direction) + 1e-9, direction, 0)
        held_out = standardised @ direction / (1 - leverages).clip(0.1)
        tolerance = max(MIN_TOLERANCE, 2 * np.abs(held_out).max())
        weights = np.zeros(offsets.shape[1])
        weights[varying] = direction / deviations
        centre = mean @ weights[varying]
        # Two inputs that span many decades seem proportional if one row holds the largest value of both.
        if _is_beyond_chance(np.mean(np.abs(shuffled @ weights - centre) > tolerance), spare, len(varying) ** 2):
            unit = weights[np.abs(weights * offsets.std(axis=0)).argmax()]
            low, high = sorted([(centre - tolerance) / unit, (centre + tolerance) / unit])
            found.append(Constraint(weights=(weights / unit).tolist(), low=low, high=high))
    return found


def _simple_combinations(inputs: np.ndarray, free: list[int]) -> np.ndarray:
    """List the weights of the sums and differences that users constrain, as in x + y <= 1 or T_cold < T_hot."""
    identity, subsets = np.eye(inputs.shape[1]), [free]
    for limit in (1, 100):  # Some of the inputs may be fractions or percentages.
        subsets.append([index for index in free if 0 <= inputs[:, index].min() <= inputs[:, index].max() <= limit])
    weights = [identity[list(subset)].sum(axis=0) for subset in dict.fromkeys(map(tuple, subsets)) if len(subset) > 2]
    if len(free) <= MAX_PAIRED_INPUTS:
        pairs = itertools.combinations(free, 2)
        weights += [identity[one] + sign * identity[other] for one, other in pairs for sign in (1, -1)]
    return np.reshape(weights, (-1, inputs.shape[1]))


def _inequalities(
    offsets: np.ndarray, candidates: np.ndarray, shuffled: np.ndarray, groups: np.ndarray
) -> list[Constraint]:
    """Keep the combinations whose range on the real rows is left, at either end, by many of the shuffled rows."""
    count, found = int(groups.max()) + 1, []
    room = 1 if len(candidates) <= 4 else 2  # Each face flags a few rows of a thin tail, and those of many add up.
    for weights in candidates if count > 2 * EDGE_ROWS else ():
        ends, is_bounded = [], False
        for sign in (-1, 1):
            largest = np.full(count, -np.inf)
            np.maximum.at(largest, groups, offsets @ (sign * weights))
            inner, outermost = np.partition(largest, [-EDGE_ROWS, -1])[[-EDGE_ROWS, -1]]
            edge = outermost + room * (outermost - inner) + 1e-3 * np.ptp(largest)
            if _is_beyond_chance(np.mean(shuffled @ (sign * weights) > edge), count, 2 * len(candidates)):
                is_bounded = True
            else:  # This end is left to the ranges of the inputs, which it lies far beyond.
                edge = 2 * np.abs(weights) @ np.ptp(offsets, axis=0)
            ends.append(sign * edge)
        if is_bounded:
            found.append(Constraint(weights=weights.tolist(), low=ends[0], high=ends[1]))
    return found


def _is_beyond_chance(broken_fraction: float, count: int, n_tests: int) -> bool:
    """Tell whether `count` independent rows would hardly all obey a constraint that this fraction of them breaks."""
    return broken_fraction > 0.02 and (1 - broken_fraction) ** count < SIGNIFICANCE / n_tests

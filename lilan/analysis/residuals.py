"""Test whether the residuals of a fit are independent, as the likelihood assumes.

Errors that neighbouring measurements share do not average out, so a posterior that ignores them is too narrow.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from data_gen.base.arrays import numbered_in_order
from lilan.analysis.measurements import Measurements

SIGNIFICANCE = 1e-3  # Independent errors fail one or more of the tests with at most this probability.
MIN_WIDENING = 1.25  # A correlation is reported only if honest intervals would be wider by at least this factor.
MIN_PAIRS = 10  # Fewer pairs of neighbours cannot be significant, and are not counted as a test.
Neighbours = tuple[np.ndarray, np.ndarray, str]  # The rows of pairs that may share an error, and their description.


def correlation_caution(measured: Measurements, residuals: np.ndarray) -> str | None:
    """Return a caution if neighbouring `residuals`, which are in sigmas, are positively correlated.

    Each set of neighbours gets a signed-rank test of its lag-one correlation, with Bonferroni's correction. The null
    hypothesis is only that the errors' signs are independent, so heavy tails and a wrong sigma raise no false alarm.
    """
    tests = [(first, second, text) for first, second, text in _neighbours(measured) if len(first) >= MIN_PAIRS]
    scores = np.zeros(len(residuals))
    for rows in measured.observables.groups.values():
        scores[rows] = np.sign(residuals[rows]) * stats.rankdata(np.abs(residuals[rows])) / len(rows)
    found = []
    for first, second, description in tests:
        products = scores[first] * scores[second]
        if not products.sum() > stats.norm.isf(SIGNIFICANCE / len(tests)) * np.linalg.norm(products):
            continue
        one, other = residuals[first], residuals[second]
        correlation = one @ other / (np.linalg.norm(one) * np.linalg.norm(other))
        # The variance of a mean grows by (1 + r) / (1 - r) under AR(1) errors, up to the length of one series.
        longest = len(np.union1d(first, second)) / len(np.setdiff1d(first, second))
        inflation = min((1 + correlation) / max(1 - correlation, 1e-12), longest)
        # Smooth residuals that are far below sigma, as those of noise-free data are, do no harm.
        widening = np.sqrt(inflation * min(np.mean(one**2 + other**2) / 2, 1))
        if widening > MIN_WIDENING:
            found.append((widening, correlation, description))
    if not found:
        return None
    widening, correlation, description = max(found)
    return (
        f"The residuals are not independent: {description} have a correlation of {correlation:.2f}, so the intervals "
        f"are too narrow, by a factor of roughly {widening:.2g}. Look for a drift, an offset or a missing term in the "
        "plot of the residuals, and add it as an unknown, or average neighbouring measurements."
    )


def _neighbours(measured: Measurements) -> Iterator[Neighbours]:
    """Yield the pairs along time and along each known input, for each quantity and for all of them together."""
    groups, count = measured.observables.groups, len(measured.values)
    quantity = np.zeros(count)
    for number, rows in enumerate(groups.values()):
        quantity[rows] = number
    axes = [("time", np.nan_to_num(measured.observables.times)), *measured.known.items()]
    axes = [(name, values) for name, values in axes if np.ptp(values) > 0]
    conditions = np.column_stack([np.zeros(count), *(values for _, values in axes)])

    # The k-th replicate of every measurement forms a series of its own, as one of several sensors would.
    replicate, place = np.zeros(count), numbered_in_order(np.column_stack([quantity, conditions]))
    order = np.argsort(place, kind="stable")
    replicate[order] = np.arange(count) - np.searchsorted(place[order], place[order])
    for column, (name, values) in enumerate(axes, start=1):
        first, second = _consecutive(np.column_stack([quantity, replicate, np.delete(conditions, column, 1)]), values)
        yield first, second, f"those at neighbouring values of {name}"
        for number, formula in enumerate(groups if len(groups) > 1 else ()):
            own = quantity[first] == number
            yield first[own], second[own], f"those of {formula.text} at neighbouring values of {name}"
    yield *_consecutive(conditions, quantity), "those of the same experiment and time"


def _consecutive(series: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair each measurement with the next by `positions`, among those that have the same row of `series`."""
    numbers = numbered_in_order(series)
    order = np.lexsort((positions, numbers))
    is_pair = np.diff(numbers[order]) == 0
    return order[:-1][is_pair], order[1:][is_pair]

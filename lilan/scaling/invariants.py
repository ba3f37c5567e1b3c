"""Find the linear invariants, which are weighted sums of states that stay constant along every training trajectory."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from data_gen.base.errors import InputError, listing
from data_gen.sets.dataset import Trajectories
from lilan.scaling.spec import Invariant

# A sum may drift by this fraction of its terms, which admits data stored in float32 or with six digits.
TOLERANCE = 5e-6
NOISE = 1e-6  # A state's relative contribution to a sum is uncertain by this much, which is the data's rounding.
MIN_FRACTION = 0.05  # The adjusted states must hold this fraction of a sum, or rescaling would magnify their errors.
# Enforcing a sum may move a state with an offset by this fraction of its spread. TOLERANCE could hide all its changes.
OFFSET_TOLERANCE = 1e-3
MAX_STATES = 128  # With more states, weighted sums are not sought, since each state takes a linear program.


def find_invariants(
    data: Trajectories, offset_spreads: np.ndarray | None = None, among: int | None = None
) -> list[Invariant]:
    """Find the invariants whose values are linear in the inputs, and which can therefore be enforced.

    `offset_spreads` holds the spread of each state that has an offset, and 0 for the others. With `among`, only that
    many of the leading states take part.
    """
    invariants: list[Invariant] = []
    for weights in _candidates_among(data, among):
        invariant = _fit(weights, data, invariants, TOLERANCE)
        if invariant and (offset_spreads is None or _resolves(invariant, data, offset_spreads)):
            invariants.append(invariant)
            if np.any([one.weights for one in invariants], axis=0).all():
                break  # No state is left for a further invariant to adjust.
    return invariants


def unenforced_invariants(data: Trajectories, kept: Sequence[Invariant], among: int | None = None) -> list[np.ndarray]:
    """Return the weights of the invariants that follow neither from the `kept` ones nor from constant states."""
    size = np.nanmax(np.abs(data.states), axis=(0, 1))
    varies = np.nanmax(np.abs(data.states - data.states[:, :1]), axis=(0, 1)) > 100 * TOLERANCE * size
    known = [np.array(invariant.weights) for invariant in kept]
    for weights in _candidates_among(data, among):
        if np.count_nonzero(weights[varies]) > 1 and _drift(weights, data) <= TOLERANCE:
            terms, basis = (weights * size)[varies], (np.reshape(known, (-1, len(size))) * size)[:, varies].T
            basis = basis / np.abs(basis).max(axis=0).clip(1e-300)
            residual = terms - basis @ np.linalg.lstsq(basis, terms)[0]
            if np.abs(residual).max() > MIN_FRACTION * np.abs(terms).max():
                known.append(weights)
    return known[len(kept) :]


def declared_invariants(groups: Sequence[dict[str, float]], names: list[str], data: Trajectories) -> list[Invariant]:
    """Fit the invariants that the user declared as weights by name, and refuse any that the data does not obey."""
    invariants: list[Invariant] = []
    for group in groups:
        if unknown := set(group) - set(names):
            raise InputError(f"scaling.totals names {listing(unknown)}, but the states are {listing(names)}.")
        invariant = _fit(np.array([group.get(name, 0.0) for name in names]), data, invariants, 1e-2)
        if invariant is None:
            raise InputError(
                f"scaling.totals: the sum of {listing(group)} is not conserved to 1 % in the training data, does not "
                "follow linearly from the inputs, or lies within earlier sums. Remove it."
            )
        invariants.append(invariant)
    return invariants


def _candidates_among(data: Trajectories, count: int | None) -> Iterator[np.ndarray]:
    """Yield the candidates of the first `count` states, in which the other states have no weight."""
    for weights in _candidates(replace(data, states=data.states[:, :, :count])) if count != 0 else ():
        yield np.pad(weights, (0, data.states.shape[2] - len(weights)))


def _candidates(data: Trajectories) -> Iterator[np.ndarray]:
    """Yield the weights of the plain sums, and then for each state the smallest conserved sum that includes it."""
    change = (data.states - data.states[:, :1])[data.present]
    size = np.abs(data.states[data.present]).max(axis=0)
    varies = np.abs(change).max(axis=0) > 0
    yield np.ones(len(size))
    yield varies.astype(float)
    varies &= np.abs(change).max(axis=0) > 100 * TOLERANCE * size
    if not 2 <= varies.sum() <= MAX_STATES or len(change) < 4 * varies.sum():
        return
    scaled = change[:, varies] / size[varies]
    _, singular, directions = np.linalg.svd(scaled, full_matrices=False)
    singular /= np.sqrt(len(change))
    # The strict threshold comes first, so that in exact data a sum that merely changes little does not pass.
    for threshold in (1e-10, TOLERANCE / 5):
        null = directions[singular < threshold].T
        if null.size == 0:
            continue
        costs, slack = null.sum(axis=0), np.full(len(null), NOISE)
        for index in np.argsort(-size[varies]):
            # Find the smallest conserved sum null @ x with no negative term, and a term of 1 for this state.
            lean = linprog(costs, A_ub=-null, b_ub=slack, A_eq=null[[index]], b_eq=[1], bounds=(None, None))
            if lean.success:
                for tidy in _tidy(null @ lean.x, scaled, size[varies]):
                    weights = np.zeros(len(size))
                    weights[varies] = tidy
                    yield weights


def _tidy(terms: np.ndarray, change: np.ndarray, size: np.ndarray) -> Iterator[np.ndarray]:
    """Turn a conserved sum of states over their sizes into weights: integers as in a count of atoms, then any."""
    trace = size < 1e-3 * size[terms.argmax()]
    weights = np.where(terms > 100 * NOISE * terms.max(), terms / size, 0) * size[terms.argmax()] / terms.max()
    for multiple in range(1, 7):
        integers = np.where(trace, 0, np.round(weights * multiple))
        if np.abs(integers - weights * multiple)[~trace].max() < 1e-3:
            # Trace states hide in the noise of the terms, but show in what the others leave unconserved.
            residual = np.linalg.lstsq(change[:, trace], -change @ (integers * size), rcond=1e-6)[0] / size[trace]
            is_count = (np.abs(residual - residual.round()) < 0.05) & (residual > 0) & (residual < 60)
            integers[trace] = np.where(is_count, residual.round(), 0)
            yield integers
            break
    yield weights


def _fit(weights: np.ndarray, data: Trajectories, earlier: list[Invariant], tolerance: float) -> Invariant | None:
    """Return the invariant with these weights, if it is conserved, linear in the inputs, and has states to adjust."""
    adjusted = weights > 0
    for invariant in earlier:
        adjusted &= np.equal(invariant.weights, 0)
    sums, size = data.states @ weights, np.abs(data.states) @ np.abs(weights)
    fraction = (np.abs(data.states) @ (weights * adjusted) / size.clip(1e-300))[data.present]
    if fraction.min() < MIN_FRACTION or _drift(weights, data) > tolerance:
        return None
    factors = _linear_law(data.inputs, np.nanmean(sums, axis=1), size[:, 0], tolerance)
    if factors is None:
        return None
    return Invariant(
        weights=weights.tolist(), adjusted=np.flatnonzero(adjusted).tolist(), constant=factors[0], slopes=factors[1:]
    )


def _resolves(invariant: Invariant, data: Trajectories, offset_spreads: np.ndarray) -> bool:
    """Tell whether the data obeys an invariant far more closely than any of its states with an offset varies."""
    terms = np.abs(invariant.weights) * offset_spreads
    if not terms.any():
        return True
    misfits = data.states @ invariant.weights - (data.inputs @ invariant.slopes + invariant.constant)[:, None]
    return bool(np.nanmax(np.abs(misfits)) <= OFFSET_TOLERANCE * terms[terms > 0].min())


def _drift(weights: np.ndarray, data: Trajectories) -> float:
    """Return the largest change of a sum along a trajectory, relative to the sum of its terms' sizes."""
    sums, size = data.states @ weights, np.abs(data.states) @ np.abs(weights)
    return float(np.nanmax(np.abs(sums - sums[:, :1]) / size.clip(1e-300)))


def _linear_law(inputs: np.ndarray, values: np.ndarray, size: np.ndarray, tolerance: float) -> list[float] | None:
    """Fit a constant and slopes to `values`. A constant alone, and round numbers, are preferred if they fit as well."""
    terms = np.column_stack([np.ones(len(inputs)), inputs]) / size[:, None]
    unit = np.abs(terms).max(axis=0).clip(1e-300)
    for count in (1, len(unit)):
        if count < len(terms):
            factors = np.zeros(len(unit))
            factors[:count] = np.linalg.lstsq((terms / unit)[:, :count], values / size)[0]
            factors[np.abs(factors) < 1e-10] = 0
            rounded = [float(f"{factor:.4g}") for factor in np.where(np.abs(factors) < TOLERANCE, 0, factors) / unit]
            fitted = (factors / unit).tolist()
            rounded_error, error = (np.abs(terms @ law - values / size).max() for law in (rounded, fitted))
            if error <= tolerance:
                return rounded if rounded_error <= max(2 * error, 1e-9) else fitted
    return None

"""The covariance of a surrogate's errors in the readings, before any new run is made.

The size of each error is the surrogate's own estimate. The correlation over time and between states is that of the
held-out errors in its file, shrunk towards a generic one over time, since they are few. docs/inference.md has the
formula.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from lilan.analysis.forward import ForwardModel, SurrogateModel
from lilan.analysis.likelihood import Likelihood
from lilan.analysis.model_error import NEGLIGIBLE, Covariance
from lilan.analysis.observables import BLOCK_VALUES, FRONT, Observables, Values
from lilan.analysis.resolution import front_error, typical_errors
from lilan.analysis.sampling import Sampler
from lilan.scaling.held_out_errors import HeldOutErrors
from lilan.scaling.spec import input_features
from lilan.surrogate.surrogate import weights_of

SIZE_POINTS = 16  # The errors' sizes are averaged over this many samples of the posterior, since they vary slowly.
PRIOR_DRAWS = 32  # Where no errors are stored, the predictions at this many draws from the prior give a correlation.
# Under signals, this fraction of the error's variance is added in the shape of a change of the unknown inputs. Without
# it, only 85 % of the 95 % intervals held the truth for the tests' equivalent circuit.
RESPONSE_SHARE = 0.25
RESPONSE_STEP = 0.1  # That change is a central difference over this many of the prior's standard deviations.
GENERIC_RUNS = 16  # The generic correlation has the weight of this many held-out runs.
GENERIC_SHARE = 0.5  # This is its weight where no errors are stored, beside the correlation of the predictions.
TIME_LENGTH = 0.3  # The generic correlation falls by e over this fraction of the surrogate's times.
CONDITION_LENGTH = 0.7  # The correlation of two experiments falls by e over this fraction of a known input's range.
HISTORY_DISTANCE = 0.5  # Two histories count as this fraction of a range apart, which halves their correlation.
MEAN_TO_RMS = np.sqrt(np.pi / 2)  # This is the ratio of a normal error's root mean square to its mean size.
MAX_RANK = 128  # What a factor of this rank leaves counts as uncorrelated, which bounds the cost of the likelihood.


def has_error_estimate(model: ForwardModel) -> bool:
    return isinstance(model, SurrogateModel) and model.metadata.error_estimate is not None


def with_surrogate_error(
    plain: Likelihood, walkers: np.ndarray, sampler: Sampler
) -> tuple[Likelihood, np.ndarray, Covariance | None]:
    """Return a likelihood that counts the surrogate's error, its walkers, and that error's covariance if it is known.

    The error's size depends on where the posterior lies, and counting the error moves that, so it is taken twice.
    """
    if not (has_error_estimate(plain.model) and len(plain.measured.observables.rows)):
        return plain, walkers, None
    points = walkers
    for _ in range(2):
        covariance = surrogate_covariance(plain, sampler.rng.permutation(points), sampler.rng)
        likelihood = plain.counting(covariance, points)
        if likelihood.error is None:
            return plain, walkers, covariance
        points = sampler.around(likelihood, sampler.modes(likelihood, points))
    return likelihood, sampler.burnt_in(likelihood, points), covariance


def surrogate_covariance(plain: Likelihood, points: np.ndarray, rng: np.random.Generator) -> Covariance:
    """Return the covariance of the errors in the readings, for unknowns like those of the `points`."""
    model, observables, points = plain.model, plain.measured.observables, points[:SIZE_POINTS]
    assert isinstance(model, SurrogateModel)
    conditions, experiments = observables.experiments
    sizes = _sizes(model, observables, plain.unknowns.at(points))
    stored, n_runs = _stored_errors(model, observables)
    stored_sizes = np.linalg.norm(stored, axis=1)
    is_stored = stored_sizes > 0
    sizes = np.where(is_stored, sizes * stored_sizes, sizes)

    # A surrogate tends to err in the ways in which its outputs vary, so those stand in for errors that are not stored.
    variations = np.zeros((len(sizes), PRIOR_DRAWS))
    if not is_stored.all():
        readings = plain.readings(rng.standard_normal((PRIOR_DRAWS, points.shape[1])))
        variations[~is_stored] = np.nan_to_num(readings - readings.mean(axis=0)).T[~is_stored]
    samples = np.hstack([stored, variations])
    lengths = np.linalg.norm(samples, axis=1)
    generic = np.where(is_stored, GENERIC_RUNS / (GENERIC_RUNS + n_runs), np.where(lengths > 0, GENERIC_SHARE, 1))
    samples *= (np.sqrt(1 - generic) / lengths.clip(1e-300))[:, None]

    states, places = observables.states, _places(model, conditions)
    moments = _moments(model, observables)

    def column(one: int) -> np.ndarray:
        over_time = (states == states[one]) * np.exp(-np.abs(moments - moments[one]).sum(axis=1))
        within = samples @ samples[one] + np.sqrt(generic * generic[one]) * over_time
        distances = np.linalg.norm(places - places[experiments[one]], axis=1)
        between = distances == 0 if model.is_stochastic else np.exp(-distances / CONDITION_LENGTH)
        return within * between[experiments]

    factor, left = _pivoted_cholesky(column, (sizes * plain.importances(points)) ** 2)
    covariance = Covariance(sizes[:, None] * factor, sizes**2 * left)
    if model.histories and plain.unknowns.n_inputs:
        return covariance.plus(_like_responses(plain, points[0], sizes).times(RESPONSE_SHARE))
    return covariance


def _like_responses(plain: Likelihood, point: np.ndarray, sizes: np.ndarray) -> Covariance:
    """Return errors that have these `sizes` overall, and look like a change of each unknown input in equal parts.

    No measurement can tell such an error from that change, so it is the part that biases the posterior.
    """
    steps = RESPONSE_STEP * np.eye(len(point))[: plain.unknowns.n_inputs]
    changes = np.nan_to_num(plain.readings(point + steps) - plain.readings(point - steps)).T
    relative = np.divide(changes, sizes[:, None], out=np.zeros(changes.shape), where=sizes[:, None] > 0)
    norms = np.sqrt(len(steps) * np.mean(relative**2, axis=0))
    return Covariance(np.divide(changes, norms, out=np.zeros(changes.shape), where=norms > 0), np.zeros(len(sizes)))


def _moments(model: SurrogateModel, observables: Observables) -> np.ndarray:
    """Return each reading's time and any signals then, in units over which the generic correlation falls by e."""
    if model.histories is None:
        times = np.interp(observables.reading_times, model.times, np.linspace(0, 1, len(model.times)))
        return np.where(observables.states == FRONT, 0, times)[:, None] / TIME_LENGTH
    inputs, times = observables.inputs[observables.rows], observables.reading_times
    starts, spans = np.transpose([(drive.times[0], drive.span) for drive in model.histories.drives])
    positions = inputs[:, -1].astype(int)
    features = input_features(model.metadata.scaling.signals, model.histories.signals_at(inputs, times))
    ages = (times - starts[positions]) / spans[positions]
    return np.column_stack([ages / TIME_LENGTH, features / (2 * CONDITION_LENGTH)])  # Features run from -1 to 1.


def _sizes(model: SurrogateModel, observables: Observables, unknowns: Values) -> np.ndarray:
    """Return the surrogate's estimate of each reading's typical error, as a root mean square over the unknowns."""
    conditions, experiments = observables.experiments
    sizes = np.zeros((len(next(iter(unknowns.values()))), len(experiments)))
    for experiment, known in enumerate(conditions):
        inputs, is_own = observables.filled(known[None], unknowns), experiments == experiment
        if (is_front := is_own & (observables.states == FRONT)).any():
            fronts = np.minimum(model.front_times(inputs), np.ptp(model.times))
            sizes[:, is_front] = MEAN_TO_RMS * front_error(model) * fronts[:, None]
        if len(own := np.flatnonzero(is_own & ~is_front)):
            times, at = np.unique(observables.reading_times[own], return_inverse=True)
            states, which = np.unique(observables.states[own], return_inverse=True)
            sizes[:, own] = _typical(model, inputs, times, states)[:, at, which]
    return np.sqrt(np.ma.masked_invalid(sizes**2).mean(axis=0).filled(0))


def _stored_errors(model: SurrogateModel, observables: Observables) -> tuple[np.ndarray, int]:
    """Return each reading's held-out errors (reading, run) over their estimates, and the number of those runs.

    The norm of a row is the root mean square of those ratios. It is 0 for a reading whose errors are not stored.
    """
    held = HeldOutErrors.stored_in(weights_of(model.surrogate))
    found = np.zeros((len(observables.states), 0 if held is None else len(held.inputs)))
    if held is None or len(states := np.intersect1d(held.states, observables.states)) == 0:
        return found, 0
    columns = np.searchsorted(held.states, states)
    with np.errstate(all="ignore"):
        ratios = held.errors[:, :, columns] * held.units[columns] / _typical(model, held.inputs, held.times, states)
    is_known = np.isfinite(ratios)
    ratios = np.where(is_known, ratios, 0) / np.sqrt(is_known.sum(axis=0).clip(1))
    for state, by_run in zip(states, np.moveaxis(ratios, 2, 0), strict=True):
        is_own, norms = observables.states == state, np.linalg.norm(by_run, axis=0)
        if not (has_errors := norms > 0).any():
            continue
        times, grid = observables.reading_times[is_own], held.times[has_errors]
        between = np.column_stack([np.interp(times, grid, one[has_errors]) for one in by_run])
        # Interpolation would shrink the errors between the stored times, so their size is interpolated apart.
        gains = np.interp(times, grid, norms[has_errors]) / np.linalg.norm(between, axis=1).clip(1e-300)
        found[is_own] = between * gains[:, None]
    return found, len(held.inputs)


def _typical(model: SurrogateModel, inputs: np.ndarray, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Return the estimated root mean square error (row, time, state) of the states at these positions."""
    if (intervals := model.metadata.intervals) is None:  # A file of an earlier release has one estimate for all states.
        names = [model.state_names[state] for state in states]
        return np.stack(list(typical_errors(model, inputs, times, names).values()), axis=2)
    errors, size = [], max(1, BLOCK_VALUES // (len(times) * len(model.state_names)))
    for own in np.array_split(inputs, -(-len(inputs) // size)):
        held = np.minimum(times, model.end_times(own)[:, None]) if model.ends_early else times
        predicted = model.states(own, held)
        if model.histories:  # The bands read a history's age.
            held = times - model.histories.drives[int(own[0, -1])].times[0]
            own = own[:, :-1]
        errors.append((intervals.limits(own, held, predicted, 0.95)[1] - predicted)[:, :, states] / ndtri(0.975))
    return np.vstack(errors)


def _places(model: SurrogateModel, conditions: np.ndarray) -> np.ndarray:
    """Scale the experiments' inputs so that each range has the length 1, and so have all values of a field together."""
    box, count = model.box, len(model.box.names)

    def scaled(values: np.ndarray) -> np.ndarray:
        return np.where(box.logarithmic, np.log(np.abs(values).clip(1e-300)), values)

    field = conditions[:, count : len(model.input_names)]
    in_ranges = scaled(conditions[:, :count]) / (scaled(box.high) - scaled(box.low)).clip(1e-300)
    places = [in_ranges - in_ranges[0], field / max(np.linalg.norm(field, axis=1).max(), 1e-300)]
    if model.histories:  # Any two histories are equally far apart.
        places.append(HISTORY_DISTANCE / np.sqrt(2) * (conditions[:, -1:] == np.unique(conditions[:, -1])))
    return np.hstack(places)


def _pivoted_cholesky(column: Callable[[int], np.ndarray], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a low-rank factor of a correlation matrix that is given by columns, and the diagonal that it leaves.

    Each pivot has the largest remaining variance times its weight, which is in units of the noise's variance.
    """
    factor, left = np.zeros((len(weights), 0)), np.ones(len(weights))
    while factor.shape[1] < MAX_RANK and left @ weights > NEGLIGIBLE:
        pivot = int(np.argmax(left * weights))
        added = (column(pivot) - factor @ factor[pivot]) / np.sqrt(left[pivot])
        factor, left = np.column_stack([factor, added]), left - added**2
        left[left < 1e-12] = 0
    return factor, left

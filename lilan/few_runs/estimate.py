"""The error estimate, where the same few runs must fit it and calibrate it."""

from collections.abc import Iterable

import numpy as np
import torch

from data_gen.sets.dataset import Trajectories
from lilan.evaluation.coverage import CoverageCheck
from lilan.few_runs.planning import is_coefficient
from lilan.few_runs.runs import Runs
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.error_network import ErrorFeatures, ErrorNetwork
from lilan.scaling.error_measure import FLOOR, ErrorEstimate
from lilan.training.error_estimate import ObservedErrors, calibration_factor, fit_error_network
from lilan.training.trajectories.observe_errors import design_error_estimate, observe

MOST_STEPS = 400
PENALTY = 0.3  # on the weights that read the inputs, over the number of runs
OVERFITTED = 128  # runs: with far fewer, the factor that a network's own runs ask for counts for little
FIELD_GUESS = 1e-3  # the first guess of a field's error, which its coefficients do not tell


def cross_fitted_bound(
    decoded: DecodedModel, runs: Runs, unseen: Iterable[Trajectories], steps: int, seed: int, fused: bool
) -> tuple[ErrorNetwork, ErrorEstimate, CoverageCheck]:
    """`decoded` has not seen the `unseen` runs.

    A network is fitted to each half of them, and is calibrated on the other half. That asks too much of the final one,
    which is fitted to all, and its own runs ask too little. So it gets a geometric mean of the two factors. In the
    check, each half has the network and the factor of the other.
    """
    error_estimate = _designed(decoded, runs)
    observed = observe(decoded, error_estimate, unseen)
    count = len(observed.errors)
    groups = runs.groups if runs.is_pooled else np.arange(count)
    n_groups = int(groups.max()) + 1

    def fitted(rows: np.ndarray) -> ErrorNetwork:
        own = ObservedErrors(ErrorFeatures(*(part[rows] for part in observed.clues)), observed.errors[rows], rows)
        return fit_error_network(
            [own], error_estimate.widths, min(steps, MOST_STEPS), seed, fused, PENALTY / len(set(groups[rows]))
        )

    is_early = groups < n_groups / 2  # Near-duplicates stay in one half, and count as one run.
    halves = [np.flatnonzero(is_early), np.flatnonzero(~is_early)] if n_groups > 1 else [np.arange(count)] * 2
    errors, bounds = observed.errors.numpy(), np.empty(observed.errors.shape)
    for own, other in (halves, halves[::-1]):
        bounds[own] = fitted(other)(observed.clues)[own].numpy()
    ratios, checked = errors / bounds, bounds.copy()
    for own, other in (halves, halves[::-1]):
        checked[own] *= calibration_factor(ratios[other], groups[other])

    network = fitted(np.arange(count))
    own_ratios = errors / network(observed.clues).numpy()
    factors = [calibration_factor(one, groups) for one in (ratios, own_ratios)]
    network.perceptron.layers[-1].bias += float(np.average(np.log(factors), weights=[n_groups + OVERFITTED, n_groups]))
    present = ~np.isnan(errors)
    return (
        network,
        error_estimate.model_copy(update={"trajectories": n_groups}),
        CoverageCheck(errors[present], checked[present]),
    )


def _designed(decoded: DecodedModel, runs: Runs) -> ErrorEstimate:
    sizes = runs.inner_sizes
    with torch.no_grad():
        error_estimate = design_error_estimate(decoded.inner, sizes, runs.runs[:64])
    floors, is_of_field = FLOOR * sizes / decoded.inner.states.unit.numpy(), is_coefficient(runs.reduction)
    steady = np.where(is_of_field, FIELD_GUESS * floors, error_estimate.steady)
    growing = np.where(is_of_field, FIELD_GUESS, error_estimate.growing)
    return error_estimate.model_copy(update={"steady": steady.tolist(), "growing": growing.tolist()})

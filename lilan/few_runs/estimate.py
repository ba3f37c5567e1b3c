"""The error estimate, where the same few runs must fit it and calibrate it."""

from collections.abc import Iterable

import numpy as np
import torch

from data_gen.sets.dataset import Trajectories
from lilan.evaluation.bound_coverage import BoundCheck
from lilan.few_runs.planning import is_coefficient
from lilan.few_runs.runs import Runs
from lilan.nets.bound_network import BoundNetwork, Clues
from lilan.nets.whole import Whole
from lilan.scaling.error_measure import FLOOR, Bound
from lilan.training.fit_bound import Observed, calibration_factor, fit_bound
from lilan.training.trajectories.observe_errors import design_bound, observe

MOST_STEPS = 400
PENALTY = 0.3  # on the weights that read the inputs, over the number of runs
OVERFITTED = 128  # runs: with far fewer, the factor that a network's own runs ask for counts for little
FIELD_GUESS = 1e-3  # the first guess of a field's error, which its coefficients do not tell


def cross_fitted_bound(
    whole: Whole, runs: Runs, unseen: Iterable[Trajectories], steps: int, seed: int, fused: bool
) -> tuple[BoundNetwork, Bound, BoundCheck]:
    """`whole` has not seen the `unseen` runs.

    A network is fitted to each half of them, and is calibrated on the other half. That asks too much of the final one,
    which is fitted to all, and its own runs ask too little. So it gets a geometric mean of the two factors. In the
    check, each half has the network and the factor of the other.
    """
    bound = _designed(whole, runs)
    observed = observe(whole, bound, unseen)
    count = len(observed.errors)
    groups = runs.groups if runs.is_pooled else np.arange(count)
    n_groups = int(groups.max()) + 1

    def fitted(rows: np.ndarray) -> BoundNetwork:
        own = Observed(Clues(*(part[rows] for part in observed.clues)), observed.errors[rows], rows)
        return fit_bound([own], bound.widths, min(steps, MOST_STEPS), seed, fused, PENALTY / len(set(groups[rows])))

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
    network.bound.layers[-1].bias += float(np.average(np.log(factors), weights=[n_groups + OVERFITTED, n_groups]))
    present = ~np.isnan(errors)
    return network, bound.model_copy(update={"trajectories": n_groups}), BoundCheck(errors[present], checked[present])


def _designed(whole: Whole, runs: Runs) -> Bound:
    sizes = runs.core_sizes
    with torch.no_grad():
        bound = design_bound(whole.core, sizes, runs.runs[:64])
    floors, is_of_field = FLOOR * sizes / whole.core.states.unit.numpy(), is_coefficient(runs.reduction)
    steady = np.where(is_of_field, FIELD_GUESS * floors, bound.steady)
    growing = np.where(is_of_field, FIELD_GUESS, bound.growing)
    return bound.model_copy(update={"steady": steady.tolist(), "growing": growing.tolist()})

"""Choose the scale of each steady output by its marginal likelihood, as a warped Gaussian process does.

A steady run gives one value of each output, which is too few for the cross-validation error to tell the scales apart.
"""

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.scaling.choose import state_scale_of_kind
from lilan.scaling.spec import Scaling, StateScale
from lilan.training.gp.kernels import Posterior, choose_kernel
from lilan.training.gp.regression import MAX_BANDS
from lilan.training.gp.scales import KNEES, NOISY

MAX_RUNS = 128  # The scales are compared on this many runs, since each takes a fit whose cost is cubic in them.
# One output's log likelihood counts for at most this much in the choice of the inputs' scales, which all outputs share.
# An output that is exactly linear would otherwise decide alone, though it is accurate with either.
MAX_EVIDENCE = 20.0


def with_likeliest_scales(scaling: Scaling, runs: Trajectories, features: Tensor, is_free: np.ndarray) -> Scaling:
    """Give each free output the scale under which a Gaussian process of its own makes the runs most probable.

    An output that is mostly noise keeps its scale, since a curved one would learn its median and not its mean. So do
    outputs that are too many for a kernel each.
    """
    states, ramp = list(scaling.states), scaling.time.ramp(runs.times)
    for index in np.flatnonzero(is_free) if is_free.sum() <= MAX_BANDS else ():
        series = runs.states[:, :, index]
        offers = [state_scale_of_kind(series, ramp, knee) for knee in (*KNEES, None)]
        offers += [states[index]] * (states[index] not in offers)
        scores = [_cost_and_error(offer, series[:MAX_RUNS, 0], features[:MAX_RUNS]) for offer in offers]
        best = int(np.argmin([cost for cost, _ in scores]))
        if scores[best][1] < NOISY:
            states[index] = offers[best]
    return scaling.model_copy(update={"states": states})


def likelihood_gain(runs: Trajectories, features: Tensor, others: Tensor) -> float:
    """Return how much the log likelihood of the outputs rises with the `others` in the place of these features."""
    gain = 0.0
    for series in np.moveaxis(runs.states[:MAX_RUNS], 2, 0):
        if np.ptp(series) > 0:
            offers = [state_scale_of_kind(series, np.ones(series.shape), knee) for knee in (KNEES[1], None)]
            before, after = (
                min(_cost_and_error(offer, series[:, 0], own[:MAX_RUNS])[0] for offer in offers)
                for own in (features, others)
            )
            gain += float(np.clip(before - after, -MAX_EVIDENCE, MAX_EVIDENCE))
    return gain


def _cost_and_error(scale: StateScale, values: np.ndarray, features: Tensor) -> tuple[float, float]:
    """Return the values' negative log likelihood under a scale, and their leave-one-out error over their spread."""
    reduced = values / scale.unit
    if scale.kind == "log":
        warped = np.log(reduced.clip(1e-300))
        log_slopes = -warped
    elif scale.kind == "asinh":
        warped, log_slopes = np.arcsinh(reduced), -np.log(np.hypot(reduced, 1))
    else:
        warped, log_slopes = reduced, np.zeros(len(values))
    if not np.ptp(warped):
        return np.inf, np.inf
    centred = torch.from_numpy(warped - warped.mean())[:, None]
    posterior = Posterior(choose_kernel(features, centred), features, centred)
    misfit = (centred * posterior.coefficients).sum().clamp_min(1e-300)
    cost = float(len(values) / 2 * misfit.log() + posterior.factor.diagonal().log().sum())
    error = float((posterior.held_out() - centred).norm() / centred.norm())
    return cost - float(np.sum(log_slopes - np.log(scale.unit))), error

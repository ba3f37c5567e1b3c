"""Fit the error network by quantile regression, and calibrate its scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lilan.nets.error_network import ErrorFeatures, ErrorNetwork
from lilan.nets.model import torch_threads
from lilan.scaling.error_measure import RATE
from lilan.training.fused.perceptron import fuse_perceptrons
from lilan.training.minimise import minimise
from lilan.training.soap import SOAP

# The error network is small, so these steps of so many points at this rate fit it in about a second.
STEPS, POINTS, LEARNING_RATE = 1200, 1024, 2e-2
# The network learns this quantile, which has more examples above it than 0.95 has. Calibration does the rest.
QUANTILE = 0.9
# Smaller relative errors count as this one, since they are rounding and have no finite logarithm at zero.
MIN_ERROR = 1e-8
# The calibration aims this far above the promised coverage, so that sampling noise seldom leaves it short.
MARGIN = 0.005
RESAMPLES = 200  # The calibration averages this many bootstrap resamples, which makes their own noise negligible.


class ObservedErrors(NamedTuple):
    """Errors (batch, time), which are NaN where there is none, with their features and each row's trajectory."""

    error_features: ErrorFeatures
    errors: Tensor
    trajectories: np.ndarray


def fit_error_network(
    sets: Sequence[ObservedErrors], widths: tuple[int, int], steps: int, seed: int, fused: bool, penalty: float = 0.0
) -> ErrorNetwork:
    """Fit a quantile of the error's logarithm, taking as many points from each of the `sets` in every batch.

    The `penalty` is on the squares of the weights that read the inputs.
    """
    with torch.random.fork_rng(devices=[]), torch_threads(1):
        torch.manual_seed(seed)
        network = ErrorNetwork(sets[0].error_features.features.shape[1], widths)
        points = [(~one.errors.isnan()).nonzero() for one in sets]
        targets = [(one.errors.clamp_min(MIN_ERROR) / one.error_features.guess).log().float() for one in sets]
        last = network.perceptron.layers[-1]
        last.bias.data.fill_(float(targets[0].nanmedian()))
        optimizer = SOAP(
            [[layer.weight, layer.bias] for layer in network.perceptron.layers], LEARNING_RATE, fused=fused
        )
        if fused:
            fuse_perceptrons(network)

        def loss_at(step: int) -> Tensor:
            parts = []
            for one, present, target in zip(sets, points, targets, strict=True):
                rows, columns = present[torch.randint(len(present), (POINTS // len(sets),))].T
                parts.append(
                    (one.error_features.features[rows], one.error_features.times[rows, columns], target[rows, columns])
                )
            features, times, wanted = map(torch.cat, zip(*parts, strict=True))
            excess = wanted - network.log_factor(features, times[:, None])[:, 0]
            loss = torch.maximum(QUANTILE * excess, (QUANTILE - 1) * excess).mean()  # This is the pinball loss.
            if penalty:
                loss = loss + penalty * network.perceptron.layers[0].weight[:, :-1].square().sum()
            return loss

        minimise(loss_at, optimizer, lambda step: LEARNING_RATE * (1 - step / steps), steps)
    network.perceptron.shortcut = None
    return network.eval().requires_grad_(False)


def calibrate(network: ErrorNetwork, observed: ObservedErrors) -> int:
    """Scale the estimate to the promised coverage, and return the number of trajectories that decided it."""
    ratios = (observed.errors / network(observed.error_features)).numpy()
    network.perceptron.layers[-1].bias += float(np.log(calibration_factor(ratios, observed.trajectories)))
    return len(np.unique(observed.trajectories[~np.isnan(ratios).all(axis=1)]))


def calibration_factor(ratios: np.ndarray, trajectories: np.ndarray) -> float:
    """Return the factor that gives the promised coverage, from the ratios (batch, time) of errors to estimates.

    The points of a trajectory miss together, so one odd trajectory among few could decide a plain quantile. This is the
    quantile's geometric mean over bootstrap resamples of whole trajectories. Ratios that are NaN are left out.
    """
    present = ~np.isnan(ratios)
    groups = np.unique(np.broadcast_to(trajectories[:, None], present.shape)[present], return_inverse=True)[1]
    ratios = ratios[present]
    order = np.argsort(ratios)
    ratios, groups = ratios[order].clip(1e-30), groups[order]
    rng, count = np.random.default_rng(0), int(groups.max()) + 1
    quantiles = []
    for _ in range(RESAMPLES):
        times_drawn = np.bincount(rng.integers(count, size=count), minlength=count)
        covered = times_drawn[groups].cumsum()
        quantiles.append(ratios[np.searchsorted(covered, (RATE + MARGIN) * covered[-1])])
    return max(float(np.exp(np.log(quantiles).mean())), 1e-6)

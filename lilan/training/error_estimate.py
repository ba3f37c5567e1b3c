"""Fitting the bound to a trained network's errors, and calibrating it on errors that nothing else has seen."""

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

STEPS, POINTS, LEARNING_RATE = 1200, 1024, 2e-2
QUANTILE = 0.9
MIN_ERROR = 1e-8
MARGIN = 0.005  # by which the calibration aims above the promised rate
RESAMPLES = 200


class ObservedErrors(NamedTuple):
    """Errors (batch, time), with NaN where there is none, and the trajectory that each row belongs to."""

    error_features: ErrorFeatures
    errors: Tensor
    trajectories: np.ndarray


def fit_error_network(
    sets: Sequence[ObservedErrors], widths: tuple[int, int], steps: int, seed: int, fused: bool, penalty: float = 0.0
) -> ErrorNetwork:
    """By quantile regression of the error's logarithm. Each batch takes as much from one set as from another.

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
            loss = torch.maximum(QUANTILE * excess, (QUANTILE - 1) * excess).mean()  # the pinball loss
            if penalty:
                loss = loss + penalty * network.perceptron.layers[0].weight[:, :-1].square().sum()
            return loss

        minimise(loss_at, optimizer, lambda step: LEARNING_RATE * (1 - step / steps), steps)
    network.perceptron.shortcut = None
    return network.eval().requires_grad_(False)


def calibrate(network: ErrorNetwork, observed: ObservedErrors) -> int:
    """Scale the bound so that it holds at the promised rate. Returns the number of trajectories that decided it."""
    ratios = (observed.errors / network(observed.error_features)).numpy()
    network.perceptron.layers[-1].bias += float(np.log(calibration_factor(ratios, observed.trajectories)))
    return len(np.unique(observed.trajectories[~np.isnan(ratios).all(axis=1)]))


def calibration_factor(ratios: np.ndarray, trajectories: np.ndarray) -> float:
    """For the ratios (batch, time) of errors to bounds, which are NaN where there is none.

    The points of a trajectory miss together, so one odd trajectory among few could decide a plain quantile. This is
    its geometric mean over resamples of whole trajectories.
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

"""When runs end: a Gaussian process of the logarithm of their share of the span, taught to a small network."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.stats import truncnorm
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.few_runs.small_fits import as_record, fit_small
from lilan.nets.perceptron import Perceptron
from lilan.scaling.small_network import SmallNetwork
from lilan.training.process.kernels import Posterior, choose_kernel

ROUNDS = 3
LEAST_ENDED = 6  # runs, from which they alone give the first guess for the others
JUST_BEYOND = 0.05  # the least first guess for a run that reaches the last time
WIDTH, BATCH = 32, 512


@dataclass(frozen=True)
class Endings:
    network: SmallNetwork
    held_out: np.ndarray  # the logarithm of each run's share, as predicted without its fold
    log_shares: np.ndarray  # the likeliest true ones


def fit_endings(
    features: Tensor, limits: tuple[np.ndarray, np.ndarray], folds: np.ndarray | None, others: Tensor, steps: int
) -> Endings:
    """`others` are features from all over the inputs' range, at which the network learns from the process."""
    earliest, latest = limits
    has_ended, is_vague = np.isfinite(latest), earliest < latest
    values = np.where(has_ended, (earliest + latest) / 2, JUST_BEYOND)
    if LEAST_ENDED <= has_ended.sum() < len(values):
        posterior, mean = _fitted(features[has_ended], values[has_ended])
        values[~has_ended] = np.maximum(mean + posterior(features[~has_ended])[:, 0].numpy(), 0)
    posterior, mean = _fitted(features, values)
    likeliest = values.copy()
    for _ in range(ROUNDS if is_vague.any() else 0):
        # Each vague end is moved to where the other runs expect it, within its limits.
        centres = mean + posterior.held_out()[:, 0].numpy()[is_vague]
        widths = posterior.held_out_deviations().numpy()[is_vague].clip(1e-6)
        low, high = ((limit[is_vague] - centres) / widths for limit in limits)
        expected = centres + widths * truncnorm.mean(low.clip(-30, 29), high.clip(-29, 30))
        likeliest[is_vague] = expected.clip(earliest[is_vague], latest[is_vague])
        values = np.where(has_ended, values, likeliest)  # the process takes an ended run's vagueness for noise
        posterior, mean = _fitted(features, values)

    points = torch.cat([features, others])
    targets = torch.cat([posterior(block) for block in points.split(1024)])
    spread = float(targets.std()) or 1.0
    points, wanted = points.float(), (targets / spread).float()

    def loss(network: Perceptron) -> Tensor:
        rows = torch.randint(len(points), (BATCH,))
        return (network(points[None, rows]) - wanted[rows]).abs().mean()

    network = as_record(fit_small([points.shape[1], WIDTH, WIDTH, 1], loss, steps), gain=spread, offset=mean)
    without_fold = (posterior.held_out(folds) - posterior(features))[:, 0].numpy()
    return Endings(network, network(features.numpy()) + without_fold, likeliest)


def _fitted(features: Tensor, values: np.ndarray) -> tuple[Posterior, float]:
    centred = torch.from_numpy(values - values.mean())[:, None]
    return Posterior(choose_kernel(features, centred), features, centred), float(values.mean())


def stretched(block: Trajectories, log_shares: np.ndarray, times: np.ndarray) -> Trajectories:
    """With each run's times drawn out, so that it ends at the last of `times`."""
    later = times[0] + (block.times - times[0]) / np.exp(log_shares.clip(max=0))[:, None]
    return replace(block, times=np.where(log_shares[:, None] < 0, np.minimum(later, times[-1]), block.times))

"""Time normalisation for runs that end early.

A run's log duration is the logarithm of the fraction of the span for which it lasts. A Gaussian process is fitted to
those, and is distilled into a small network.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.stats import truncnorm
from torch import Tensor

from data_gen.sets.dataset import Trajectories
from lilan.nets.perceptron import Perceptron
from lilan.scaling.layout import end_limits
from lilan.scaling.small_network import SmallNetwork
from lilan.training.gp.kernels import Posterior, choose_kernel
from lilan.transforms.domain import Domain
from lilan.transforms.small_networks import as_record, fit_small

ROUNDS = 3  # Censored durations are imputed this many times, each of which costs one choice of kernel.
MIN_ENDED = 6  # This many runs that ended suffice to give a first guess of the others' durations.
JUST_BEYOND = 0.05  # With fewer, this is the first guess of the log duration of a run that reaches the last time.
WIDTH, BATCH, MAX_STEPS = 32, 512, 1500  # The network learns one smooth number, so it is small and quickly trained.
# The network learns at this many further inputs, so that it fills the gaps between the runs.
TEACHER_SAMPLES = (
    8192  # The network learns from the Gaussian process at this many inputs, far more than there are runs.
)


@dataclass(frozen=True)
class EndTimes:
    """The model of when runs end. `held_out` is each training run's log duration, as predicted without its fold."""

    network: SmallNetwork
    held_out: np.ndarray
    domain: Domain

    def transform(self, block: Trajectories, times: np.ndarray) -> Trajectories:
        """Stretch runs by their predicted durations, as far as those agree with where the runs were seen to stop."""
        predicted = self.network(self.domain.features(block.inputs).numpy())
        return _stretched(block, predicted.clip(*end_limits(block.filled_times[:, -1], times)), times)


def fit_end_times(
    runs: Trajectories, times: np.ndarray, domain: Domain, folds: np.ndarray | None, steps: int
) -> tuple[EndTimes, Trajectories]:
    """Fit the model of when runs end, and return it with the runs stretched by their likeliest durations."""
    others = domain.features(domain.sample(runs.inputs, TEACHER_SAMPLES, np.random.default_rng(0)))
    limits = end_limits(runs.filled_times[:, -1], times)
    network, held_out, likeliest = fit_log_durations(domain.features(runs.inputs), limits, folds, others, steps)
    return EndTimes(network, held_out, domain), _stretched(runs, likeliest, times)


def fit_log_durations(
    features: Tensor, limits: tuple[np.ndarray, np.ndarray], folds: np.ndarray | None, others: Tensor, steps: int
) -> tuple[SmallNetwork, np.ndarray, np.ndarray]:
    """Fit censored log durations, which are known only to lie within `limits`.

    The network is distilled from a Gaussian process at the runs' `features` and at `others`. It is returned with each
    run's out-of-fold prediction and its likeliest true value.
    """
    earliest, latest = limits
    has_ended, is_censored = np.isfinite(latest), earliest < latest
    values = np.where(has_ended, (earliest + latest) / 2, JUST_BEYOND)
    if MIN_ENDED <= has_ended.sum() < len(values):
        posterior, mean = _fitted(features[has_ended], values[has_ended])
        values[~has_ended] = np.maximum(mean + posterior(features[~has_ended])[:, 0].numpy(), 0)
    posterior, mean = _fitted(features, values)
    likeliest = values.copy()
    for _ in range(ROUNDS if is_censored.any() else 0):
        # Each censored end is moved to where the other runs expect it, within its limits.
        centres = mean + posterior.held_out()[:, 0].numpy()[is_censored]
        widths = posterior.held_out_deviations().numpy()[is_censored].clip(1e-6)
        low, high = ((limit[is_censored] - centres) / widths for limit in limits)
        expected = centres + widths * truncnorm.mean(low.clip(-30, 29), high.clip(-29, 30))
        likeliest[is_censored] = expected.clip(earliest[is_censored], latest[is_censored])
        values = np.where(has_ended, values, likeliest)  # For a run that ended, the uncertainty counts as noise.
        posterior, mean = _fitted(features, values)

    points = torch.cat([features, others])
    targets = torch.cat([posterior(block) for block in points.split(1024)])
    spread = float(targets.std()) or 1.0
    points, wanted = points.float(), (targets / spread).float()

    def loss(network: Perceptron) -> Tensor:
        rows = torch.randint(len(points), (BATCH,))
        return (network(points[None, rows]) - wanted[rows]).abs().mean()

    network = as_record(
        fit_small([points.shape[1], WIDTH, WIDTH, 1], loss, min(steps, MAX_STEPS)), gain=spread, offset=mean
    )
    without_fold = (posterior.held_out(folds) - posterior(features))[:, 0].numpy()
    return network, network(features.numpy()) + without_fold, likeliest


def _fitted(features: Tensor, values: np.ndarray) -> tuple[Posterior, float]:
    centred = torch.from_numpy(values - values.mean())[:, None]
    return Posterior(choose_kernel(features, centred), features, centred), float(values.mean())


def _stretched(block: Trajectories, log_durations: np.ndarray, times: np.ndarray) -> Trajectories:
    """Stretch each run's times so that it ends at the last of `times`."""
    later = times[0] + (block.times - times[0]) / np.exp(log_durations.clip(max=0))[:, None]
    return replace(block, times=np.where(log_durations[:, None] < 0, np.minimum(later, times[-1]), block.times))

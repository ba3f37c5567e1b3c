"""The failure region: a small classifier of the inputs, whose penalty is chosen by cross-validation."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from lilan.nets.perceptron import Perceptron
from lilan.scaling.small_network import SmallNetwork
from lilan.transforms.small_networks import as_record, fit_small

# The classifier is narrow and briefly trained, since few runs can show only a simple boundary.
WIDTH, FOLDS, STEPS = 12, 4, 300
PENALTIES = (0.03, 0.15, 0.6)  # These penalties on the weights, against the summed cross-entropy, are compared.
MAX_RUNS = 2048  # At most this many runs of each outcome are used, since every step takes them all.
# Inputs are flagged from this chance of failure. It is below one half, since a missed failure costs more.
FLAGGED_CHANCE = 0.3


def fit_failures(succeeded: Tensor, failed: Tensor) -> SmallNetwork | None:
    """Fit the classifier to the features of both kinds of run, or return None if failures seem to come at random."""
    if len(failed) < 2:
        return None
    kept = min(1.0, MAX_RUNS / len(succeeded))  # of the successes
    succeeded, failed = succeeded[:MAX_RUNS], failed[:MAX_RUNS]
    features = torch.cat([succeeded, failed]).float()[None]
    labels = (torch.arange(features.shape[1]) >= len(succeeded)).float()
    # One member for each penalty and left-out fold. A penalty's last member leaves out none.
    penalties = torch.tensor(PENALTIES).repeat_interleave(FOLDS + 1)
    is_left_out = torch.arange(len(labels)) % FOLDS == torch.arange(FOLDS + 1).repeat(len(PENALTIES))[:, None]

    def losses(network: Perceptron) -> Tensor:
        logits = network(features)[:, :, 0]
        return cross_entropy(logits, labels.expand_as(logits), reduction="none")

    def loss(network: Perceptron) -> Tensor:
        first, last = (layer.weight for layer in network.layers)
        sizes = (first.square().sum(dim=2) + 1e-6).sqrt().sum(dim=1) + 0.1 * last.square().sum(dim=(1, 2))
        return ((losses(network) * ~is_left_out).sum() + penalties @ sizes) / len(labels)

    network = fit_small([features.shape[2], WIDTH, 1], loss, STEPS, len(penalties))
    held_out = (losses(network) * is_left_out).view(len(PENALTIES), -1).sum(dim=1)
    fraction = float(labels.mean())
    by_chance = -len(labels) * (fraction * np.log(fraction) + (1 - fraction) * np.log(1 - fraction))
    if held_out.min() > by_chance - 1:
        return None
    limit = max(FLAGGED_CHANCE, min(0.5, 1.5 * fraction))
    member = int(held_out.argmin()) * (FOLDS + 1) + FOLDS
    return as_record(network, member, offset=float(np.log(kept) - np.log(limit / (1 - limit))))

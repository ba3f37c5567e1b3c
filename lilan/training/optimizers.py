"""The optimisers and the learning-rate schedule."""

import math

import torch
from torch import nn

from lilan.nets.perceptron import Dense
from lilan.training.settings import Hparams
from lilan.training.soap import SOAP

POWERS = {"quadratic": 2, "linear": 1, "constant": 0}  # The rate falls as this power of the run's remaining fraction.


def build_optimizer(network: nn.Module, hparams: Hparams, fused: bool = False) -> torch.optim.Optimizer:
    """Build the optimiser that hparams.optimizer names."""
    weights, rate, decay = network.parameters(), hparams.learning_rate, hparams.weight_decay
    if hparams.optimizer == "adam":
        return torch.optim.AdamW(weights, rate, weight_decay=decay, foreach=True)
    if hparams.optimizer == "rmsprop":
        return torch.optim.RMSprop(weights, rate, alpha=0.9, momentum=0.9, weight_decay=decay, foreach=True)
    blocks: list[list[nn.Parameter]] = []
    for module in network.modules():
        own = [parameter for parameter in module.parameters(recurse=False) if parameter.requires_grad]
        known = {id(parameter) for block in blocks for parameter in block}  # A user's network may share some.
        if isinstance(module, Dense):  # Its weight and bias are one matrix.
            blocks.append(own)
        else:
            blocks += [[one] for one in own if id(one) not in known]
    return SOAP(blocks, rate, (hparams.momentum, max(hparams.momentum, 0.99)), weight_decay=decay, fused=fused)


def learning_rate(hparams: Hparams, step: int, total_steps: float) -> float:
    """Return the rate after a linear warm-up and a polynomial decay. A run resumed with more steps decays later."""
    warmup = min(hparams.warmup_steps, total_steps // 5) if total_steps < math.inf else hparams.warmup_steps
    rise = min(1.0, (step + 1) / (warmup + 1))
    fall = (1 - step / total_steps) ** POWERS[hparams.schedule]
    return hparams.learning_rate * rise * fall

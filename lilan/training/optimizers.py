"""The optimisers and the learning-rate schedule."""

import torch
from torch import nn

from lilan.training.settings import Hparams
from lilan.training.soap import SOAP


def build_optimizer(network: nn.Module, hparams: Hparams) -> torch.optim.Optimizer:
    rate, decay = hparams.learning_rate, hparams.weight_decay
    if hparams.optimizer == "adam":
        return torch.optim.AdamW(network.parameters(), rate, weight_decay=decay, foreach=True)
    if hparams.optimizer == "rmsprop":
        return torch.optim.RMSprop(
            network.parameters(), rate, alpha=0.9, momentum=0.9, weight_decay=decay, foreach=True
        )
    blocks = [list(module.parameters(recurse=False)) for module in network.modules()]
    return SOAP([block for block in blocks if block], rate, weight_decay=decay)


def learning_rate(hparams: Hparams, step: int, total_steps: int) -> float:
    """A function of the step alone, so a run that is resumed with more steps follows the longer schedule."""
    warmup = min(hparams.warmup_steps, total_steps // 5)
    rise = min(1.0, (step + 1) / (warmup + 1))
    fall = 1 - step / total_steps if hparams.schedule == "linear" else 1.0
    return hparams.learning_rate * rise * fall

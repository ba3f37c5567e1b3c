"""The gradient loop of the short fits that need no Trainer: the folds' networks and the small auxiliary networks."""

from collections.abc import Callable

import torch
from torch import Tensor


def minimise(
    loss_at: Callable[[int], Tensor], optimizer: torch.optim.Optimizer, rate_at: Callable[[int], float], steps: int
) -> None:
    """Take `steps` optimiser steps on the loss and at the learning rate that the two functions give for each step.

    A loss that is not finite raises a FloatingPointError.
    """
    group = optimizer.param_groups[0]
    with torch.enable_grad():
        for step in range(steps):
            loss = loss_at(step)
            if not loss.isfinite():
                raise FloatingPointError("some of the values that it learns from are not finite")
            loss.backward()
            group["lr"] = rate_at(step)
            optimizer.step()
            for weight in group["params"]:
                weight.grad = None

"""Snapshots of a run, to which it rolls back when a step is not finite."""

import copy
from typing import Any

import torch

SNAPSHOT_STEPS = 100  # A snapshot copies the optimiser's whole state, so it is taken only once in this many steps.
RATE_CUT, TRIES = 0.25, 4  # Each rollback multiplies the rate by the first. So many failures show another cause.


class Recovery:
    """The last two snapshots. The older is restored, since weights are often ruined some steps before an overflow."""

    def __init__(self) -> None:
        self.states: list[tuple[int, list[torch.Tensor], dict[str, Any]]] = []

    def note(self, step: int, optimizer: torch.optim.Optimizer) -> None:
        """Take a snapshot if one is due. Call this before a step whose loss and gradient are finite."""
        if not self.states or step >= self.states[-1][0] + SNAPSHOT_STEPS:
            weights = [parameter.detach().clone() for parameter in optimizer.param_groups[0]["params"]]
            self.states = [*self.states[-1:], (step, weights, copy.deepcopy(optimizer.state_dict()))]

    @torch.no_grad()
    def restore(self, optimizer: torch.optim.Optimizer) -> int:
        """Restore the older snapshot, clear the gradient, and return the snapshot's step."""
        step, weights, state = self.states[0]
        del self.states[1:]
        optimizer.load_state_dict(copy.deepcopy(state))
        for parameter, kept in zip(optimizer.param_groups[0]["params"], weights, strict=True):
            parameter.copy_(kept)
            parameter.grad = torch.zeros_like(parameter)
        return step

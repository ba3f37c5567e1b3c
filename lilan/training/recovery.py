"""Recent good states of a run, to which it goes back when a step is not finite."""

import copy
from typing import Any

import torch

EVERY = 100  # steps
RATE_CUT, TRIES = 0.25, 4


class Recovery:
    """It keeps two, and goes back to the older: weights are often ruined some steps before a number overflows."""

    def __init__(self) -> None:
        self.states: list[tuple[int, list[torch.Tensor], dict[str, Any]]] = []

    def note(self, step: int, optimizer: torch.optim.Optimizer) -> None:
        """Call before a step whose loss and gradient are finite."""
        if not self.states or step >= self.states[-1][0] + EVERY:
            weights = [parameter.detach().clone() for parameter in optimizer.param_groups[0]["params"]]
            self.states = [*self.states[-1:], (step, weights, copy.deepcopy(optimizer.state_dict()))]

    @torch.no_grad()
    def restore(self, optimizer: torch.optim.Optimizer) -> int:
        """Also clears the gradient. Returns the step of the state that the run now has."""
        step, weights, state = self.states[0]
        del self.states[1:]
        optimizer.load_state_dict(copy.deepcopy(state))
        for parameter, kept in zip(optimizer.param_groups[0]["params"], weights, strict=True):
            parameter.copy_(kept)
            parameter.grad = torch.zeros_like(parameter)
        return step

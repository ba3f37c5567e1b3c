"""SOAP (Vyas et al. 2024): Adam in the eigenbases of Shampoo's preconditioners, for stacks of matrices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lilan.training.batched_soap import BatchedUpdate
from lilan.training.fused.soap import FusedUpdate, Options, can_fuse
from lilan.training.soap_steps import begin, direction_of, gradient_of, refresh_bases, stacked, step_size, track_moments


class SOAP(torch.optim.Optimizer):
    """The SOAP optimiser, which preconditions each block of parameters as one matrix.

    A block is a list of parameters (stack, rows, columns) that are joined by rows, such as a weight and its bias. The
    members of a stack are independent networks, so nothing is preconditioned along that axis. A parameter of another
    shape is a block of its own.
    """

    def __init__(
        self,
        blocks: Iterable[Sequence[Tensor]],
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        weight_decay: float = 0.0,
        refresh: int = 20,
        eps: float = 1e-12,
        fused: bool = False,
    ) -> None:
        self.blocks, self.fused = [list(block) for block in blocks], fused
        self._compiled: FusedUpdate | None = None
        self._batched: BatchedUpdate | None = None
        self._places: list[int] = []
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "refresh": refresh, "eps": eps}
        super().__init__([parameter for block in self.blocks for parameter in block], defaults)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._compiled, self._batched = None, None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update the parameters, and refresh the eigenbases at every `refresh`-th step."""
        loss = closure() if closure else None
        group, states = self.param_groups[0], [self.state[block[0]] for block in self.blocks]
        options = Options(group["lr"], *group["betas"], group["weight_decay"], group["eps"])
        with torch.no_grad():
            if not states[0]:  # The first gradient only sets the bases.
                for block, state in zip(self.blocks, states, strict=True):
                    begin(_gradient(block), state, options.second_beta)
                return loss
            for state in states:
                state["count"] += 1
            refreshes = states[0]["count"] % group["refresh"] == 0
            places = [parameter.data_ptr() for parameter in group["params"]]
            if places != self._places:  # Both fast updates hold the parameters' addresses.
                self._places, self._compiled, self._batched = places, None, None
            if group["params"][0].is_cpu:
                self._step_on_cpu(states, options, refreshes)
            else:
                self._batched = self._batched or BatchedUpdate(self.blocks, states)
                self._batched(options, refreshes)
        return loss

    def _step_on_cpu(self, states: list[dict[str, Any]], options: Options, refreshes: bool) -> None:
        if self.fused and not self._compiled:
            stacks = [[stacked(parameter) for parameter in block] for block in self.blocks]
            self.fused = can_fuse(stacks)
            self._compiled = FusedUpdate(stacks, states) if self.fused else None
        if self._compiled:
            self._compiled([gradient_of(parameter) for parameter in self.param_groups[0]["params"]], options)
        for block, state in zip(self.blocks, states, strict=True):
            if not self._compiled:
                _update(block, state, options)
            if refreshes:
                refresh_bases(state)


def _gradient(block: list[Tensor]) -> Tensor:
    return torch.cat([stacked(gradient_of(parameter)) for parameter in block], dim=1)


def _update(block: list[Tensor], state: dict[str, Any], options: Options) -> None:
    gradient, stacks = _gradient(block), [stacked(parameter) for parameter in block]
    parts = direction_of(gradient, state, options).split_with_sizes([stack.shape[1] for stack in stacks], 1)
    for stack, part in zip(stacks, parts, strict=True):
        stack.sub_(part, alpha=step_size(options, state["count"]))
    if options.weight_decay:
        block[0].mul_(1 - options.rate * options.weight_decay)
    track_moments(gradient, state, options)

"""SOAP (Vyas et al. 2024): Adam in the eigenbases of Shampoo's preconditioners, for stacks of matrices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from lilan.training.fused.soap import FusedUpdate, Options, can_fuse

MAX_SIDE = 512  # a longer side is not rotated


class SOAP(torch.optim.Optimizer):
    """Each block is a list of parameters (stack, rows, columns) that is joined by rows, such as a weight and its bias.

    The members of a stack are independent networks, so nothing is preconditioned along that axis. A parameter of
    another shape is a block of its own, and counts as one matrix.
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
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "refresh": refresh, "eps": eps}
        super().__init__([parameter for block in self.blocks for parameter in block], defaults)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._compiled = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        group, states = self.param_groups[0], [self.state[block[0]] for block in self.blocks]
        first_beta, second_beta = group["betas"]
        options = Options(
            rate=group["lr"],
            first_beta=first_beta,
            second_beta=second_beta,
            weight_decay=group["weight_decay"],
            eps=group["eps"],
        )
        with torch.no_grad():
            if not states[0]:  # the first gradient only sets the bases
                for block, state in zip(self.blocks, states, strict=True):
                    _begin(_gradient(block), state, second_beta)
                return loss
            places = [parameter.data_ptr() for parameter in group["params"]]
            if self.fused and not (self._compiled and self._compiled.places == places):
                stacks = [[_stacked(parameter) for parameter in block] for block in self.blocks]
                self.fused = can_fuse(stacks)
                self._compiled = FusedUpdate(stacks, states) if self.fused else None
            if self._compiled:
                self._compiled([_gradient_of(parameter) for parameter in group["params"]], options)
            for block, state in zip(self.blocks, states, strict=True):
                state["count"] += 1
                if not self._compiled:
                    _update(block, state, options)
                if state["count"] % group["refresh"] == 0:
                    _refresh_bases(state)
        return loss


def _stacked(tensor: Tensor) -> Tensor:
    if tensor.ndim == 3:
        return tensor
    rows = len(tensor) if tensor.ndim > 1 else 1
    return tensor.view(1, rows, -1)


def _gradient_of(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


def _gradient(block: list[Tensor]) -> Tensor:
    return torch.cat([_stacked(_gradient_of(parameter)) for parameter in block], dim=1)


def _begin(gradient: Tensor, state: dict[str, Any], second_beta: float) -> None:
    state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    for side, turned in (("left", gradient), ("right", gradient.mT)):
        if 1 < turned.shape[1] <= MAX_SIDE:
            state[f"{side}_moment"] = (1 - second_beta) * turned @ turned.mT
            _, ascending = torch.linalg.eigh(state[f"{side}_moment"].double())
            state[side] = ascending.flip(2).to(gradient.dtype).contiguous()


def _update(block: list[Tensor], state: dict[str, Any], options: Options) -> None:
    """Adam on left' G right. The bases are the eigenvectors of the running means of G G' and of G' G."""
    gradient, count = _gradient(block), state["count"]
    rotated = _rotate(gradient, state)
    state["mean"].lerp_(rotated, 1 - options.first_beta)
    state["square"].lerp_(rotated.square(), 1 - options.second_beta)
    direction = _rotate_back(state["mean"] / state["square"].sqrt().add_(options.eps), state)
    size = options.rate * (1 - options.second_beta**count) ** 0.5 / (1 - options.first_beta**count)
    stacks = [_stacked(parameter) for parameter in block]
    for stack, part in zip(stacks, direction.split_with_sizes([stack.shape[1] for stack in stacks], 1), strict=True):
        stack.sub_(part, alpha=size)
    if options.weight_decay:
        block[0].mul_(1 - options.rate * options.weight_decay)
    for side, turned in (("left", gradient), ("right", gradient.mT)):
        if side in state:
            state[f"{side}_moment"].baddbmm_(turned, turned.mT, beta=options.second_beta, alpha=1 - options.second_beta)


def _rotate(matrix: Tensor, state: dict[str, Any]) -> Tensor:
    matrix = state["left"].mT.bmm(matrix) if "left" in state else matrix
    return matrix.bmm(state["right"]) if "right" in state else matrix


def _rotate_back(matrix: Tensor, state: dict[str, Any]) -> Tensor:
    matrix = state["left"].bmm(matrix) if "left" in state else matrix
    return matrix.bmm(state["right"].mT) if "right" in state else matrix


def _refresh_bases(state: dict[str, Any]) -> None:
    """One step of power iteration, with the directions, and Adam's second moments, sorted by eigenvalue."""
    mean = _rotate_back(state["mean"], state)
    for side, axis in (("left", 1), ("right", 2)):
        if side in state:
            image = state[f"{side}_moment"] @ state[side]
            order = (state[side] * image).sum(dim=1).argsort(dim=1, descending=True, stable=True)
            state["square"].copy_(state["square"].take_along_dim(order.unsqueeze(3 - axis), axis))
            state[side].copy_(torch.linalg.qr(image.take_along_dim(order[:, None], 2))[0])
    state["mean"].copy_(_rotate(mean, state))

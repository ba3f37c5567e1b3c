"""SOAP (Vyas et al. 2024): Adam in the eigenbases of Shampoo's preconditioners, for stacks of matrices."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

MAX_SIDE = 512  # a longer side is not rotated


class SOAP(torch.optim.Optimizer):
    """Each block is a list of parameters (stack, rows, columns) that is joined by rows, such as a weight and its bias.

    The members of a stack are independent networks, so nothing is preconditioned along that axis.
    """

    def __init__(
        self,
        blocks: Iterable[Sequence[Tensor]],
        lr: float,
        betas: tuple[float, float] = (0.95, 0.99),
        weight_decay: float = 0.0,
        refresh: int = 20,
        eps: float = 1e-12,
    ) -> None:
        self.blocks = [list(block) for block in blocks]
        defaults = {"lr": lr, "betas": betas, "weight_decay": weight_decay, "refresh": refresh, "eps": eps}
        super().__init__([parameter for block in self.blocks for parameter in block], defaults)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        options = [self.param_groups[0][key] for key in ("lr", "betas", "weight_decay", "refresh", "eps")]
        with torch.no_grad():
            for block in self.blocks:
                self._update(block, *options)
        return loss

    def _update(
        self, block: list[Any], lr: float, betas: tuple[float, float], weight_decay: float, refresh: int, eps: float
    ) -> None:
        gradient = torch.cat([parameter.grad for parameter in block], dim=1)
        state = self.state[block[0]]
        if not state:  # the first gradient only sets the bases
            state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            for side, g in (("left", gradient), ("right", gradient.mT)):
                if 1 < g.shape[1] <= MAX_SIDE:
                    state[f"{side}_moment"] = (1 - betas[1]) * g @ g.mT
                    state[side] = torch.linalg.eigh(state[f"{side}_moment"].double())[1].flip(2).to(g.dtype)
            return

        state["count"] = count = state["count"] + 1
        rotated = _rotate(gradient, state)
        state["mean"].lerp_(rotated, 1 - betas[0])
        state["square"].lerp_(rotated.square(), 1 - betas[1])
        direction = _rotate_back(state["mean"] / state["square"].sqrt().add_(eps), state)
        size = lr * (1 - betas[1] ** count) ** 0.5 / (1 - betas[0] ** count)
        for parameter, part in zip(block, direction.split_with_sizes([p.shape[1] for p in block], 1), strict=True):
            parameter.sub_(part, alpha=size)
        if weight_decay:
            block[0].mul_(1 - lr * weight_decay)

        for side, g in (("left", gradient), ("right", gradient.mT)):
            if side in state:
                state[f"{side}_moment"].baddbmm_(g, g.mT, beta=betas[1], alpha=1 - betas[1])
        if count % refresh == 0:
            _refresh_bases(state)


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
            state["square"] = state["square"].take_along_dim(order.unsqueeze(3 - axis), axis)
            state[side] = torch.linalg.qr(image.take_along_dim(order[:, None], 2))[0]
    state["mean"] = _rotate(mean, state)

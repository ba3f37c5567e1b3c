"""The parts of SOAP's update, on one stack of matrices (stack, rows, columns) and its optimiser state."""

from typing import Any

import torch
from torch import Tensor

from lilan.training.fused.soap import Options

MAX_SIDE = 512  # A side with more entries is not preconditioned, since its basis costs their cube.
State = dict[str, Any]


def stacked(tensor: Tensor) -> Tensor:
    if tensor.ndim == 3:
        return tensor
    rows = len(tensor) if tensor.ndim > 1 else 1
    return tensor.view(1, rows, -1)


def gradient_of(parameter: Tensor) -> Tensor:
    return torch.zeros_like(parameter) if parameter.grad is None else parameter.grad


def begin(gradient: Tensor, state: State, second_beta: float) -> None:
    state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    for side, turned in (("left", gradient), ("right", gradient.mT)):
        if 1 < turned.shape[1] <= MAX_SIDE:
            state[f"{side}_moment"] = (1 - second_beta) * turned @ turned.mT
            _, ascending = torch.linalg.eigh(state[f"{side}_moment"].double())
            state[side] = ascending.flip(2).to(gradient.dtype).contiguous()


def direction_of(gradient: Tensor, state: State, options: Options) -> Tensor:
    """Return Adam's direction for left' G right, rotated back. The bases are the eigenvectors of G G' and G' G."""
    rotated = _rotate(gradient, state)
    state["mean"].lerp_(rotated, 1 - options.first_beta)
    state["square"].lerp_(rotated.square(), 1 - options.second_beta)
    return _rotate_back(state["mean"] / state["square"].sqrt().add_(options.eps), state)


def step_size(options: Options, count: int) -> float:
    return options.rate * (1 - options.second_beta**count) ** 0.5 / (1 - options.first_beta**count)


def track_moments(gradient: Tensor, state: State, options: Options) -> None:
    for side, turned in (("left", gradient), ("right", gradient.mT)):
        if side in state:
            state[f"{side}_moment"].baddbmm_(turned, turned.mT, beta=options.second_beta, alpha=1 - options.second_beta)


def refresh_bases(state: State) -> None:
    """Take one step of power iteration, and sort the directions and Adam's second moments by eigenvalue."""
    mean = _rotate_back(state["mean"], state)
    for side, axis in (("left", 1), ("right", 2)):
        if side in state:
            moment = state[f"{side}_moment"]
            if f"{side}_padding" in state:  # The padding's eigenvalue of -1 keeps it behind every real direction.
                moment = moment - state[f"{side}_padding"]
            image = moment @ state[side]
            order = (state[side] * image).sum(dim=1).argsort(dim=1, descending=True, stable=True)
            state["square"].copy_(state["square"].take_along_dim(order.unsqueeze(3 - axis), axis))
            state[side].copy_(torch.linalg.qr(image.take_along_dim(order[:, None], 2))[0])
    state["mean"].copy_(_rotate(mean, state))


def _rotate(matrix: Tensor, state: State) -> Tensor:
    matrix = state["left"].mT.bmm(matrix) if "left" in state else matrix
    return matrix.bmm(state["right"]) if "right" in state else matrix


def _rotate_back(matrix: Tensor, state: State) -> Tensor:
    matrix = state["left"].bmm(matrix) if "left" in state else matrix
    return matrix.bmm(state["right"].mT) if "right" in state else matrix

"""SOAP's update for a GPU, where each operation costs a launch: blocks are padded to one size, and updated together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lilan.training.fused.soap import Options
from lilan.training.soap_steps import (
    MAX_SIDE,
    direction_of,
    gradient_of,
    refresh_bases,
    stacked,
    step_size,
    track_moments,
)

SMALL_SIDE = 128  # Up to this many entries along a side, padding costs less than a further kernel launch.
SIDES = {"left": 1, "right": 2}


class BatchedUpdate:
    """SOAP's update of padded groups. Each block's state becomes a view of them, so a checkpoint opens anywhere."""

    def __init__(self, blocks: Sequence[Sequence[Tensor]], states: Sequence[dict[str, Any]]) -> None:
        alike = defaultdict(list)
        for block, state in zip(blocks, states, strict=True):
            _, rows, columns = state["mean"].shape
            alike[_size_class(rows), _size_class(columns), state["mean"].dtype].append((block, state))
        self.groups = [_Group(*zip(*members, strict=True)) for members in alike.values()]

    def __call__(self, options: Options, refreshes: bool) -> None:
        for group in self.groups:
            group.update(options)
            if refreshes:
                refresh_bases(group.state)


def _size_class(side: int) -> int:
    if side <= SMALL_SIDE:
        return SMALL_SIDE
    return MAX_SIDE if side <= MAX_SIDE else side


class _Group:
    """Blocks of one size class. Their padding has a unit basis and no gradient, so it does not affect the update."""

    def __init__(self, blocks: Sequence[Sequence[Tensor]], states: Sequence[dict[str, Any]]) -> None:
        self.states, self.decayed = states, [block[0] for block in blocks]
        self.parameters = [parameter for block in blocks for parameter in block]
        like, shapes = states[0]["mean"], [state["mean"].shape for state in states]
        shape = (sum(stack for stack, _, _ in shapes), *(max(own[axis] for own in shapes) for axis in SIDES.values()))
        self.state = {name: like.new_zeros(shape) for name in ("mean", "square")}
        for side, axis in SIDES.items():
            if shape[axis] <= MAX_SIDE:
                self.state[side] = torch.eye(shape[axis]).repeat(shape[0], 1, 1).to(like)
                self.state[f"{side}_moment"] = torch.zeros_like(self.state[side])
                is_padding = [torch.arange(shape[axis]).expand(own[0], -1) >= own[axis] for own in shapes]
                self.state[f"{side}_padding"] = torch.diag_embed(torch.cat(is_padding)).to(like)

        numbers, places, first = torch.arange(torch.Size(shape).numel()).view(shape), [], 0
        for block, state, (stack, rows, columns) in zip(blocks, states, shapes, strict=True):
            members, first = slice(first, first + stack), first + stack
            for name in state.keys() & self.state.keys():
                _, height, width = state[name].shape
                state[name] = self.state[name][members, :height, :width].copy_(state[name])
            parts = numbers[members, :rows, :columns].split([stacked(one).shape[1] for one in block], dim=1)
            places += [part.flatten() for part in parts]
        self.places = torch.cat(places).to(like.device)  # These index the parameters' values in the padded arrays.
        self.gradient = like.new_zeros(shape)

    def update(self, options: Options) -> None:
        gradients = torch.cat([gradient_of(one).reshape(-1) for one in self.parameters])
        self.gradient.view(-1).index_copy_(0, self.places, gradients)
        direction = direction_of(self.gradient, self.state, options).view(-1).index_select(0, self.places)
        parts = direction.split([one.numel() for one in self.parameters])
        steps = [part.view_as(one) for part, one in zip(parts, self.parameters, strict=True)]
        torch._foreach_sub_(self.parameters, steps, alpha=step_size(options, self.states[0]["count"]))
        if options.weight_decay:
            torch._foreach_mul_(self.decayed, 1 - options.rate * options.weight_decay)
        track_moments(self.gradient, self.state, options)

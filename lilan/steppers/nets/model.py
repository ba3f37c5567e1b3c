"""A network inside a step: cells and dt in, the states afterwards out. The kernel in native/ does the same."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture
from lilan.nets.build import build_network
from lilan.steppers.nets.estimate import Estimate
from lilan.steppers.nets.thermo import Thermo
from lilan.steppers.scaling import GAIN, MARGIN, MAX_EXPONENT, MAX_FEATURE, NEGLIGIBLE, ROUNDS, SLACK, StepScaling


class Start(NamedTuple):
    """What a step knows before the network runs. The change is `estimate` plus the outputs' part."""

    raw: Float[Tensor, "cell feature"]
    estimate: Float[Tensor, "cell amount"]
    scales: Float[Tensor, "cell term amount"]  # of the outputs


class Proposal(NamedTuple):
    """The network's inputs, and the change before it is made to keep the totals."""

    start: Start
    features: Float[Tensor, "cell feature"]
    times: Float[Tensor, "cell 1"]
    change: Float[Tensor, "cell amount"]


class StepRules:
    """All of a step but its network, in float64 on the CPU."""

    def __init__(self, scaling: StepScaling) -> None:
        self.scaling, self.law = scaling, scaling.law
        gas = self.law.gas
        self.estimate = Estimate(gas, scaling.substeps) if gas and scaling.substeps else None
        self.thermo = Thermo(gas) if gas else None
        self.weights = _doubles(gas.weights if gas else [])[:, None]
        self.size, self.knee = torch.tensor(scaling.column("size")), torch.tensor(scaling.column("knee"))
        self.nonnegative = torch.tensor(scaling.column("nonnegative"))
        self.changed = torch.tensor([output.amount for output in scaling.outputs])
        self.pace = torch.zeros(self.law.n_amounts, dtype=torch.float64)
        self.pace[self.changed] = _doubles([output.pace for output in scaling.outputs])
        self.spread = _doubles([output.spread for output in scaling.outputs])
        self.invariants = _doubles(self.law.invariants).reshape(-1, self.law.n_amounts)
        self.mobility = torch.tensor(scaling.mobility)

    def clipped(self, cells: Tensor) -> Tensor:
        """A flow code's rounding leaves amounts a little below zero. A gas's others are scaled to keep its mass."""
        clipped = torch.where(self.nonnegative, cells.clamp_min(0), cells)
        if self.law.gas:
            clipped[:, 2:] *= (cells[:, 2:].sum(dim=1) / clipped[:, 2:].sum(dim=1).clamp_min(1e-300))[:, None]
        return clipped

    def start(self, cells: Float[Tensor, "cell column"], dt: Float[Tensor, " cell"]) -> Start:
        amounts = cells[:, self.law.amounts]
        if self.estimate is None:
            raw = torch.cat([cells / self.size, (cells / self.knee).asinh()], dim=1)
            scale = (dt / self.law.dt[1])[:, None] * self.pace * (amounts.abs() + self.knee[self.law.amounts])
            return Start(raw, torch.zeros_like(amounts), scale[:, None])
        moles = amounts.T / self.weights
        total = moles.sum(dim=0)
        raw, corrections = self.estimate(cells[:, 0], cells[:, 1], moles / total, dt)
        corrections = (corrections * (total * self.weights)).permute(2, 0, 1)
        return Start(raw.T, corrections[:, 0], GAIN * corrections)

    def features(self, raw: Tensor) -> Tensor:
        numbers, centres, gains = _doubles([(f.number, f.centre, f.gain) for f in self.scaling.features]).T
        return ((raw[:, numbers.long()] - centres) * gains).clamp(-MAX_FEATURE, MAX_FEATURE)

    def times(self, dt: Tensor) -> Float[Tensor, "cell 1"]:
        centre, gain = self.scaling.time_scale
        return (gain * (dt.log() - centre))[:, None]

    def change(self, start: Start, outputs: Float[Tensor, "cell output"]) -> Float[Tensor, "cell amount"]:
        outputs = outputs.double().unflatten(1, (-1, len(self.changed)))
        if self.estimate is None:
            outputs = (self.spread * outputs).clamp(-MAX_EXPONENT, MAX_EXPONENT).sinh()
        change = start.estimate.index_add(1, self.changed, (start.scales[:, :, self.changed] * outputs).sum(dim=1))
        return torch.where(change.abs() < NEGLIGIBLE, 0, change) if self.law.gas else change

    def finish(self, cells: Tensor, change: Tensor, share: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
        """The states after a `share` of the change, and how much of that could be taken without going negative."""
        amounts = cells[:, self.law.amounts]
        change, allowed = self._conserving(amounts, change)
        after = amounts + (share * allowed)[:, None] * change
        after = torch.where(self.nonnegative[self.law.amounts], after.clamp_min(0), after)
        if self.thermo:
            temperature = self.thermo.temperature(cells[:, 0], amounts.T, after.T)
            after = torch.cat([temperature[:, None], cells[:, 1:2], after], dim=1)
        return after, allowed

    def _conserving(self, amounts: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Clip the change at zero, and then move each amount in proportion to its own change to keep the totals.

        With A the totals and W those weights, the correction is -W A' m, where (A W A') m = A change. Also returns the
        share of the result that leaves no amount negative.
        """
        bounded, invariants = self.nonnegative[self.law.amounts], self.invariants
        allowed = amounts.new_zeros(len(amounts))
        for _ in range(ROUNDS):
            goes_on = (allowed < 0.99)[:, None]
            if not goes_on.any():
                break
            change = torch.where(goes_on & bounded, torch.maximum(change, -amounts), change)
            wish = change.abs() + SLACK * amounts.abs()
            room = amounts + change + MARGIN * amounts
            weights = self.mobility * torch.where(bounded, torch.minimum(wish, room), wish)
            matrix = (weights[:, None] * invariants) @ invariants.T
            matrix = matrix + torch.diag_embed(1e-15 * matrix.diagonal(dim1=1, dim2=2) + 1e-290)
            multipliers = torch.linalg.solve_ex(matrix, change @ invariants.T)[0]
            change = torch.where(goes_on, change - weights * (multipliers @ invariants), change)
            overdrawn = bounded & (amounts + change < -NEGLIGIBLE)
            allowed = torch.where(overdrawn, amounts / -change, 1).amin(dim=1)
        return change, allowed


class StepModel(nn.Module):
    def __init__(self, architecture: Architecture, scaling: StepScaling, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.architecture, self.scaling, self.dtype = architecture, scaling, dtype
        self.network, self.rules = build_network(architecture).to(dtype), StepRules(scaling)

    def propose(self, cells: Float[Tensor, "cell column"], dt: Float[Tensor, " cell"]) -> Proposal:
        """The network's change, before it is made to conserve, for clipped cells and a dt in the trained range."""
        rules, device = self.rules, next(self.network.parameters()).device
        start = rules.start(cells, dt)
        features, times = rules.features(start.raw), rules.times(dt)
        outputs = self.network(features.to(device, self.dtype), times.to(device, self.dtype))[:, 0].cpu()
        return Proposal(start, features, times, rules.change(start, outputs))


def _doubles(values: object) -> Tensor:
    return torch.tensor(np.array(values, float))

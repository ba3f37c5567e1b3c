"""Run a trained network freely through stored histories, to find where its latent goes and whether it forgets."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import Histories, Trajectories
from lilan.nets.driven_model import DrivenModel, Points
from lilan.scaling.signals import Visited
from lilan.training.signals.data import filled

POINTS = 8192  # This many points are evaluated at once, which bounds the memory.
MARGIN = 0.05  # A latent component may leave its range in training by this fraction of it, as new runs do by chance.
# Memory is measured on this many pairs of histories, which then hold the same signals for so many steps.
PAIRS, HOLD_STEPS = 64, 16
HOLDS = 4.0 ** np.arange(-8, 2)  # The holds last these multiples of the longest training run.
# A system forgets if at most the first fraction of a difference outlasts one run. The difference is gone once it is
# below the second fraction of a state's spread.
SEEN_TO_FADE, FADED = 0.3, 0.01
SETTLED = 0.25  # With a memory below this fraction of a run, the runs have shown the steady states.
# The paths to steady states are followed at this many levels of the signals, in this many growing steps.
STEADY_LEVELS, STEADY_STEPS = 17, 64


class Followed(NamedTuple):
    """Stored runs with the network's free-running latents and states, and the step before each time."""

    runs: Histories
    points: Points
    steps: Tensor
    states: Tensor


@torch.no_grad()
def followed(model: DrivenModel, blocks: Iterable[Trajectories], points_at_once: int = POINTS) -> Iterator[Followed]:
    """Predict runs from their inputs and signals alone, in pieces of a bounded size."""
    for block in blocks:
        assert isinstance(block, Histories)
        size = max(1, points_at_once // block.times.shape[1])
        for runs in (block[first : first + size] for first in range(0, len(block), size)):
            inputs, times, _, signals = map(torch.tensor, vars(filled(runs)).values())
            features, steps = model.constant_features(inputs), model.steps(times)
            points = model.history(model.first_latent(features).double(), model.drive(features, signals), steps)
            states = model.decoded(points, model.states.invariants(inputs), times - times[:, :1])
            yield Followed(runs, points, torch.nn.functional.pad(steps, (1, 0)), states)


@torch.no_grad()
def visited_by(model: DrivenModel, blocks: Iterable[Trajectories], sample: Histories) -> Visited:
    """Return the latent's range in training. Where runs settled, the path to any steady state counts too."""
    probe = _Probe(model, sample)
    memory = probe.memory()
    latents: Iterable[Tensor] = (one.points.latents for one in followed(model, blocks))
    if memory and memory <= SETTLED:
        latents = itertools.chain(latents, probe.paths_to_steady_states())
    extremes = np.array([[own.amin(dim=(0, 1)).numpy(), own.amax(dim=(0, 1)).numpy()] for own in latents])
    return box_around(extremes.min(axis=(0, 1)), extremes.max(axis=(0, 1)), memory)


def box_around(low: np.ndarray, high: np.ndarray, memory: float | None, fraction: float = MARGIN) -> Visited:
    margin = fraction * (high - low) + 1e-4 * np.maximum(np.abs(low), np.abs(high)) + 1e-6
    return Visited(low=low - margin, high=high + margin, memory=memory)


class _Probe:
    """Pairs of cells with the same inputs, which have gone through different runs and then hold the same signals."""

    def __init__(self, model: DrivenModel, sample: Histories) -> None:
        runs = filled(sample[: max(2, min(PAIRS, 16 * POINTS // sample.times.shape[1]))])
        inputs, times, _, signals = map(torch.tensor, vars(runs).values())
        self.model, features = model, model.constant_features(inputs)
        self.start, self.drives = model.first_latent(features).double(), model.drive(features, signals)
        others = model.drive(features, signals.roll(1, 0)), model.steps(times.roll(1, 0))
        self.first = model.history(self.start, self.drives, model.steps(times)).latents[:, -1]
        self.second = model.history(self.start, *others).latents[:, -1]

    def memory(self) -> float | None:
        """Return the time in which the pairs converge, as a multiple of the longest run, or None if they do not."""
        if self._difference(1.0) > max(SEEN_TO_FADE * self._difference(0.0), FADED):
            return None
        return float(next((hold for hold in HOLDS if self._difference(hold) <= FADED), HOLDS[-1]))

    def _difference(self, hold: float) -> float:
        """Return the largest difference within the pairs after this `hold`, over the spread of its state."""
        model, held = self.model, self.drives.mean(dim=1, keepdim=True).expand(-1, HOLD_STEPS, -1)
        steps = self.start.new_full(held.shape[:2], hold / HOLD_STEPS)
        ends = (Points(held[:, :1], model.network(latent, held, steps)[:, -1:]) for latent in (self.first, self.second))
        one, other = map(model.outputs_at, ends)
        return float(((one - other).abs().mean(dim=(0, 1)) * (model.states.spread != 0)).max())

    def paths_to_steady_states(self) -> Iterator[Tensor]:
        """Yield the latents on the way to steady states, from the start and from the runs' ends."""
        steps = torch.logspace(
            math.log10(self.model.spec.steps[0] / self.model.spec.duration), 2, STEADY_STEPS
        ).double()
        own = slice(self.model.scaling.n_features, None)
        values = self.drives[:, :, own].flatten(0, 1)
        ordered = values[values.sum(dim=1).argsort()]
        for place in torch.linspace(0, len(ordered) - 1, STEADY_LEVELS).round().long():
            held = self.drives[:, :1].repeat(1, STEADY_STEPS, 1)
            held[:, :, own] = ordered[place]
            for latent in (self.start, self.first):
                yield self.model.network(latent, held, steps.expand(len(held), -1))

"""What a trained network of signals shows on stored runs: its errors, where its latent goes, and whether it forgets."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import Histories, Trajectories
from lilan.nets.bound_network import Clues, signal_clues
from lilan.nets.driven_model import DrivenModel, Points
from lilan.scaling.error_measure import Bound, state_errors
from lilan.scaling.signals import Visited
from lilan.training.fit_bound import Observed
from lilan.training.signals.data import filled

POINTS = 8192  # that are taken at once
MARGIN = 0.05  # of a component's range in training, by which it may leave that
PAIRS, HOLD_STEPS = 64, 16  # of histories that are followed by the same signals, and the steps of such a hold
HOLDS = 4.0 ** np.arange(-8, 2)  # in longest training runs
SEEN_TO_FADE, FADED = 0.3, 0.01  # what may be left of a difference after one run, and in spreads when it is gone


class Followed(NamedTuple):
    runs: Histories  # as they are stored
    points: Points
    steps: Tensor  # before each time
    states: Tensor


@torch.no_grad()
def followed(model: DrivenModel, blocks: Iterable[Trajectories]) -> Iterator[Followed]:
    for block in blocks:
        assert isinstance(block, Histories)
        size = max(1, POINTS // block.times.shape[1])
        for runs in (block[first : first + size] for first in range(0, len(block), size)):
            inputs, times, _, signals = map(torch.tensor, vars(filled(runs)).values())
            features, steps = model.constant_features(inputs), model.steps(times)
            points = model.history(model.first_latent(features).double(), model.drive(features, signals), steps)
            states = model.decoded(points, model.states.totals(inputs), times - times[:, :1])
            yield Followed(runs, points, torch.nn.functional.pad(steps, (1, 0)), states)


@torch.no_grad()
def observe(model: DrivenModel, bound: Bound, blocks: Iterable[Trajectories]) -> Observed:
    clues, errors = [], []
    for runs, points, steps, states in followed(model, blocks):
        clues.append(signal_clues(model, bound, points, steps, states))
        errors.append(state_errors(states.numpy(), runs.states, np.array(bound.sizes)).max(axis=2))
    by_run = np.vstack(errors)
    owners = np.arange(len(by_run)).repeat(by_run.shape[1])
    return Observed(Clues(*map(torch.cat, zip(*clues, strict=True))), torch.from_numpy(by_run.reshape(-1, 1)), owners)


def visited_by(model: DrivenModel, blocks: Iterable[Trajectories], sample: Histories) -> Visited:
    lows, highs = [], []
    for one in followed(model, blocks):
        lows.append(one.points.latents.amin(dim=(0, 1)).numpy())
        highs.append(one.points.latents.amax(dim=(0, 1)).numpy())
    low, high = np.min(lows, axis=0), np.max(highs, axis=0)
    margin = MARGIN * (high - low) + 1e-4 * np.maximum(np.abs(low), np.abs(high)) + 1e-6
    return Visited(low=low - margin, high=high + margin, memory=_memory(model, sample))


@torch.no_grad()
def _memory(model: DrivenModel, sample: Histories) -> float | None:
    """Two cells with the same inputs go through different runs, and then hold the same signals until they agree."""
    runs = filled(sample[: max(2, min(PAIRS, 16 * POINTS // sample.times.shape[1]))])
    inputs, times, _, signals = map(torch.tensor, vars(runs).values())
    features = model.constant_features(inputs)
    start, drives = model.first_latent(features).double(), model.drive(features, signals)
    first = model.history(start, drives, model.steps(times)).latents[:, -1]
    second = model.history(start, model.drive(features, signals.roll(1, 0)), model.steps(times.roll(1, 0))).latents[
        :, -1
    ]
    held = drives.mean(dim=1, keepdim=True).expand(-1, HOLD_STEPS, -1)

    def difference(hold: float) -> float:
        """Of the state that differs most, over its spread."""
        steps = start.new_full(held.shape[:2], hold / HOLD_STEPS)
        ends = (Points(held[:, :1], model.network(latent, held, steps)[:, -1:]) for latent in (first, second))
        one, other = map(model.outputs_at, ends)
        return float(((one - other).abs().mean(dim=(0, 1)) * (model.states.spread != 0)).max())

    if difference(1.0) > max(SEEN_TO_FADE * difference(0.0), FADED):
        return None
    return float(next((hold for hold in HOLDS if difference(hold) <= FADED), HOLDS[-1]))

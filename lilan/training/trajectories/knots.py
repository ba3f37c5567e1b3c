"""Placing a trained network's knots, on validation data."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from data_gen.sets.dataset import Trajectories
from lilan.nets.model import Model, Scaled
from lilan.scaling.error_measure import relative_errors, state_errors
from lilan.scaling.knots import MAX_KNOT_VALUES, MAX_KNOTS, Knots

SHARE = 0.1  # of the surrogate's mean error, which interpolation stays below anywhere between two knots
AIM = 0.7  # of that share, when knots are moved
TYPICAL, HARDEST, ROUNDS = 32, 48, 16
FREE_ROUNDS = 7  # after these, knots are only added
PLACES = np.array([0.15, 0.5, 0.85])  # in a gap, where it is checked
MOST_INPUTS, MOST_VALUES = 1024, 400_000  # that are searched for the hardest; and those times their states


def choose_knots(model: Model, val: Trajectories, inputs: np.ndarray, sizes: np.ndarray) -> Knots | None:
    """The cheapest that change a prediction by less than a tenth of its error, both as R2 and as the bound has it.

    That error comes from `val`. A few trajectories can be far steeper than the rest, so many `inputs` are searched.
    """
    if model.architecture.front_marks or model.architecture.method == "node":
        return None  # a front's clock gives each trajectory other times, and a neural ODE has no kernel
    inputs, val = inputs[: min(MOST_INPUTS, TYPICAL + MOST_VALUES // len(sizes))], val[: 4 * TYPICAL]
    predicted = model(torch.tensor(val.inputs), torch.tensor(val.filled_times)).numpy()
    allowed = SHARE * np.nanmean(_errors(predicted, val.states, sizes), axis=(1, 2)).clip(1e-30)
    probe = _Probe(model, inputs[:TYPICAL], np.ones(len(inputs[:TYPICAL])), sizes, allowed)
    if (first := _place(probe, 6)) and len(inputs) > TYPICAL + HARDEST:
        blocks = np.array_split(inputs, len(inputs) // TYPICAL)
        worst = np.concatenate([replace(probe, inputs=block).excesses(first).max(axis=(0, 2)) for block in blocks])
        hardest = np.argsort(-worst)[:HARDEST]
        typical = np.setdiff1d(np.arange(len(inputs)), hardest)[:TYPICAL]
        counts = np.append(np.ones(HARDEST), np.full(TYPICAL, (len(inputs) - HARDEST) / TYPICAL))
        probe = replace(probe, inputs=inputs[np.append(hardest, typical)], counts=counts)
    frames = model.scaling.field.patches if model.scaling.field else 1
    network_work = frames * sum(parameter.numel() for parameter in model.network.parameters())
    found = [knots for points in (4, 6, 8) if (knots := _place(probe, points))]
    values = val.times.shape[1] * len(sizes)
    return min(found, key=lambda knots: len(knots.times) * network_work + 2 * knots.points * values, default=None)


def _errors(predicted: np.ndarray, truth: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.stack([relative_errors(predicted, truth), state_errors(predicted, truth, sizes).max(axis=2)])


@dataclass(frozen=True)
class _Probe:
    model: Model
    inputs: np.ndarray
    counts: np.ndarray  # of the trajectories that each stands for
    sizes: np.ndarray
    allowed: np.ndarray  # for each of the two errors

    def _scaled(self, scaled_times: np.ndarray) -> Scaled:
        times = torch.tensor(self.model.scaling.time.unscaled(scaled_times))
        return self.model.scale(torch.tensor(self.inputs), times.expand(len(self.inputs), -1))

    def excess(self, knots: Knots) -> np.ndarray:
        """For each gap, over all trajectories."""
        means = np.average(self.excesses(knots), axis=1, weights=self.counts).max(axis=0)
        return means.reshape(-1, len(PLACES)).max(axis=1)

    def excesses(self, knots: Knots) -> np.ndarray:
        """The errors of interpolation within the gaps, over the allowed ones: (error, trajectory, place)."""
        model, times = self.model, np.array(knots.times)
        places = (times[:-1, None] + np.diff(times)[:, None] * PLACES).ravel()
        between = self._scaled(places)
        filled = torch.tensor(knots.matrix(places), dtype=model.dtype) @ model.outputs(self._scaled(times))
        found, direct = (model.physical(outputs, between).numpy() for outputs in (filled, model.outputs(between)))
        return np.nan_to_num(_errors(found, direct, self.sizes)) / self.allowed[:, None, None]


def _place(probe: _Probe, points: int) -> Knots | None:
    """Each round spreads the knots so that every gap should have the same error, which falls as a power of its size."""
    n_states = len(probe.sizes)
    times, fewest = np.linspace(*probe.model.scaling.time.span, 32), None
    for done in range(ROUNDS):
        times = times.astype(np.float32).astype(float)  # as the network sees them
        if len(times) > min(MAX_KNOTS, MAX_KNOT_VALUES // n_states) or np.diff(times).min() <= 0:
            break
        knots = Knots(times=times.tolist(), points=points)  # type: ignore[arg-type]
        excess = probe.excess(knots)
        if excess.max() <= 1 and (fewest is None or len(times) < len(fewest.times)):
            fewest = knots
        if fewest and done >= FREE_ROUNDS:
            break
        pieces = ((excess / AIM) ** (1 / points)).clip(0.6, 2)  # that each gap should be cut into
        pieces = np.convolve(np.pad(pieces, 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
        if done >= FREE_ROUNDS:
            pieces = np.maximum(pieces, (excess / AIM) ** (1 / points)).clip(1, 2)
        along = np.append(0, pieces.cumsum())
        count = max(int(np.ceil(along[-1])) + 1, points)
        times = np.interp(np.linspace(0, along[-1], count), along, times)
    return fewest

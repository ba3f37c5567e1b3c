"""Placing a trained network's knots, on validation data."""

import numpy as np
import torch

from data_gen.dataset import Trajectories
from lilan.nets.model import Model, Scaled
from lilan.scaling.bound import relative_errors, state_errors
from lilan.scaling.knots import MAX_KNOT_VALUES, MAX_KNOTS, Knots

SHARE = 0.1  # of the surrogate's mean error, which interpolation stays below even midway between two knots
AIM = 0.7  # of that share, when knots are moved
TRAJECTORIES, ROUNDS = 64, 14


def choose_knots(model: Model, val: Trajectories, sizes: np.ndarray) -> Knots | None:
    """The cheapest that change a prediction by less than a tenth of its error, both as R2 and as the bound has it."""
    if model.architecture.front_marks or model.architecture.method == "node":
        return None  # a front's clock gives each trajectory other times, and a neural ODE has no kernel
    probe = _Probe(model, val[:TRAJECTORIES], sizes)
    frames = model.scaling.field.patches if model.scaling.field else 1
    network_work = frames * sum(parameter.numel() for parameter in model.network.parameters())
    found = [knots for points in (4, 6, 8) if (knots := _place(probe, points))]
    values = val.times.shape[1] * len(sizes)
    return min(found, key=lambda knots: len(knots.times) * network_work + 2 * knots.points * values, default=None)


class _Probe:
    def __init__(self, model: Model, val: Trajectories, sizes: np.ndarray) -> None:
        self.model, self.sizes, self.inputs = model, sizes, torch.tensor(val.inputs)
        predicted = model(self.inputs, torch.tensor(val.filled_times)).numpy()
        self.allowed = SHARE * np.nanmean(self._errors(predicted, val.states), axis=(1, 2)).clip(1e-30)

    def _errors(self, predicted: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return np.stack([relative_errors(predicted, truth), state_errors(predicted, truth, self.sizes).max(axis=2)])

    def _scaled(self, scaled_times: np.ndarray) -> Scaled:
        times = torch.tensor(self.model.scaling.time.unscaled(scaled_times))
        return self.model.scale(self.inputs, times.expand(len(self.inputs), -1))

    def excess(self, knots: Knots) -> np.ndarray:
        """For each gap, the error of interpolation in its middle over the allowed one."""
        model, times = self.model, np.array(knots.times)
        middles = (times[:-1] + times[1:]) / 2
        between = self._scaled(middles)
        filled = torch.tensor(knots.matrix(middles), dtype=model.dtype) @ model.outputs(self._scaled(times))
        found, direct = (model.physical(outputs, between).numpy() for outputs in (filled, model.outputs(between)))
        return (np.nan_to_num(self._errors(found, direct)).mean(axis=1) / self.allowed[:, None]).max(axis=0)


def _place(probe: _Probe, points: int) -> Knots | None:
    """Each round spreads the knots so that every gap should have the same error, which falls as a power of its size."""
    n_states = len(probe.sizes)
    times, fewest = np.linspace(*probe.model.scaling.time.span, 32), None
    for _ in range(ROUNDS):
        times = times.astype(np.float32).astype(float)  # as the network sees them
        if len(times) > min(MAX_KNOTS, MAX_KNOT_VALUES // n_states) or np.diff(times).min() <= 0:
            break
        knots = Knots(times=times.tolist(), points=points)  # type: ignore[arg-type]
        excess = probe.excess(knots)
        if excess.max() <= 1 and (fewest is None or len(times) < len(fewest.times)):
            fewest = knots
        pieces = ((excess / AIM) ** (1 / points)).clip(0.6, 2)  # that each gap should be cut into
        pieces = np.convolve(np.pad(pieces, 1, mode="edge"), [0.25, 0.5, 0.25], "valid")
        along = np.append(0, pieces.cumsum())
        count = max(int(np.ceil(along[-1])) + 1, points)
        times = np.interp(np.linspace(0, along[-1], count), along, times)
    return fewest

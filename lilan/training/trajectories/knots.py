"""Place a trained network's knots, using validation data.

Knots are the times at which the kernel evaluates the network. It interpolates between them for all other times.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from data_gen.sets.dataset import Trajectories
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL
from lilan.nets.combined_model import CombinedModel
from lilan.nets.model import Model, Scaled
from lilan.scaling.error_measure import state_errors
from lilan.scaling.knots import MAX_KNOT_VALUES, MAX_KNOTS, Knots
from lilan.scaling.spec import Scaling
from lilan.scaling.state_measures import absolute_spreads, measured_errors, point_errors

ALLOWANCE = 0.1  # Interpolation may change a prediction by this fraction of the mean error, which hardly adds to it.
AIM = 0.7  # Moved knots aim at this fraction of the allowance, so that the next round is likely to pass.
TYPICAL, HARDEST = 32, 48  # Knots are tried on so many trajectories of each kind, which keeps a round quick.
ROUNDS, FREE_ROUNDS = 16, 7  # Knots are moved so often at most. After the free rounds they are only added, to converge.
PLACES = np.array([0.15, 0.5, 0.85])  # Interpolation is checked at these fractions of each gap between two knots.
MAX_SEARCHED, MAX_VALUES = 1024, 400_000  # These limit the inputs, and inputs times states, searched for the hardest.


def choose_knots(model: Model, val: Trajectories, inputs: np.ndarray, sizes: np.ndarray) -> Knots | None:
    """Return the cheapest knots that change a prediction by less than a tenth of its error on `val`.

    That must hold in both measures of `_errors`. A few trajectories can be far steeper than the others, so many
    `inputs` are searched.
    """
    if model.architecture.front_marks or model.architecture.method in ("node", GAUSSIAN_PROCESS, POLYNOMIAL):
        return None  # A front's clock gives each trajectory other times, and those methods have no use for knots.
    inputs = inputs[: min(MAX_SEARCHED, TYPICAL + MAX_VALUES // len(sizes))]
    val = val[: 4 * TYPICAL]
    predicted = model(torch.tensor(val.inputs), torch.tensor(val.filled_times)).numpy()
    mean_errors = np.nanmean(_errors(predicted, val.states, sizes, model.scaling), axis=(1, 2))
    data_times = model.time(torch.tensor(np.unique(val.filled_times)[None]))[0][0].numpy()
    typical = inputs[:TYPICAL]
    probe = _Probe(model, typical, np.ones(len(typical)), sizes, ALLOWANCE * mean_errors.clip(1e-30), data_times)
    if len(inputs) > TYPICAL + HARDEST and (first_try := _place(probe, 6)):
        probe = _with_hardest(probe, inputs, first_try)

    patches = model.scaling.field.patches if model.scaling.field else 1
    network_work = patches * sum(parameter.numel() for parameter in model.network.parameters())
    values = val.times.shape[1] * len(sizes)

    def work(knots: Knots) -> int:
        """Count the multiply-adds for one trajectory."""
        return len(knots.times) * network_work + 2 * knots.points * values

    found = [knots for points in (4, 6, 8) if (knots := _place(probe, points))]
    return min(found, key=work, default=None)


@torch.no_grad()
def interpolated_states(model: Model, knots: Knots, block: Trajectories) -> np.ndarray:
    """Predict these runs as the kernel does at many times, by interpolating between the knots."""
    inputs, knot_times = torch.tensor(block.inputs), model.scaling.time.unscaled(np.array(knots.times))
    at_knots = model.outputs(model.scale(inputs, torch.tensor(knot_times).expand(len(inputs), -1)))
    wanted = model.scale(inputs, torch.tensor(block.filled_times))
    matrices = (torch.tensor(knots.matrix(times), dtype=model.dtype) for times in wanted.times.double().numpy())
    states = model.physical(torch.stack(list(map(torch.mm, matrices, at_knots))), wanted)
    if isinstance(model, CombinedModel):  # Its members are not interpolated.
        states = model.with_members(states, inputs, torch.tensor(block.filled_times))
    return states.numpy()


def _errors(predicted: np.ndarray, truth: np.ndarray, sizes: np.ndarray, scaling: Scaling) -> np.ndarray:
    """Return errors (measure, trajectory, time): the measured error of the point, and that of its worst state."""
    spreads = absolute_spreads(scaling)
    by_state = measured_errors(scaling, predicted, truth) if spreads.any() else state_errors(predicted, truth, sizes)
    return np.stack([point_errors(predicted, truth, spreads, np.arange(len(spreads))), by_state.max(axis=2)])


@dataclass(frozen=True)
class _Probe:
    """Trajectories on which knots are tried. An excess is the change by interpolation, over the allowed change."""

    model: Model
    inputs: np.ndarray
    counts: np.ndarray  # Each input stands for this many trajectories.
    sizes: np.ndarray
    allowed: np.ndarray  # It holds the allowed change in each of the two measures.
    data_times: np.ndarray  # These are scaled.

    def gap_excess(self, knots: Knots) -> np.ndarray:
        """Return each gap's mean excess over the trajectories, at its worst place."""
        means = np.average(self.excesses(knots), axis=1, weights=self.counts).max(axis=0)
        return means.reshape(-1, len(PLACES)).max(axis=1)

    def excesses(self, knots: Knots) -> np.ndarray:
        """Return the excesses (measure, trajectory, place)."""
        model, times = self.model, np.array(knots.times)
        places = (times[:-1, None] + np.diff(times)[:, None] * PLACES).ravel()
        between = self._scaled(places)
        at_knots = model.outputs(self._scaled(times))
        interpolated = model.physical(torch.tensor(knots.matrix(places), dtype=model.dtype) @ at_knots, between)
        direct = model.physical(model.outputs(between), between)
        changes = _errors(interpolated.numpy(), direct.numpy(), self.sizes, model.scaling)
        return np.nan_to_num(changes) / self.allowed[:, None, None]

    def finer_than_data(self, times: np.ndarray) -> np.ndarray:
        """Return for each gap between knots at `times` whether it is shorter than the data's gap around it."""
        middles = (times[:-1] + times[1:]) / 2
        after = np.searchsorted(self.data_times, middles).clip(1, len(self.data_times) - 1)
        return np.diff(times) < self.data_times[after] - self.data_times[after - 1]

    def _scaled(self, scaled_times: np.ndarray) -> Scaled:
        times = torch.tensor(self.model.scaling.time.unscaled(scaled_times))
        return self.model.scale(torch.tensor(self.inputs), times.expand(len(self.inputs), -1))


def _with_hardest(probe: _Probe, inputs: np.ndarray, knots: Knots) -> _Probe:
    """Return a probe of the `inputs` that `knots` suit least, and of a few that stand for all others."""
    blocks = np.array_split(inputs, len(inputs) // TYPICAL)
    worst = np.concatenate([replace(probe, inputs=block).excesses(knots).max(axis=(0, 2)) for block in blocks])
    hardest = np.argsort(-worst)[:HARDEST]
    typical = np.setdiff1d(np.arange(len(inputs)), hardest)[:TYPICAL]
    counts = np.append(np.ones(HARDEST), np.full(TYPICAL, (len(inputs) - HARDEST) / TYPICAL))
    return replace(probe, inputs=inputs[np.append(hardest, typical)], counts=counts)


def _place(probe: _Probe, points: int) -> Knots | None:
    """Return the fewest knots that any round finds good enough, for polynomials through so many `points`."""
    max_knots = min(MAX_KNOTS, MAX_KNOT_VALUES // len(probe.sizes))
    times = np.linspace(*probe.model.scaling.time.span, 32)
    fewest = None
    for done in range(ROUNDS):
        times = times.astype(np.float32).astype(float)  # The network sees them in float32.
        if len(times) > max_knots or np.diff(times).min() <= 0:
            break
        knots = Knots(times=times.tolist(), points=points)  # type: ignore[arg-type]
        excess = probe.gap_excess(knots)
        # What a network does between two times of its data, it has not learnt. It may have a small step there, which
        # no number of knots would follow. So such gaps are not split further, as long as the mean excess is small.
        if np.average(excess, weights=np.diff(times)) <= 1:
            excess = np.where(probe.finer_than_data(times), np.minimum(excess, AIM), excess)
        if excess.max() <= 1 and (fewest is None or len(times) < len(fewest.times)):
            fewest = knots
        if fewest and done >= FREE_ROUNDS:
            break
        times = _spread(times, excess, points, only_add=done >= FREE_ROUNDS)
    return fewest


def _spread(times: np.ndarray, excess: np.ndarray, points: int, only_add: bool) -> np.ndarray:
    """Return knots between which every excess should be AIM. An excess grows as its gap to the power `points`."""
    needed = (excess / AIM) ** (1 / points)  # Each gap should be cut into this many pieces.
    limited = np.pad(needed.clip(0.6, 2), 1, mode="edge")
    pieces = np.convolve(limited, [0.25, 0.5, 0.25], "valid")
    if only_add:
        pieces = np.maximum(pieces, needed).clip(1, 2)
    along = np.append(0, pieces.cumsum())
    count = max(int(np.ceil(along[-1])) + 1, points)
    return np.interp(np.linspace(0, along[-1], count), along, times)

"""A teacher: the mean of the folds' networks, and a Gaussian process through what that leaves of the runs.

    teacher = share * networks + process[runs - share * networks]

So it passes through every run, however briefly the networks were trained, and between the runs it bends as they do.
With a share of 0, or without networks, it is the plain process.
Cross-validation chooses the share of each output.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import Trajectories, joined
from lilan.few_runs.domain import up_to_the_ends
from lilan.nets.model import Model
from lilan.training.plan import Plan
from lilan.training.process.fit import Process
from lilan.training.process.targets import resampled

TIMES = 8  # of each of the teacher's runs
BLOCK = 128  # runs that share their times
AT_AN_END = 0.08  # of those times, that are the first or the last
# Where runs have times of their own, what the networks miss at one of those is spread over the gaps beside it, which
# overdoes it at a steep end. So only this part of it is made up for.
TRUST_BETWEEN_TIMES = 0.5
SHARES = torch.linspace(0, 1, 11, dtype=torch.float64)


class Teacher:
    def __init__(
        self, networks: list[Model], process: Process, folds: np.ndarray, held_out: Tensor, plan: Plan
    ) -> None:
        """`held_out` are the runs as the process alone predicts them without their fold."""
        self.networks, self.process, self.folds = networks, process, folds
        if not networks:
            self.shares = self.mean_shares = torch.zeros(held_out.shape[2], dtype=torch.float64)
            self.rest, self.held_out_rest = process.model, held_out
            return
        mean, own, interpolated = (torch.zeros_like(held_out) for _ in range(3))
        for fold, network in enumerate(networks):
            outputs = _on_the_grid(network, process)
            mean += outputs / len(networks)
            own[folds == fold] = outputs[folds == fold]
            interpolated[folds == fold] = process.from_the_others(outputs, folds == fold)

        self.shares = _best_shares(process, held_out, own - interpolated, plan)
        # A share is signal / (signal + noise), and the mean of the networks has about half the noise of one.
        self.mean_shares = 2 * self.shares / (1 + self.shares)
        times = process.runs.times
        trust = 1.0 if np.array_equal(times, np.broadcast_to(times[0], times.shape)) else TRUST_BETWEEN_TIMES
        self.held_out_rest = held_out - self.shares * held_out.lerp(interpolated, trust)
        self.rest = process.through(process.targets - self.mean_shares * process.targets.lerp(mean, trust))

    def outputs(self, inputs: Tensor, times: Tensor) -> Tensor:
        outputs = self.rest.outputs(self.rest.scale(inputs, times))
        for network in self.networks:
            outputs += self.mean_shares / len(self.networks) * network.outputs(network.scale(inputs, times))
        return outputs

    def held_out_outputs(self, rows: np.ndarray, inputs: Tensor, times: Tensor) -> Tensor:
        """For these of the real runs, by the network and the process that never saw them."""
        outputs = self.process.at(self.held_out_rest[rows], times)
        for fold, network in enumerate(self.networks):
            if (own := torch.from_numpy(self.folds[rows] == fold)).any():
                outputs[own] += self.shares * network.outputs(network.scale(inputs[own], times[own]))
        return outputs

    def runs(self, inputs: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> Iterator[Trajectories]:
        """At a few times each, half of them among `times` and half between."""
        model = self.process.model
        scale = model.scaling.time
        for first in range(0, len(inputs), BLOCK):
            places = up_to_the_ends((np.arange(TIMES) + rng.random(TIMES)) / TIMES, AT_AN_END) * (len(times) - 1)
            places = np.where(rng.random(TIMES) < 0.5, places.round(), places)
            own = scale.unscaled(np.interp(places, np.arange(len(times)), scale.scaled(times)))
            own = np.unique(np.where(places % 1 == 0, times[places.astype(int)], own))
            block = torch.from_numpy(inputs[first : first + BLOCK])
            when = torch.from_numpy(own).expand(len(block), -1)
            states = model.physical(self.outputs(block, when), model.scale(block, when))
            yield _padded(Trajectories(block.numpy(), when.numpy(), states.numpy()), TIMES)


def _on_the_grid(network: Model, process: Process) -> Tensor:
    """At the runs' own times, and brought to the grid as the runs were, so that both miss the same between them.

    A constant state's output is never trained, and is set to 0.
    """
    runs, blocks = process.runs, []
    for block in (runs[row : row + 64] for row in range(0, len(runs), 64)):
        outputs = network.outputs(network.scale(torch.tensor(block.inputs), torch.tensor(block.filled_times)))
        outputs = outputs.double() * (network.states.spread != 0)
        blocks.append(resampled(outputs.numpy(), process.scaling, block, process.grid))
    return torch.cat(blocks)


def errors_over_spread(process: Process, predicted: Tensor, plan: Plan) -> Tensor:
    """The mean absolute one of each state, for the outputs of the runs on the process's grid."""
    scaler = process.model.states
    ramp = process.model.time(torch.from_numpy(process.grid))[1].expand(len(predicted), -1)
    found, truth = (scaler.raised(scaler(outputs, ramp)) for outputs in (predicted, process.targets))
    spreads = torch.where(torch.tensor(plan.coefficients), 1, truth.std(dim=(0, 1))).clamp_min(1e-300)
    return torch.where(scaler.spread != 0, (found - truth).abs().mean(dim=(0, 1)) / spreads, 0)


def _best_shares(process: Process, held_out: Tensor, bends: Tensor, plan: Plan) -> Tensor:
    """By each state's own errors and by those of all together, since runs are few."""
    errors = torch.stack([errors_over_spread(process, held_out + share * bends, plan) for share in SHARES])
    together = errors @ torch.tensor(plan.weights, dtype=errors.dtype)
    relative = errors / errors.amin(dim=0).clamp_min(1e-300) + (together / together.min().clamp_min(1e-300))[:, None]
    return SHARES[relative.argmin(dim=0)]


def in_pieces(runs: Trajectories) -> Trajectories:
    """Real runs, dealt out to rows as short as the teacher's."""
    count = divide_up(runs.times.shape[1], TIMES)
    dealt = (Trajectories(runs.inputs, runs.times[:, k::count], runs.states[:, k::count]) for k in range(count))
    pieces = joined(_padded(piece, TIMES) for piece in dealt)
    return pieces[pieces.present[:, 0]]


def _padded(block: Trajectories, length: int) -> Trajectories:
    gap = ((0, 0), (0, length - block.times.shape[1]))
    states = np.pad(block.states, (*gap, (0, 0)), constant_values=np.nan)
    return Trajectories(block.inputs, np.pad(block.times, gap, constant_values=np.nan), states)

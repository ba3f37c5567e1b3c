"""A teacher: the mean of the folds' networks, and a Gaussian process through what that leaves of the runs.

    teacher = share * networks + process[runs - share * networks]

So it passes through every run, however briefly the networks were trained, and between the runs it bends as they do.
With a share of 0 it is the plain process. Cross-validation chooses the share of each output.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import Trajectories, joined
from lilan.nets.model import Model
from lilan.training.plan import Plan
from lilan.training.process.fit import Process

TIMES = 8  # of each of the teacher's runs
BLOCK = 128  # runs that share their times
SHARES = torch.linspace(0, 1, 11, dtype=torch.float64)


class Teacher:
    def __init__(
        self, networks: list[Model], process: Process, folds: np.ndarray, held_out: Tensor, plan: Plan
    ) -> None:
        """`held_out` are the runs as the process alone predicts them without their fold."""
        self.networks, self.process, self.folds = networks, process, folds
        features, times = process.features, process.model.time(torch.from_numpy(process.grid))[0]
        mean, own, interpolated = (torch.zeros_like(held_out) for _ in range(3))
        for fold, network in enumerate(networks):
            blocks = features.to(network.dtype).split(64)
            outputs = torch.cat([network.network(one, times.to(one).expand(len(one), -1)) for one in blocks]).double()
            outputs *= network.states.spread != 0  # a constant state's output is never trained
            mean += outputs / len(networks)
            own[folds == fold] = outputs[folds == fold]
            interpolated[folds == fold] = process.from_the_others(outputs, folds == fold)

        self.shares = _best_shares(process, held_out, own - interpolated, plan)
        self.held_out_rest = held_out - self.shares * interpolated
        # A share is signal / (signal + noise), and the mean of the networks has about half the noise of one.
        self.mean_shares = 2 * self.shares / (1 + self.shares)
        self.rest = process.through(process.targets - self.mean_shares * mean)

    def outputs(self, inputs: Tensor, times: Tensor) -> Tensor:
        scaled = self.networks[0].scale(inputs, times)
        mean = torch.stack([network.outputs(scaled) for network in self.networks]).mean(dim=0)
        return self.mean_shares * mean + self.rest.outputs(self.rest.scale(inputs, times))

    def held_out_outputs(self, rows: np.ndarray, inputs: Tensor, times: Tensor) -> Tensor:
        """For these of the real runs, by the network and the process that never saw them."""
        outputs = self.process.at(self.held_out_rest[rows], times)
        for fold in np.unique(self.folds[rows]):
            network, own = self.networks[fold], torch.from_numpy(self.folds[rows] == fold)
            outputs[own] += self.shares * network.outputs(network.scale(inputs[own], times[own]))
        return outputs

    def runs(self, inputs: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> Iterator[Trajectories]:
        """At a few times each, half of them among `times` and half between."""
        model = self.process.model
        scale = model.scaling.time
        for first in range(0, len(inputs), BLOCK):
            places = (np.arange(TIMES) + rng.random(TIMES)) / TIMES * len(times) - 0.5
            places = np.where(rng.random(TIMES) < 0.5, places.round(), places).clip(0, len(times) - 1)
            own = scale.unscaled(np.interp(places, np.arange(len(times)), scale.scaled(times)))
            own = np.unique(np.where(places % 1 == 0, times[places.astype(int)], own))
            block = torch.from_numpy(inputs[first : first + BLOCK])
            when = torch.from_numpy(own).expand(len(block), -1)
            states = model.physical(self.outputs(block, when), model.scale(block, when))
            yield _padded(Trajectories(block.numpy(), when.numpy(), states.numpy()), TIMES)


def _best_shares(process: Process, held_out: Tensor, bends: Tensor, plan: Plan) -> Tensor:
    """By the errors over the spread: each state's own and those of all together, since runs are few."""
    scaler = process.model.states
    ramp = process.model.time(torch.from_numpy(process.grid))[1].expand(len(bends), -1)
    truth = scaler.raised(scaler(process.targets, ramp))
    misses = (scaler.raised(scaler(held_out + share * bends, ramp)) - truth for share in SHARES)
    spreads = torch.where(torch.tensor(plan.coefficients), 1, truth.std(dim=(0, 1))).clamp_min(1e-300)
    errors = torch.stack([miss.abs().mean(dim=(0, 1)) / spreads for miss in misses]) * (scaler.spread != 0)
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

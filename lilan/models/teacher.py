"""The teacher of knowledge distillation, from whose samples one network is then trained.

The teacher is a weighted ensemble of the folds' networks, plus a Gaussian process fitted to the ensemble's residuals:

    teacher = weight * ensemble + gp[runs - weight * ensemble]

So it passes through every run, however briefly the networks were trained, and between the runs it bends as they do.
Cross-validation chooses the blend weight of each state. With a weight of 0, it is the plain Gaussian process.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from data_gen.base.arrays import divide_up
from data_gen.sets.dataset import Trajectories, joined
from lilan.nets.model import Model
from lilan.training.gp.regression import GaussianProcess
from lilan.training.gp.targets import resampled
from lilan.training.settings import FitConfig
from lilan.training.trajectories.losses import LossWeights
from lilan.transforms.domain import towards_ends
from lilan.transforms.training_data import TransformedData

SAMPLE_TIMES = 8  # A teacher sample has only this many times, because new inputs teach more than further times do.
BLOCK = 128  # This many samples share their times, so that the Gaussian process evaluates its spline once for them.
MAX_SAMPLES, MAX_SAMPLE_VALUES = 32_768, 2_500_000  # The samples, and the samples times the states, must fit in memory.
END_FRACTION = 0.08  # This fraction of the samples' times is the first or the last, where a network errs most.
SMOOTH_ERROR = 5e-4  # No fold's network improves on a Gaussian process whose error over the spread is below this.
# Where runs have times of their own, a residual at one of those is spread over the gaps beside it, which overcorrects
# at a steep end. So only this fraction of it is corrected.
TRUST_BETWEEN_TIMES = 0.5
BLEND_WEIGHTS = torch.linspace(0, 1, 11, dtype=torch.float64)  # Few runs could not tell finer candidates apart.


class Teacher:
    """An ensemble of the folds' `networks`, which may be empty, corrected by a Gaussian process."""

    def __init__(self, networks: list[Model], gp: GaussianProcess, folds: np.ndarray, weights: LossWeights) -> None:
        self.networks, self.gp, self.folds = networks, gp, folds
        held_out = gp.cross_validated(folds)
        if not networks:
            self.blend_weights = self.ensemble_weights = torch.zeros(held_out.shape[2], dtype=torch.float64)
            self.residual, self.held_out_residual = gp.model, held_out
            return
        ensemble, own, interpolated = (torch.zeros_like(held_out) for _ in range(3))
        for fold, network in enumerate(networks):
            outputs = _on_the_grid(network, gp)
            ensemble += outputs / len(networks)
            own[folds == fold] = outputs[folds == fold]
            interpolated[folds == fold] = gp.from_the_others(outputs, folds == fold)

        self.blend_weights = _best_blend_weights(gp, held_out, own - interpolated, weights)
        # A weight is signal / (signal + noise), and the ensemble has about half the noise of one network.
        self.ensemble_weights = 2 * self.blend_weights / (1 + self.blend_weights)
        times = gp.runs.times
        trust = 1.0 if np.array_equal(times, np.broadcast_to(times[0], times.shape)) else TRUST_BETWEEN_TIMES
        self.held_out_residual = held_out - self.blend_weights * held_out.lerp(interpolated, trust)
        self.residual = gp.through(gp.targets - self.ensemble_weights * gp.targets.lerp(ensemble, trust))

    def outputs(self, inputs: Tensor, times: Tensor) -> Tensor:
        """Return the teacher's scaled outputs."""
        outputs = self.residual.outputs(self.residual.scale(inputs, times))
        for network in self.networks:
            outputs += self.ensemble_weights / len(self.networks) * network.outputs(network.scale(inputs, times))
        return outputs

    def out_of_fold_outputs(self, rows: np.ndarray, inputs: Tensor, times: Tensor) -> Tensor:
        """Return the scaled outputs for real runs, from the network and the Gaussian process that never saw them."""
        outputs = self.gp.at(self.held_out_residual[rows], times)
        for fold, network in enumerate(self.networks):
            if (own := torch.from_numpy(self.folds[rows] == fold)).any():
                outputs[own] += self.blend_weights * network.outputs(network.scale(inputs[own], times[own]))
        return outputs

    def samples(self, data: TransformedData, config: FitConfig) -> dict[str, Trajectories]:
        """Return the splits that the student learns from: teacher samples all over the domain, and the real runs."""
        rng, hparams, times = np.random.default_rng([config.seed, 3]), config.hparams, data.pipeline.times
        drawn = hparams.total_steps(data.count) * hparams.batch_size
        count = max(BLOCK, min(MAX_SAMPLES, MAX_SAMPLE_VALUES // len(data.scaling.states), drawn // 16))
        inputs = data.domain.sample(data.runs.inputs, count + 2 * BLOCK, rng)
        n_val = min(2 * BLOCK, len(inputs) // 4)
        val = joined(self._sample_at(inputs[:n_val], times, rng))
        # A student would learn the noise of real runs, which would also leak into its cross-validated error.
        real = [] if data.noisy else [_in_pieces(data.runs)]
        return {"train": joined([*real, *self._sample_at(inputs[n_val:], times, rng)]), "val": val}

    def _sample_at(self, inputs: np.ndarray, times: np.ndarray, rng: np.random.Generator) -> Iterator[Trajectories]:
        """Predict each row of `inputs` at a few times, half of them among `times` and half between those."""
        model = self.gp.model
        scale = model.scaling.time
        for first in range(0, len(inputs), BLOCK):
            fractions = (np.arange(SAMPLE_TIMES) + rng.random(SAMPLE_TIMES)) / SAMPLE_TIMES
            places = towards_ends(fractions, END_FRACTION) * (len(times) - 1)
            places = np.where(rng.random(SAMPLE_TIMES) < 0.5, places.round(), places)
            own = scale.unscaled(np.interp(places, np.arange(len(times)), scale.scaled(times)))
            own = np.unique(np.where(places % 1 == 0, times[places.astype(int)], own))
            block = torch.from_numpy(inputs[first : first + BLOCK])
            when = torch.from_numpy(own).expand(len(block), -1)
            states = model.physical(self.outputs(block, when), model.scale(block, when))
            yield _padded(Trajectories(block.numpy(), when.numpy(), states.numpy()))


def is_smooth(gp: GaussianProcess, folds: np.ndarray, weights: LossWeights) -> bool:
    """Return whether the Gaussian process alone predicts the runs so well that the teacher needs no networks."""
    errors = _errors_over_spread(gp, gp.cross_validated(folds), weights).numpy()
    return bool(np.mean(errors * weights.states) < SMOOTH_ERROR)


def _on_the_grid(network: Model, gp: GaussianProcess) -> Tensor:
    """Predict the runs at their own times, and resample as the runs were, so both share that resampling's error."""
    runs, blocks = gp.runs, []
    for block in (runs[row : row + 64] for row in range(0, len(runs), 64)):
        outputs = network.outputs(network.scale(torch.tensor(block.inputs), torch.tensor(block.filled_times)))
        outputs = outputs.double() * (network.states.spread != 0)  # A constant state's output is never trained.
        blocks.append(resampled(outputs.numpy(), gp.scaling, block, gp.grid))
    return torch.cat(blocks)


def _errors_over_spread(gp: GaussianProcess, predicted: Tensor, weights: LossWeights) -> Tensor:
    """Return each state's mean absolute error over its spread, for scaled outputs on the Gaussian process's grid."""
    scaler = gp.model.states
    ramp = gp.model.time(torch.from_numpy(gp.grid))[1].expand(len(predicted), -1)
    found, truth = (scaler.raised(scaler(outputs, ramp)) for outputs in (predicted, gp.targets))
    spreads = torch.where(torch.tensor(weights.is_coefficient), 1, truth.std(dim=(0, 1))).clamp_min(1e-300)
    return torch.where(scaler.spread != 0, (found - truth).abs().mean(dim=(0, 1)) / spreads, 0)


def _best_blend_weights(gp: GaussianProcess, held_out: Tensor, corrections: Tensor, weights: LossWeights) -> Tensor:
    """Choose each state's blend weight by its own cross-validation error plus that of all states, as runs are few."""
    errors = torch.stack([_errors_over_spread(gp, held_out + blend * corrections, weights) for blend in BLEND_WEIGHTS])
    together = errors @ torch.tensor(weights.states, dtype=errors.dtype)
    relative = errors / errors.amin(dim=0).clamp_min(1e-300) + (together / together.min().clamp_min(1e-300))[:, None]
    return BLEND_WEIGHTS[relative.argmin(dim=0)]


def _in_pieces(runs: Trajectories) -> Trajectories:
    """Deal the times of the real runs out to rows that are as short as the teacher's samples."""
    count = divide_up(runs.times.shape[1], SAMPLE_TIMES)
    dealt = (Trajectories(runs.inputs, runs.times[:, k::count], runs.states[:, k::count]) for k in range(count))
    pieces = joined(map(_padded, dealt))
    return pieces[pieces.present[:, 0]]


def _padded(block: Trajectories) -> Trajectories:
    gap = ((0, 0), (0, SAMPLE_TIMES - block.times.shape[1]))
    states = np.pad(block.states, (*gap, (0, 0)), constant_values=np.nan)
    return Trajectories(block.inputs, np.pad(block.times, gap, constant_values=np.nan), states)

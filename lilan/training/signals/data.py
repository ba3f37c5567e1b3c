"""Histories in memory, and batches of whole runs that are decoded at some of their times."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from data_gen.sets.dataset import DataSet, Histories, Trajectories
from lilan.nets.driven_model import DrivenModel
from lilan.training.batches import Batches
from lilan.training.trajectories.losses import Loss
from lilan.training.trajectories.selection import Selection

# This fraction of a batch's runs has steps under constant signals joined, so that the network learns long steps.
MERGED_FRACTION = 0.25
MAX_MERGED = 16  # On average at most this many steps become one, so that a run keeps enough times to learn from.


class ScaledRuns(NamedTuple):
    """Runs under signals, scaled once. Short runs go on with steps of no length."""

    drive: np.ndarray  # (run, time, drive)
    steps: np.ndarray  # (run, time - 1)
    invariants: np.ndarray
    ramp: np.ndarray  # (run, time)
    states: np.ndarray  # These are the reduced states.
    norms: np.ndarray
    lengths: np.ndarray


class SignalBatch(NamedTuple):
    """Whole runs under signals, with the truth at the times that are decoded."""

    drive: Tensor
    steps: Tensor
    invariants: Tensor
    places: Tensor  # It indexes the decoded times among all runs' times. The fields below belong to those.
    ramp: Tensor
    states: Tensor
    norms: Tensor


def filled(block: Trajectories) -> Histories:
    """Return the runs with each short one repeating its last time, state and signals."""
    assert isinstance(block, Histories)
    if block.present.all():
        return block
    columns = np.minimum(np.arange(block.times.shape[1]), block.present.sum(axis=1)[:, None] - 1)
    places = np.arange(len(block))[:, None], columns
    return Histories(block.inputs, block.times[places], block.states[places], block.signals[places])


def refined(block: Trajectories, parts: int) -> Histories:
    """Return the runs with each step cut into `parts` equal steps. The result has no states."""
    runs = filled(block)
    before, part = np.divmod(np.arange(parts * (runs.times.shape[1] - 1) + 1), parts)
    steps = np.diff(runs.times, append=runs.times[:, -1:])
    times = np.maximum.accumulate(runs.times[:, before] + steps[:, before] * part / parts, axis=1)
    return Histories(runs.inputs, times, np.empty((*times.shape, 0)), runs.signals[:, before])


class SignalData(Batches):
    """The batches of training under signals. Each holds whole runs, of which only some times are decoded."""

    def __init__(self, selection: Selection, model: DrivenModel, loss: Loss, seed: int) -> None:
        super().__init__(len(selection.rows["train"]), selection.hparams.batch_size, seed)
        self.selection, self.n_times = selection, selection.hparams.times_per_trajectory
        self.model, self.loss = copy.deepcopy((model, loss))  # Their scaling is needed on the CPU.
        self.train, self.val = self._load(selection.blocks("train")), self._load(selection.blocks("val"))

    def _load(self, blocks: Iterable[Trajectories]) -> ScaledRuns:
        model, parts = self.model, []
        for block in blocks:
            inputs, times, states, signals = map(torch.tensor, vars(filled(block)).values())
            reduced = model.states.reduce(states).to(model.dtype)
            parts.append(
                ScaledRuns(
                    drive=model.drive(model.constant_features(inputs), signals).numpy(),
                    steps=model.steps(times).to(model.dtype).numpy(),
                    invariants=model.states.invariants(inputs).numpy(),
                    ramp=model.ramp(times - times[:, :1]).numpy(),
                    states=reduced.numpy(),
                    norms=self.loss.norms(reduced).numpy(),
                    lengths=block.present.sum(axis=1),
                )
            )
        return ScaledRuns(*map(np.concatenate, zip(*parts, strict=True)))

    def held_out(self, dataset: DataSet) -> ScaledRuns:
        return self._load(dataset.blocks("test"))

    def _append(self, examples: Trajectories) -> int:
        raise NotImplementedError("hparams.rounds is refused for signals")

    def draw(self, step: int, part: slice) -> tuple[Tensor, ...]:
        """Draw a batch of runs, join some of their steps at random, and choose the times that are decoded."""
        runs, rng, rows = self.train, np.random.default_rng([self.seed, 0, step]), self._rows(step)
        drive, steps, lengths = runs.drive[rows], runs.steps[rows], runs.lengths[rows]
        sources = np.tile(np.arange(drive.shape[1]), (len(rows), 1))  # These are the stored times of the batch's times.
        for row in np.flatnonzero(rng.random(len(rows)) < MERGED_FRACTION):
            kept = _kept_times(drive[row, : lengths[row]], rng)
            joined = np.add.reduceat(steps[row], kept[:-1])
            lengths[row], sources[row, : len(kept)], drive[row, : len(kept)] = len(kept), kept, drive[row, kept]
            steps[row] = 0
            steps[row, : len(joined)] = joined
        # A run is cut into equal stretches, and one time is drawn from each.
        count = self.n_times or drive.shape[1]
        fractions = (np.arange(count) + rng.random((len(rows), count))) / count
        columns = np.minimum(fractions * lengths[:, None], lengths[:, None] - 1).astype(int)
        return batch_of(runs, rows[part], drive[part], steps[part], columns[part], sources[part])


def _kept_times(drive: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose the times that stay when steps are joined: those at which a signal changes, and some others."""
    is_kept = rng.random(len(drive)) < MAX_MERGED ** -rng.random()
    is_kept[1:] |= (drive[1:] != drive[:-1]).any(axis=1)
    is_kept[[0, -1]] = True
    return np.flatnonzero(is_kept)


def batch_of(
    runs: ScaledRuns, rows: np.ndarray, drive: np.ndarray, steps: np.ndarray, columns: np.ndarray, sources: np.ndarray
) -> SignalBatch:
    """Gather the truth at the decoded `columns`. `sources` gives the stored time of each of the batch's times."""
    points = rows[:, None] * runs.drive.shape[1] + np.take_along_axis(sources, columns, axis=1)
    states = runs.states.reshape(-1, runs.states.shape[2]).take(points, axis=0)
    places = np.arange(len(rows))[:, None] * drive.shape[1] + columns
    truth = runs.ramp.take(points), states, runs.norms.take(points)
    return SignalBatch(*map(torch.from_numpy, (drive, steps, runs.invariants[rows], places.ravel(), *truth)))


def whole_runs(runs: ScaledRuns, rows: np.ndarray) -> SignalBatch:
    """Return a batch that decodes these runs at every time."""
    columns = np.minimum(np.arange(runs.drive.shape[1]), runs.lengths[rows, None] - 1)
    return batch_of(runs, rows, runs.drive[rows], runs.steps[rows], columns, columns)

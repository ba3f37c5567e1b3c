"""Compare candidate models on runs that they have not seen, and choose one. docs/models.md describes the rules."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from data_gen.sets.dataset import Trajectories
from lilan.nets.decoded_model import DecodedModel
from lilan.scaling.error_measure import FLOOR
from lilan.surrogate.torch_backend import TorchSurrogate

TIE = 1.05  # Candidates can count as equally accurate only if their errors are within this factor.
ROUNDING = 1e-10  # Smaller errors count as this one, so that an output that all candidates get right decides nothing.
WIDE_RANGE = 100  # A positive state that spans more than this factor is also judged by its relative error.


@dataclass(frozen=True)
class Comparison:
    """The errors (candidate, run, output) of the candidates, and each one's multiply-adds for a trajectory."""

    errors: np.ndarray
    work: Sequence[int]

    def scores(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return each candidate's root mean square error on these runs, in the geometric mean over the outputs."""
        by_output = np.nan_to_num(np.sqrt(np.mean(self.errors[:, rows] ** 2, axis=1)), nan=np.inf, posinf=np.inf)
        return np.exp(np.log(by_output.clip(ROUNDING)).mean(axis=1))

    def best(self, rows: np.ndarray | slice = slice(None)) -> int:
        """Return the fastest of the candidates that tie with the most accurate one on these runs.

        A tie is within TIE, and also within one standard error. The second condition matters for noisy runs, whose
        noise adds to every candidate's error, and so hides a large difference between them in a small one.
        """
        scores = self.scores(rows)
        leader = int(scores.argmin())
        tied = [
            place
            for place in np.flatnonzero(scores <= TIE * scores[leader]).tolist()
            if scores[place] <= scores[leader] * (1 + self._standard_error(place, leader, rows))
        ]
        return min(tied or [leader], key=self.work.__getitem__)

    def _standard_error(self, one: int, other: int, rows: np.ndarray | slice) -> float:
        """Return the relative standard error of the ratio of two candidates' scores, by the delta method."""
        squares = np.nan_to_num(self.errors[[one, other]][:, rows]).clip(0, 1e100) ** 2
        influences = (squares / squares.mean(axis=1, keepdims=True).clip(ROUNDING**2)).mean(axis=2) / 2
        return float(np.std(influences[0] - influences[1]) / np.sqrt(squares.shape[1]))


class ErrorMeasure:
    """The error of each run in each output, in a measure that depends only on the training data.

    It is the root mean square error over the output's standard deviation. A field counts as one output. For a positive
    state that spans decades, it is the geometric mean of that and the relative error, so that small amounts count too.
    That does not apply if the runs are noisy, since a relative error favours predictions below the mean.
    """

    def __init__(self, sample: Trajectories, outputs: Sequence[slice], is_noisy: bool = False) -> None:
        values = sample.states[sample.present]
        self.sizes = np.abs(values).max(axis=0).clip(1e-280)
        variances = (values / self.sizes).var(axis=0)
        is_wide = (values.min(axis=0) >= 0) & (WIDE_RANGE * np.quantile(values, 0.1, axis=0) < self.sizes)
        is_wide &= not is_noisy
        self.outputs = [own for own in outputs if variances[own].max() > 1e-26] or list(outputs)
        self.units = self.sizes.copy()
        for own in self.outputs:
            largest = self.sizes[own].max()
            self.units[own] = largest * np.sqrt(np.mean(variances[own] * (self.sizes[own] / largest) ** 2)).clip(1e-13)
        self.is_wide = [own.stop - own.start == 1 and bool(is_wide[own.start]) for own in self.outputs]

    def __call__(self, model: DecodedModel, blocks: Iterable[Trajectories]) -> np.ndarray:
        """Return the errors (run, output) of a model that has not seen these runs."""
        return np.vstack([self._errors(TorchSurrogate(model), block) for block in blocks])

    @torch.no_grad()
    def _errors(self, predictor: TorchSurrogate, block: Trajectories) -> np.ndarray:
        predicted = np.empty(block.states.shape)
        predictor.predict_into(predicted, block.inputs, block.filled_times, None, None, blanks=False)
        misses, counts = np.where(block.present[..., None], np.abs(predicted - block.states), 0), block.present.sum(1)
        columns = []
        for own, is_wide in zip(self.outputs, self.is_wide, strict=True):
            errors = np.sqrt(
                ((misses[..., own] / self.units[own]).clip(0, 1e30) ** 2).mean(axis=2).sum(axis=1) / counts
            )
            if is_wide:
                relative = misses[..., own] / (np.nan_to_num(block.states[..., own]) + FLOOR * self.sizes[own])
                errors = np.sqrt(errors * np.abs(relative).sum(axis=(1, 2)) / counts)
            columns.append(errors)
        return np.stack(columns, axis=1)

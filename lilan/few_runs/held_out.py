"""What a surrogate would predict for its own runs, had it not seen them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lilan.few_runs.lesson import Lesson
from lilan.few_runs.runs import Runs
from lilan.nets.decoded_model import DecodedModel
from lilan.nets.model import Model

# As measured on a battery, a signalling network and nuclear burning: the error falls as this power of the number of
# runs, and the mean of the folds' networks lacks this share of the error of one.
LEARNING_POWER, ENSEMBLE_GAIN = 0.85, 0.25


class HeldOut(DecodedModel):
    """It takes only the inputs of the runs themselves.

    Without a teacher, a run is predicted by its fold's network. With one, it is predicted by the teacher without its
    fold, plus the surrogate's distance from the whole teacher. That distance is taken between the run and its
    neighbour: at the run itself the teacher is exact, so whatever no network can fit there would count twice.
    Without a `lesson`, these are the predictions of the Gaussian process.

    With `as_of_all_runs`, the teacher's errors are made as small as it is expected to have them on new runs.
    """

    def __init__(
        self, inner: Model, runs: Runs, lesson: Lesson | None, bases: dict[str, Tensor], as_of_all_runs: bool = False
    ) -> None:
        super().__init__(inner, runs.reduction.layout, bases)
        self.runs, self.lesson = runs, lesson
        self.rows = {row.tobytes(): number for number, row in enumerate(runs.runs.inputs)}
        self.beside = runs.domain.towards_neighbours(runs.runs.inputs, runs.groups)
        self.error_share = 1.0
        if as_of_all_runs and runs.folds is not None:
            self.error_share = (1 - 1 / len(np.unique(runs.folds))) ** LEARNING_POWER
            if lesson and lesson.teacher:
                self.error_share *= 1 - ENSEMBLE_GAIN * float(lesson.teacher.mean_shares.mean())

    def inner_states(self, inputs: Tensor, inner_times: Tensor) -> Tensor:
        inner, lesson, rows = self.inner, self.lesson, self._rows(inputs)
        if lesson and lesson.networks and not lesson.teacher:
            return self._by_fold(rows, lambda network, own: network(inputs[own], inner_times[own]))
        scaled = inner.scale(inputs, inner_times)
        if lesson and (teacher := lesson.teacher):
            beside = torch.from_numpy(self.beside[rows])
            distance = inner.outputs(inner.scale(beside, inner_times)) - teacher.outputs(beside, inner_times)
            outputs = teacher.held_out_outputs(rows, inputs, inner_times)
            if self.error_share < 1:
                outputs = teacher.outputs(inputs, inner_times).lerp(outputs, self.error_share)
            return inner.physical((outputs + distance).to(inner.dtype), scaled)
        process = self.runs.process
        assert process
        outputs = process.targets[rows].lerp(self.runs.held_out_process[rows], self.error_share)
        return inner.physical(process.at(outputs, inner_times), scaled)

    def front_shares(self, inputs: Tensor) -> Tensor:
        return self._by_fold(self._rows(inputs), lambda network, own: DecodedModel(network).front_shares(inputs[own]))

    def log_shares(self, inputs: Tensor) -> Tensor:
        assert self.runs.reduction.endings
        return torch.from_numpy(self.runs.reduction.endings.held_out[self._rows(inputs)])

    def _rows(self, inputs: Tensor) -> np.ndarray:
        return np.array([self.rows[row.tobytes()] for row in inputs.numpy()])

    def _by_fold(self, rows: np.ndarray, predict: Callable[[Model, np.ndarray], Tensor]) -> Tensor:
        assert self.lesson and self.runs.folds is not None
        folds = self.runs.folds[rows]
        members = {fold: np.flatnonzero(folds == fold) for fold in np.unique(folds)}
        answers = torch.cat([predict(self.lesson.networks[fold], own) for fold, own in members.items()])
        return answers[np.concatenate(list(members.values())).argsort()]

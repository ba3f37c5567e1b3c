"""What a surrogate would predict for its own runs, had it not seen them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lilan.few_runs.lesson import Lesson
from lilan.few_runs.runs import Runs
from lilan.nets.model import Model
from lilan.nets.whole import Whole


class HeldOut(Whole):
    """It takes only the inputs of the runs themselves.

    Without a teacher, a run is predicted by its fold's network. With one, the surrogate's own prediction is moved by as
    much as leaving the fold out moves the teacher's, so that the surrogate's distance from its teacher counts too.
    Without a `lesson`, these are the predictions of the Gaussian process.
    """

    def __init__(self, core: Model, runs: Runs, lesson: Lesson | None, bases: dict[str, Tensor]) -> None:
        super().__init__(core, runs.reduction.layout, bases)
        self.runs, self.lesson = runs, lesson
        self.rows = {row.tobytes(): number for number, row in enumerate(runs.runs.inputs)}

    def core_states(self, inputs: Tensor, core_times: Tensor) -> Tensor:
        core, lesson, rows = self.core, self.lesson, self._rows(inputs)
        if lesson and lesson.networks and not lesson.teacher:
            return self._by_fold(rows, lambda network, own: network(inputs[own], core_times[own]))
        scaled = core.scale(inputs, core_times)
        if lesson and (teacher := lesson.teacher):
            move = teacher.held_out_outputs(rows, inputs, core_times) - teacher.outputs(inputs, core_times)
            return core.physical(core.outputs(scaled) + move.to(core.dtype), scaled)
        assert self.runs.process
        return core.physical(self.runs.process.at(self.runs.held_out_process[rows], core_times), scaled)

    def front_shares(self, inputs: Tensor) -> Tensor:
        return self._by_fold(self._rows(inputs), lambda network, own: Whole(network).front_shares(inputs[own]))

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

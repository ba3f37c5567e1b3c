"""What happens at each validation: the progress bar, history.csv and the dashboards."""

import logging
import sys

import numpy as np
import torch
from tqdm import tqdm

from lilan.evaluation.metrics import Case, relative_errors
from lilan.evaluation.plots import case_figure, png
from lilan.jobs.dashboards import Dashboard
from lilan.jobs.folder import RunFolder
from lilan.saved.file import Metadata
from lilan.tables import write_csv
from lilan.training.checkpoint import Progress
from lilan.training.trainer import Training

log = logging.getLogger("lilan")
PICTURES = 4  # in a run
LINES = 10  # in a run, where there is no terminal for a bar


class Monitor:
    def __init__(self, training: Training, metadata: Metadata, folder: RunFolder, boards: list[Dashboard]) -> None:
        self.training, self.metadata, self.folder, self.boards = training, metadata, folder, boards
        self.step = training.progress.global_step
        self.bar = tqdm(desc="Training", total=training.total_steps, initial=self.step, disable=not sys.stderr.isatty())

    def __call__(self, progress: Progress) -> None:
        row, total = progress.history[-1], self.training.total_steps
        step, previous, self.step = progress.global_step, self.step, progress.global_step
        write_csv(self.folder.history, progress.history)
        pictures = {}
        if self.boards and step < total and step * PICTURES // total > previous * PICTURES // total:
            pictures["Validation case"] = png(case_figure(self._case(), f"Step {step}", self.metadata))
        for board in self.boards:
            board.log(step, {key: value for key, value in row.items() if key != "step"}, pictures)

        status = f"validation error {row['val/relative_error']:.2e}"
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(step - previous)
        if self.bar.disable and step * LINES // total > previous * LINES // total:
            log.info("step %d of %d: %s", step, total, status)

    @torch.no_grad()
    def _case(self) -> Case:
        model, data = self.training.model, self.training.data.val
        inputs, times, unit = data.inputs[0], data.times[0], model.states.unit
        predicted = (
            model(*(torch.tensor(values[None], device=unit.device) for values in (inputs, times)))[0].cpu().numpy()
        )
        truth = data.states[0] * unit.cpu().numpy()
        return Case(inputs, times, truth, predicted, float(np.nanmean(relative_errors(predicted, truth))))

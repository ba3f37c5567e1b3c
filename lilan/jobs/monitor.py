"""Report each validation to the progress bar, history.csv and the dashboards."""

import logging
from functools import cached_property

from tqdm import tqdm

from data_gen.base.progress import can_redraw, progress_bar
from lilan.dashboards.base import Dashboard
from lilan.figures import png
from lilan.jobs.folder import RunFolder
from lilan.jobs.tasks.base import Task
from lilan.tables import write_csv
from lilan.training.checkpoint import Progress

log = logging.getLogger("lilan")
PICTURES = 4  # The dashboards get this many pictures of a run, since each takes a moment to draw.
LINES = 10  # Where no progress bar can be redrawn, a run logs this many lines instead.


class Monitor:
    """The callback that a training calls after each validation."""

    def __init__(self, task: Task, folder: RunFolder, boards: list[Dashboard], earlier_steps: int = 0) -> None:
        self.task, self.folder, self.boards, self.training = task, folder, boards, task.training
        self.earlier_steps = earlier_steps  # The dashboards' steps count on from those of earlier attempts.
        self.step = self.training.progress.global_step

    @cached_property
    def bar(self) -> tqdm:
        """The progress bar, which is drawn when it is first read, and so not before training starts."""
        return progress_bar("Training" if can_redraw() else None, self.training.total_steps, self.step, unit=" steps")

    def __call__(self, progress: Progress) -> None:
        row, total = progress.history[-1], self.training.total_steps
        previous, step = self.step, progress.global_step
        self.step = step
        write_csv(self.folder.history, progress.history)
        pictures = {}
        if self.boards and step < total and step * PICTURES // total > previous * PICTURES // total:
            pictures["Validation case"] = png(self.task.picture(step))
        for board in self.boards:
            board.log(self.earlier_steps + step, {key: value for key, value in row.items() if key != "step"}, pictures)

        status = f"validation error {row['val/relative_error']:.2e}"
        self.bar.set_postfix_str(status, refresh=False)
        self.bar.update(step - previous)
        if self.bar.disable and step * LINES // total > previous * LINES // total:
            log.info("step %d of %d: %s", step, total, status)

"""TensorBoard's curves, pictures and comparison of hyperparameters."""

import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lilan.dashboards.base import Dashboard

COMPARED = ("seed", "problem.name", "task.name", "variant.name", "baseline.name", "hparams.", "symmetry.")
# TensorBoard opens on the groups that come first in the alphabet, with capitals first, and on linear axes.
FIRST_CURVES = {"train/loss": "training loss", "val/loss": "validation loss", "val/relative_error": "validation error"}


class TensorBoard(Dashboard):
    """A dashboard that writes TensorBoard's event files into the run's folder."""

    def __init__(self, flat_config: Mapping[str, Any], folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter
        from torch.utils.tensorboard.summary import hparams

        self.writer = SummaryWriter(str(folder / "tensorboard"))
        values = {
            key: "null" if value is None else value for key, value in flat_config.items() if key.startswith(COMPARED)
        }
        # Written into this run's own file at the start, so that the comparison is live too.
        for summary in hparams(values, {"val/relative_error": 0, "test/relative_error": 0})[:2]:
            self.writer._get_file_writer().add_summary(summary)

    def log(self, step: int, values: Mapping[str, float], pictures: Mapping[str, bytes]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)
            if name in FIRST_CURVES and value > 0:
                self.writer.add_scalar(f"Loss curves (log10)/{FIRST_CURVES[name]}", math.log10(value), step)
        for name, png in pictures.items():
            pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))
            self.writer.add_image(f"Plots/{name}", pixels, step, dataformats="HWC")
        self.writer.flush()

    def close(self, failed: bool) -> None:
        self.writer.close()

"""Steps through PyTorch."""

import numpy as np
import torch

from lilan.native.kernel import NOT_FINITE
from lilan.nets.model import torch_threads
from lilan.nets.step import StepModel
from lilan.saved.file import StepMetadata, Weights
from lilan.scaling.step import MASS_SLACK
from lilan.surrogate.step_checks import check_values
from lilan.surrogate.torch_backend import with_weights

CELLS = 2048  # stepped at once


class TorchStepper:
    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        self.metadata, self.law = metadata, metadata.scaling.law
        self.model = with_weights(StepModel, metadata, weights)
        self.low, self.high = (torch.tensor(metadata.scaling.column(name)) for name in ("low", "high"))

    def step_into(
        self, out: np.ndarray, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, threads: int | None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """As `StepKernel.step_into`."""
        check_values(self.metadata, states, inputs, dt)
        flagged, spans = [], np.broadcast_to(dt, len(states))
        with torch.no_grad(), torch_threads(threads):
            for first in range(0, len(states), CELLS):
                rows = slice(first, first + CELLS)
                cells = torch.from_numpy(np.hstack([states[rows], inputs[rows]], dtype=float))
                flags = self._advance(cells, torch.from_numpy(spans[rows].astype(float))).numpy()
                broken = (flags & NOT_FINITE != 0)[:, None]
                out[rows] = np.where(broken, states[rows], cells[:, : self.law.n_states].numpy())
                if flags.any():
                    flagged.append((first + np.flatnonzero(flags), flags[flags != 0]))
        return flagged

    def _advance(self, cells: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
        """In place. Returns each cell's flags."""
        counts = (dt / self.law.dt[1] * (1 - 1e-12)).ceil()
        outside = torch.zeros(len(cells), dtype=torch.bool)
        for done in range(int(counts.max())):
            rows = (counts > done).nonzero()[:, 0]
            before = cells[rows]
            after, allowed = self.model(before, dt[rows] / counts[rows])
            outside[rows] |= ((before < self.low) | (before > self.high)).any(dim=1) | (allowed < 0.9)
            if self.law.gas:
                outside[rows] |= (after[:, 2:].sum(dim=1) - 1).abs() > MASS_SLACK
            cells[rows, : self.law.n_states] = after
        return (outside + NOT_FINITE * ~cells.isfinite().all(dim=1)).to(torch.uint8)

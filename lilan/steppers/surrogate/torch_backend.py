"""Steps through PyTorch."""

import numpy as np
import torch

from lilan.native.library import NOT_FINITE
from lilan.nets.model import torch_threads
from lilan.saved.file import Weights
from lilan.steppers.native.kernel import OVER_TOLERANCE, Flagged, StepCall
from lilan.steppers.nets.clues import step_clues
from lilan.steppers.nets.model import StepModel
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import MASS_SLACK
from lilan.surrogate.torch_backend import load_error_network, with_weights

CELLS = 2048  # stepped at once


class TorchStepper:
    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        self.metadata, self.scaling, self.law = metadata, metadata.scaling, metadata.scaling.law
        self.model = with_weights(StepModel, metadata, weights)
        self.error_estimate = load_error_network(metadata, weights, self.scaling.n_features + self.scaling.n_clues)
        self.low, self.high = (torch.tensor(self.scaling.column(name)) for name in ("low", "high"))

    def run(self, call: StepCall) -> Flagged:
        """Steps the cells, and returns those that are flagged, as the kernel does."""
        flagged, spans = [], np.broadcast_to(call.dt, len(call.states))
        with torch.no_grad(), torch_threads(call.threads):
            for first in range(0, len(call.states), CELLS):
                rows = slice(first, first + CELLS)
                cells = torch.from_numpy(np.hstack([call.states[rows], call.inputs[rows]], dtype=float))
                outside, bounds = self._advance(cells, torch.from_numpy(spans[rows].astype(float)))
                broken = ~cells.isfinite().all(dim=1).numpy() & (spans[rows] > 0)
                bounds[outside | broken] = np.inf
                over = ~(bounds <= call.tolerance)
                flags = (outside + NOT_FINITE * broken + OVER_TOLERANCE * over).astype(np.uint8)
                if call.bounds is not None:
                    call.bounds[rows] = bounds
                if call.out is not None:
                    after = cells[:, : self.law.n_states].numpy()
                    call.out[rows] = np.where((broken | over)[:, None], call.states[rows], after)
                if flags.any():
                    flagged.append((first + np.flatnonzero(flags), flags[flags != 0]))
        return flagged

    def _advance(self, cells: torch.Tensor, dt: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        """In place. Returns which cells were out of range, and their bounds."""
        rules, counts = self.model.rules, (dt / self.law.dt[1] * (1 - 1e-12)).ceil()
        outside, bounds = torch.zeros(len(cells), dtype=torch.bool), torch.zeros_like(dt)
        for done in range(int(counts.max())):
            rows = (counts > done).nonzero()[:, 0]
            span, before = dt[rows] / counts[rows], rules.clipped(cells[rows])
            trained = span.clamp_min(self.law.dt[0])
            proposal = self.model.propose(before, trained)
            after, allowed = rules.finish(before, proposal.change, span / trained)
            beyond = ((cells[rows] < self.low) | (cells[rows] > self.high)).any(dim=1)
            outside[rows] |= (
                beyond | (allowed < 0.9) | torch.from_numpy(self.scaling.out_of_distribution(before.numpy()))
            )
            if self.law.gas:
                outside[rows] |= (after[:, 2:].sum(dim=1) - 1).abs() > MASS_SLACK
            error_estimate = (
                self.error_estimate(step_clues(rules, before, proposal))[:, 0] if self.error_estimate else torch.inf
            )
            bounds[rows] += span / trained * error_estimate
            cells[rows, : self.law.n_states] = after
        return outside.numpy(), bounds.numpy()

"""The PyTorch counterpart of the compiled kernel of a surrogate with signals."""

from typing import cast

import numpy as np
import torch

from lilan.native.signals.layout import INPUT_OUT_OF_RANGE, SIGNAL_OUT_OF_RANGE, UNFAMILIAR_HISTORY, Jacobians, row_of
from lilan.nets.driven_model import DrivenModel, Points
from lilan.nets.error_network import signal_error_features
from lilan.nets.model import torch_threads
from lilan.saved.file import Metadata, Weights
from lilan.scaling.signals import LASTING, MAX_AGE, MAX_STEP
from lilan.surrogate.ranges import find_out_of_range
from lilan.surrogate.signals.module import Steps, autograd_jacobians, invariant_scales
from lilan.surrogate.signals.patterns import pattern_flags
from lilan.surrogate.torch_backend import build_decoded_model, load_error_network

MAX_STEPS = 512  # A history is evaluated in pieces of so many steps, so that memory does not grow with its length.


class TorchCells:
    """The PyTorch back end of a surrogate with signals. Its rows of cells and its flags are those of the kernel."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        size, self.metadata, self.row = metadata.architecture, metadata, row_of(metadata)
        self.decoded = build_decoded_model(metadata, weights)
        self.model, self.steps = cast(DrivenModel, self.decoded.inner), cast(Steps, self.decoded)
        self.error_estimate = load_error_network(metadata, weights, size.n_drives + size.latent)

    @torch.no_grad()
    def start(self, inputs: np.ndarray) -> tuple[np.ndarray, int]:
        """Return a row for each cell in its initial state, and a flag if any cell's inputs are out of range."""
        row, rows = self.row, self.steps.start(torch.tensor(inputs)).numpy()
        is_outside = find_out_of_range(self.metadata, inputs, np.zeros(1))[0]
        rows[is_outside, row.doubt] = LASTING
        return rows, INPUT_OUT_OF_RANGE if is_outside.any() else 0

    def jacobians(self, rows: np.ndarray, dt: np.ndarray, signals: np.ndarray, threads: int | None) -> Jacobians:
        with torch_threads(threads):
            return autograd_jacobians(self.steps, rows, dt, signals)

    def follow(
        self,
        rows: np.ndarray,
        dt: np.ndarray,
        signals: np.ndarray,
        states: np.ndarray | None,
        estimates: np.ndarray | None,
        threads: int | None,
    ) -> np.ndarray:
        """Advance the rows in place by the steps `dt`, fill the arrays that are given, and return each cell's flags."""
        count, n_steps = len(rows), dt.shape[1]
        dt, signals = np.broadcast_to(dt, (count, n_steps)), np.broadcast_to(signals, (count, *signals.shape[1:]))
        held, seen = signals[:, :n_steps], signals[:, -n_steps:]  # With one more row, the decoder sees the next.
        flags, max_steps = np.zeros(count, np.uint8), min(n_steps, MAX_STEPS, self.decoded.points_at_once)
        max_rows = self.decoded.points_at_once // max_steps
        with torch.no_grad(), torch_threads(threads):
            for cells in (slice(first, first + max_rows) for first in range(0, count, max_rows)):
                for some in ((cells, slice(first, first + max_steps)) for first in range(0, n_steps, max_steps)):
                    results = (None if array is None else array[some] for array in (states, estimates))
                    flags[cells] |= self._follow(rows[cells], dt[some], held[some], seen[some], *results)
        return flags

    def _follow(
        self,
        rows: np.ndarray,
        dt: np.ndarray,
        signals: np.ndarray,
        seen: np.ndarray,
        states: np.ndarray | None,
        estimates: np.ndarray | None,
    ) -> np.ndarray:
        model, row, driven = self.model, self.row, self.model.spec
        drive = model.drive(torch.tensor(rows[:, row.features], dtype=model.dtype), torch.tensor(signals))
        steps = torch.tensor(dt / driven.duration).clamp_max(MAX_STEP)
        points = Points(drive, model.network(torch.tensor(rows[:, row.latent]), drive, steps))
        passed = np.minimum(dt / driven.duration, LASTING).cumsum(axis=1)
        ages = np.minimum(rows[:, row.age, None] + passed, MAX_AGE)
        flags = self._flags(signals, points.latents.numpy(), ages)
        flags |= pattern_flags(driven, rows[:, row.patterns], dt, drive[:, :, -signals.shape[2] :].numpy())
        doubts = self._doubts(rows[:, row.doubt, None], passed, flags > 0)
        rows[:, row.latent], rows[:, row.age], rows[:, row.doubt] = points.latents[:, -1], ages[:, -1], doubts[:, -1]

        if not np.array_equal(seen, signals):
            points = points._replace(drive=model.drive(drive[:, 0, : -seen.shape[2]], torch.tensor(seen)))
            is_outside = self._flags(seen, points.latents.numpy(), ages) & SIGNAL_OUT_OF_RANGE
            flags, doubts = flags | is_outside, doubts + is_outside
        invariants = torch.tensor(rows[:, row.invariants]) / invariant_scales(model)
        predicted = model.decoded(points, invariants, torch.tensor(ages * driven.duration))
        if states is not None:
            states[...] = self.decoded.expanded_after(predicted, torch.tensor(ages)).numpy()
        if estimates is not None and self.error_estimate and self.metadata.error_estimate:
            features = signal_error_features(model, self.metadata.error_estimate, points, steps, predicted)
            estimates[...] = np.where(doubts > 0, np.inf, self.error_estimate(features).view(dt.shape).numpy())
        return np.bitwise_or.reduce(flags, axis=1)

    def _flags(self, signals: np.ndarray, latents: np.ndarray, ages: np.ndarray) -> np.ndarray:
        driven = self.model.spec
        low, high = np.transpose([(scale.low, scale.high) for scale in self.metadata.scaling.signals])
        is_out_of_distribution = ages > driven.horizon
        if driven.visited:
            is_out_of_distribution |= ((latents < driven.visited.low) | (latents > driven.visited.high)).any(axis=2)
        is_outside = ((signals < low) | (signals > high)).any(axis=2)
        return (SIGNAL_OUT_OF_RANGE * is_outside + UNFAMILIAR_HISTORY * is_out_of_distribution).astype(np.uint8)

    def _doubts(self, before: np.ndarray, passed: np.ndarray, is_flagged: np.ndarray) -> np.ndarray:
        """Return how long each cell stays untrusted after each step. A flag renews it, and LASTING never ends."""
        fresh = self.model.spec.doubt
        is_lasting = (before >= LASTING) | ((fresh >= LASTING) & np.logical_or.accumulate(is_flagged, axis=1))
        ends = np.maximum.accumulate(np.where(is_flagged, passed + fresh, before), axis=1)
        return np.where(is_lasting, LASTING, np.maximum(ends - passed, 0))

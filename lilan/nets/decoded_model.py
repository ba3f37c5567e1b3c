"""The decoded model, which inverts the transforms: it rebuilds fields from the inner states, and ends runs early."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.coordinate_network import CoordinateNetwork, as_perceptron
from lilan.nets.model import Model
from lilan.scaling.layout import END_SLACK, MIN_LOG_DURATION, Layout
from lilan.scaling.spec import MAX_EXPONENT

POINTS = 8192  # This many points are evaluated at once, which bounds the memory and keeps a small network in the cache.
MAX_VALUES = 4_000_000  # Fewer points are taken if their states would have more values than this, which is 32 MB.


class DecodedModel(nn.Module):
    """A map from physical inputs and times to the user's states. Without a layout, those are the inner model's own."""

    def __init__(
        self, inner: Model, layout: Layout | None = None, bases: Mapping[str, np.ndarray] | None = None
    ) -> None:
        super().__init__()
        self.inner, self.layout = inner, layout
        n_states = layout.n_states if layout else len(inner.scaling.states)
        self.points_at_once = max(1, min(POINTS, MAX_VALUES // n_states))
        self.parts = list(layout.parts()) if layout and layout.decodes_fields else []
        end_time_network = layout.end_time_network if layout else None
        self.end_time_network = as_perceptron(end_time_network).to(inner.dtype) if end_time_network else None
        for index, part in enumerate(self.parts):
            if layout and bases and part.pca:
                basis = torch.tensor(bases[layout.basis_name(part.name)])
                self.register_buffer(f"basis_{index}", basis, persistent=False)
            elif layout and bases and part.mesh:
                self.add_module(f"mesh_{index}", CoordinateNetwork(part.mesh, bases[layout.basis_name(part.name)]))

    def forward(
        self, inputs: Float[Tensor, "batch input"], times: Float[Tensor, "*rows time"], signals: Any = None
    ) -> Float[Tensor, "batch time state"]:
        """Return the states in float64, which are NaN after a run's end."""
        if signals is not None or self.inner.scaling.signals:
            return self.expanded(self.inner(inputs, times, signals), times)
        self.inner.check(inputs, times)
        inner_times, is_over = self.stretched(inputs, times)
        states = self.expanded(self.inner_states(inputs, inner_times), inner_times, inputs)
        return states if self.end_time_network is None else torch.where(is_over[:, :, None], torch.nan, states)

    def inner_states(self, inputs: Tensor, inner_times: Tensor) -> Tensor:
        return self.inner(inputs, inner_times)

    def front_fractions(self, inputs: Tensor) -> Tensor:
        return self.inner.front_fraction(self.features(inputs))[:, 0]

    def log_durations(self, inputs: Tensor) -> Tensor:
        """Return the logarithm of each run's duration as a fraction of the span of times."""
        assert self.end_time_network is not None
        return self.end_time_network(self.features(inputs)[None])[0, :, 0].double()

    def stretched(self, inputs: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return the times (batch, time) that the inner model sees, and which of them lie after their run's end."""
        times = times.double().expand(inputs.shape[0], -1)
        if self.end_time_network is None:
            return times, torch.zeros_like(times, dtype=torch.bool)
        start, end = self.inner.scaling.time.start, self.inner.scaling.time.end
        log_durations = self.log_durations(inputs)[:, None]
        elapsed = (times - start) * (-log_durations.clamp(MIN_LOG_DURATION, 0)).exp()
        has_end = log_durations < 0
        inner_times = torch.where(has_end, (start + elapsed).clamp_max(end), times)
        return inner_times, has_end & (elapsed > (1 + END_SLACK) * (end - start))

    def expanded(self, inner_states: Tensor, inner_times: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Return the user's states, with each field rebuilt from its PCA coefficients or its amplitude.

        Under signals a run starts at the first of its `inner_times`, and the `inputs` are not needed.
        """
        times = torch.atleast_2d(inner_times.double())
        elapsed = times - (times[:, :1] if self.inner.scaling.signals else self.inner.scaling.time.start)
        return self.expanded_after(inner_states, elapsed, inputs)

    def expanded_after(self, inner_states: Tensor, elapsed: Tensor, inputs: Tensor | None = None) -> Tensor:
        """Return what `expanded` does, from the times (batch, time) that have elapsed since the start of each run."""
        if not self.parts:
            return inner_states
        outputs = []
        for index, part in enumerate(self.parts):
            values = inner_states[:, :, part.inner]
            if own := part.pca:
                basis = self.get_buffer(f"basis_{index}")
                values = (values / own.unit).to(basis.dtype) @ basis
                if own.log:
                    values = values.clamp(-MAX_EXPONENT, MAX_EXPONENT).exp()
                elif own.nonnegative:
                    values = values.clamp_min(0)
                values = own.offset + own.size * values.double()
                values = values.clamp_min(0) if own.offset > 0 else values
                if own.from_zero:
                    values = torch.where(elapsed[:, :, None] > 0, values, 0)
            elif part.mesh:
                assert inputs is not None
                values = self.mesh_values(index, inputs, elapsed, values[:, :, 0])
            outputs.append(values)
        return torch.cat(outputs, dim=2)

    def mesh_values(self, index: int, inputs: Tensor, elapsed: Tensor, amplitudes: Tensor) -> Tensor:
        """Return the field that is output number `index`, by its coordinate network."""
        return self.get_submodule(f"mesh_{index}")(self.features(inputs), elapsed, amplitudes)

    def features(self, inputs: Tensor) -> Tensor:
        return self.inner.features(inputs.double())[0][:, 0]

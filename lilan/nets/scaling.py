"""The scaling of scaling/spec.py as PyTorch modules. Physical values are float64, whatever the network's type."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.scaling.spec import MAX_EXPONENT, MAX_FEATURE, TINY, InputScale, Scaling, TimeScale, hot_options

SMALLEST = 1e-35  # A reduced state is raised to this before a logarithm or a division. It is still a normal float32.


class Constants(nn.Module):
    """A module whose tensors come from the scaling, so they follow the device but are not saved as weights."""

    def keep(self, dtype: torch.dtype, **values: Any) -> None:
        for name, value in values.items():
            self.register_buffer(name, torch.tensor(np.array(value), dtype=dtype), persistent=False)

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(name)


class InputScaler(Constants):
    """A map from physical inputs to features, which end with the one-hot features of any choices."""

    def __init__(self, scales: list[InputScale]) -> None:
        super().__init__()
        self.keep(torch.bool, log=[scale.log for scale in scales])
        self.keep(torch.float64, centre=[scale.centre for scale in scales], gain=[scale.gain for scale in scales])
        hot_inputs, hot_places = np.reshape(hot_options(scales), (-1, 2)).T
        self.keep(torch.int64, hot_inputs=hot_inputs)
        self.keep(torch.float64, hot_places=hot_places)

    def forward(self, inputs: Float[Tensor, "batch input"]) -> Float[Tensor, "batch feature"]:
        values = inputs[:, : len(self.log)]
        values = torch.where(self.log, values.clamp_min(TINY).log(), values)
        features = ((values - self.centre) * self.gain).clamp(-MAX_FEATURE, MAX_FEATURE)
        if len(self.hot_inputs) == 0:
            return features
        return torch.cat([features, (inputs[:, self.hot_inputs] == self.hot_places).to(features.dtype)], dim=1)


class TimeScaler(Constants):
    """A map from physical times to scaled times."""

    def __init__(self, scale: TimeScale) -> None:
        super().__init__()
        self.kind = scale.kind
        self.keep(torch.float64, start=[scale.start], delta=[scale.delta], centre=[scale.centre], gain=[scale.gain])

    def forward(self, times: Float[Tensor, "batch time"]) -> tuple[Tensor, Tensor]:
        """Return the scaled times, and the ramp that rises from 0 at the start towards 1."""
        since = times - self.start
        elapsed = since + self.delta
        if self.kind != "linear":
            elapsed = elapsed.clamp_min(TINY)
            elapsed = elapsed.log() if self.kind == "log" else elapsed.sqrt()
        since = since.clamp_min(0)
        return ((elapsed - self.centre) * self.gain).clamp(-MAX_FEATURE, MAX_FEATURE), since / (since + self.delta)


class StateScaler(Constants):
    """A map from a network's outputs to reduced states, which are states over their units and so fit float32."""

    def __init__(self, scaling: Scaling, dtype: torch.dtype) -> None:
        super().__init__()
        states, invariants = scaling.states, scaling.invariants
        self.kinds = sorted({scale.kind for scale in states})
        self.has_ramp = any(scale.order for scale in states)
        self.has_floor = any(scale.nonnegative or scale.from_zero for scale in states)
        self.keep(torch.bool, **{f"is_{kind}": [scale.kind == kind for scale in states] for kind in self.kinds})
        self.keep(torch.bool, nonnegative=[s.nonnegative for s in states], from_zero=[s.from_zero for s in states])
        self.keep(dtype, **{key: [getattr(scale, key) for scale in states] for key in ("mean", "spread", "order")})
        unit = np.array([scale.unit for scale in states])
        weights = np.reshape([one.weights for one in invariants], (-1, len(unit))) * unit
        size = np.abs(weights).max(axis=1, keepdims=True)
        law = np.reshape([[*one.slopes, one.constant] for one in invariants], (-1, scaling.n_inputs + 1)) / size
        self.keep(torch.float64, unit=unit, weights=weights / size, slopes=law[:, :-1], constants=law[:, -1])
        self.keep(torch.bool, adjusted=[np.isin(range(len(unit)), one.adjusted) for one in invariants])
        self.is_softmax, self.has_power = scaling.is_softmax, any(scale.power > 1 for scale in states)
        self.keep(torch.float64, power=[scale.power for scale in states], offset=[scale.offset for scale in states])
        self.has_offset = any(scale.offset for scale in states)

    def physical(self, reduced: Tensor) -> Tensor:
        """Convert reduced states to physical ones, in float64."""
        return self.raised(reduced) * self.unit

    def raised(self, reduced: Tensor) -> Tensor:
        """Return the states over their units, by undoing any root, and adding any offset in float64."""
        raised = reduced**self.power if self.has_power else reduced
        if not self.has_offset:
            return raised
        raised = raised + self.offset / self.unit
        return torch.where(self.offset > 0, raised.clamp_min(0), raised)  # Such a state was never negative.

    def reduce(self, states: Tensor) -> Tensor:
        """Convert physical states to reduced ones. This is the inverse of `physical`."""
        states = (states - self.offset if self.has_offset else states) / self.unit
        if self.has_power:
            return torch.where(self.power > 1, states.abs() ** (1 / self.power), states)
        return states

    def forward(self, outputs: Float[Tensor, "batch time state"], ramp: Float[Tensor, "batch time"]) -> Tensor:
        """Return the reduced states. A patch of a field has fewer outputs than there are states."""
        count = outputs.shape[2]
        values = torch.addcmul(self.mean[:count], outputs, self.spread[:count])
        states = self._by_kind(values, {"log": lambda v: _bounded(v).exp(), "asinh": lambda v: _sinh(_bounded(v))})
        if self.has_ramp:
            states = states * ramp[:, :, None] ** self.order
        if self.has_floor and not self.training:  # In training, these limits would hide the gradient.
            states = torch.where(self.nonnegative, states.clamp_min(0), states)
            states = states * ((ramp[:, :, None] > 0) | ~self.from_zero)
        return states

    def invariants(self, inputs: Float[Tensor, "batch input"]) -> Float[Tensor, "batch invariant"]:
        return inputs @ self.slopes.T + self.constants if len(self.constants) else inputs[:, :0]

    def conserve(
        self, states: Float[Tensor, "batch time state"], invariants: Float[Tensor, "batch invariant"]
    ) -> Tensor:
        """Rescale `raised` states to each invariant in turn. If all are positive and adjusted, this is a softmax."""
        for index in range(len(self.weights)):
            weights = self.weights[index].to(states.dtype)
            wanted = invariants[:, index : index + 1].to(states.dtype)
            if self.is_softmax:
                states = states * (wanted / (states @ weights).clamp_min(SMALLEST))[:, :, None]
            else:
                size = states.abs() * self.adjusted[index]
                fixed = states - size
                states = fixed + size * ((wanted - fixed @ weights) / (size @ weights).clamp_min(SMALLEST))[:, :, None]
        return states

    def flatten(self, states: Tensor) -> Tensor:
        """Invert each state's exp or sinh, which gives the values on which the loss measures the error."""
        return self._by_kind(states, {"log": lambda v: v.clamp_min(SMALLEST).log(), "asinh": torch.asinh})

    def _by_kind(self, values: Tensor, functions: Mapping[str, Callable[[Tensor], Tensor]]) -> Tensor:
        if len(self.kinds) == 1:
            return functions[self.kinds[0]](values) if self.kinds[0] in functions else values
        for kind in self.kinds:
            if kind in functions:
                # The other kinds' values stay out of the function, where an overflow would make their gradient NaN.
                own = getattr(self, f"is_{kind}")
                values = torch.where(own, functions[kind](torch.where(own, values, 1)), values)
        return values


def _bounded(exponent: Tensor) -> Tensor:
    return exponent.clamp(-MAX_EXPONENT, MAX_EXPONENT)


def _sinh(values: Tensor) -> Tensor:
    return (values.exp() - (-values).exp()) / 2  # The gradient of 1 / exp(x) would overflow below x = -44.

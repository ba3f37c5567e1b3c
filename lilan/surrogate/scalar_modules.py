"""The torch modules of a steady surrogate, and of one with per-run numbers."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from data_gen.base.errors import InputError
from lilan.saved.file import Metadata, Weights
from lilan.surrogate.torch_backend import users_module


class _Presented(nn.Module):
    """A module around `over_time`, which gives every output at every time."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__()
        self.over_time, self.first_time = users_module(metadata, weights), metadata.times[0]

    def at_first_time(self, inputs: Tensor) -> Tensor:
        times = torch.full((1,), self.first_time, dtype=torch.float64, device=inputs.device)
        return self.over_time(inputs, times)[:, 0]


class SteadyModule(_Presented):
    """A map from physical inputs to the outputs of a steady surrogate."""

    def forward(self, inputs: Float[Tensor, "batch input"], times: None = None) -> Float[Tensor, "batch output"]:
        if times is not None:
            raise InputError("times were given, but this surrogate is steady. Call module(inputs).")
        return self.at_first_time(inputs)


class ModuleWithScalars(_Presented):
    """A map from physical inputs and times to the time series. Its method `scalars` gives the per-run numbers."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__(metadata, weights)
        self.names = metadata.scalars

    def forward(
        self, inputs: Float[Tensor, "batch input"], times: Float[Tensor, "*rows time"]
    ) -> Float[Tensor, "batch time state"]:
        return self.over_time(inputs, times)[:, :, : -len(self.names)]

    def scalars(self, inputs: Float[Tensor, "batch input"]) -> dict[str, Float[Tensor, " batch"]]:
        return dict(zip(self.names, self.at_first_time(inputs)[:, -len(self.names) :].unbind(dim=1), strict=True))


class ModuleOfBoth(ModuleWithScalars):
    """A module that returns the time series and the per-run numbers (batch, scalar), since ONNX holds only one call."""

    def forward(self, inputs: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        first = torch.full((1,), self.first_time, dtype=times.dtype)
        states = self.over_time(inputs, torch.cat([first, times]))
        return states[:, 1:, : -len(self.names)], states[:, 0, -len(self.names) :]


def presented_module(metadata: Metadata, weights: Weights) -> nn.Module:
    return (SteadyModule if metadata.is_steady else ModuleWithScalars)(metadata, weights).eval()

"""A model that is fitted in closed form: ridge regression on random Fourier features.

python train.py --config-dir examples/own_configs problem=robertson baseline=random_features
"""

from typing import Any

import torch
from torch import Tensor, nn


class Network(nn.Module):
    """A linear combination of `size.width` random cosines of the inputs, times `size.latent` Gaussians in time."""

    def __init__(self, size: Any) -> None:
        super().__init__()
        self.frequencies = nn.Parameter(torch.randn(size.n_features, size.width))
        self.phases = nn.Parameter(2 * torch.pi * torch.rand(size.width))
        self.centres = nn.Parameter(torch.linspace(0, 1, size.latent))
        self.coefficients = nn.Parameter(torch.zeros(size.width, size.latent, size.n_outputs))

    def fit(self, features: Tensor, times: Tensor, outputs: Tensor) -> None:
        """Set the weights from features (run, n_features), times (time,) and outputs (run, time, n_outputs)."""
        self.centres.copy_(torch.linspace(float(times[0]), float(times[-1]), len(self.centres)))
        over_runs, over_times = ridge(self.of_inputs(features)), ridge(self.of_times(times))
        self.coefficients.copy_(torch.einsum("wr,rto,kt->wko", over_runs, outputs, over_times))

    def forward(self, features: Tensor, times: Tensor) -> Tensor:
        """Map features (batch, n_features) and times (batch, time) to outputs (batch, time, n_outputs)."""
        return torch.einsum("bw,wko,btk->bto", self.of_inputs(features), self.coefficients, self.of_times(times))

    def of_inputs(self, features: Tensor) -> Tensor:
        return torch.cos(features @ self.frequencies + self.phases)

    def of_times(self, times: Tensor) -> Tensor:
        return torch.exp(-(((times[..., None] - self.centres) / (3 * self.centres.diff()[0])) ** 2))


def ridge(basis: Tensor, penalty: float = 1e-10) -> Tensor:
    """Return the matrix that maps values to their ridge regression coefficients in this basis."""
    return torch.linalg.solve(basis.T @ basis + penalty * torch.eye(basis.shape[1]), basis.T)

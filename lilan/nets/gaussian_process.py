"""The posterior mean of a Gaussian process of trajectories, which training/gp/ fits.

The trajectories are sums of principal components on a grid of times, with a cubic spline between those. The components
come in bands, one for each output or one for all. A band has its own kernel:

    correlation(|(x - x') / lengths|) + trend (1 + x . x').
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import Architecture, Correlation
from lilan.nets.perceptron import Features, Outputs, Times


def correlation(kind: Correlation, squares: Tensor) -> Tensor:
    """Evaluate a correlation function at the squared distances `squares`."""
    if kind == "squared_exponential":
        return (-0.5 * squares).exp()
    if kind == "matern_52":
        distance = (5 * squares).clamp_min(1e-36).sqrt()
        return (1 + distance + distance**2 / 3) * (-distance).exp()
    distance = (3 * squares).clamp_min(1e-36).sqrt()
    return (1 + distance) * (-distance).exp()


def squared_distances(a: Float[Tensor, "a feature"], b: Float[Tensor, "b feature"]) -> Float[Tensor, "a b"]:
    return ((a**2).sum(dim=1)[:, None] + (b**2).sum(dim=1) - 2 * a @ b.T).clamp_min(0)


def covariance(kind: Correlation, gains: Tensor, trend: Tensor | float, a: Tensor, b: Tensor) -> Tensor:
    """Return the kernel matrix between the rows of `a` and `b`. `gains` are the inverse length scales."""
    return correlation(kind, squared_distances(a * gains, b * gains)) + trend * (1 + a @ b.T)


class Network(nn.Module):
    """A fitted Gaussian process with the interface of a network. None of its parameters is trained by gradients."""

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        assert size.gp
        self.bands, self.kinds = size.gp.bands, size.gp.correlations
        runs, grid, count = size.gp.runs, size.gp.times, sum(self.bands)

        def fitted(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)

        self.runs = fitted(runs, size.n_features)
        self.gains, self.trends = fitted(len(self.bands), size.n_features), fitted(len(self.bands))
        self.loads = fitted(runs, count)  # This is the inverse covariance matrix times the runs' PCA scores.
        self.basis = fitted(1 + count, grid, size.n_outputs)  # This holds the mean, then the principal components.
        self.grid = fitted(grid)
        # This maps the grid's values to each piece's cubic, highest power first.
        self.spline = fitted(4, grid - 1, grid)

    def forward(self, features: Features, times: Times) -> Outputs:
        scores = nn.functional.pad(self._scores(features), (1, 0), value=1.0)
        may_branch = not torch.compiler.is_compiling() and not times.requires_grad  # An export has one path for all.
        if may_branch and times.shape[1] < len(times) and (times == times[:1]).all():  # The times are few and shared.
            return torch.tensordot(scores, self.spline_weights(times[0]) @ self.basis, dims=1)
        return self.spline_weights(times) @ torch.tensordot(scores, self.basis, dims=1)

    def _scores(self, features: Tensor) -> Float[Tensor, "batch component"]:
        bands = zip(self.kinds, self.gains, self.trends, self.loads.split(self.bands, dim=1), strict=True)
        scores = [covariance(kind, gains, trend, features, self.runs) @ loads for kind, gains, trend, loads in bands]
        return torch.cat(scores, dim=1)

    def spline_weights(self, times: Tensor) -> Float[Tensor, "*shape grid"]:
        """Return the weight of each grid value in the spline at each time. Beyond the grid, the spline is constant."""
        times = times.clamp(self.grid[0], self.grid[-1])
        piece = (times[..., None] >= self.grid[1:-1]).sum(dim=-1)  # ONNX has no searchsorted.
        offset = (times - self.grid[piece])[..., None]
        weights = self.spline[0][piece]
        for coefficients in self.spline[1:]:
            weights = torch.addcmul(coefficients[piece], weights, offset)
        return weights

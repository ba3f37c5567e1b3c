"""A sparse polynomial chaos expansion of the principal components of trajectories, which training/polynomial/ fits.

    outputs(x, t) = basis_0(t) + sum_k score_k(x) basis_k(t),    score_k(x) = sum_m loads[m, k] term_m(x)

Each term is a product of a few Chebyshev polynomials of single features. Each basis function is a B-spline in time.
native/basis_model.py gives the same model to the C kernel.
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lilan.nets.architecture import MAX_POLYNOMIAL_REACH, Architecture
from lilan.nets.perceptron import Features, Outputs, Times


def chebyshev_table(arguments: Float[Tensor, "batch feature"], degree: int) -> Float[Tensor, "batch entry"]:
    """Return a column of ones, and then T_d of each argument j in column 1 + (d - 1) * n_features + j."""
    columns = [torch.ones_like(arguments), arguments]
    for _ in range(degree - 1):
        columns.append(2 * arguments * columns[-1] - columns[-2])
    return torch.cat([columns[0][:, :1], *columns[1:]], dim=1)


def products(table: Float[Tensor, "batch entry"], factors: Tensor) -> Float[Tensor, "batch term"]:
    """Return the terms, each of which is the product of the table's columns that its row of `factors` lists."""
    terms = table[:, factors[:, 0]]
    for place in range(1, factors.shape[1]):
        terms = terms * table[:, factors[:, place]]
    return terms


def spline_weights(knots: Tensor, degree: int, times: Tensor) -> Float[Tensor, "*shape coefficient"]:
    """Return the value of each B-spline at each time, by de Boor's recursion. Beyond the knots they are constant."""
    count, times = len(knots) - degree - 1, times.clamp(knots[0], knots[-1])[..., None]
    first = (times >= knots[degree + 1 : count]).sum(dim=-1, keepdim=True)  # This is the first one that is not zero.
    near = knots[first + torch.arange(1, 2 * degree + 1, device=knots.device)]
    values = torch.ones_like(times)
    for order in range(1, degree + 1):
        left, right = near[..., degree - order : degree], near[..., degree : degree + order]
        rising = values * (times - left) / (right - left)
        values = nn.functional.pad(values - rising, (0, 1)) + nn.functional.pad(rising, (1, 0))
    places = first + torch.arange(degree + 1, device=knots.device)
    return torch.zeros_like(times).expand(*times.shape[:-1], count).scatter(-1, places, values)


class Network(nn.Module):
    """A fitted polynomial with the interface of a network. None of its parameters is trained by gradients."""

    factors: Tensor

    def __init__(self, size: Architecture) -> None:
        super().__init__()
        assert size.polynomial
        self.sizes = own = size.polynomial

        def fitted(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)

        self.centres, self.gains = fitted(size.n_features), fitted(size.n_features)  # They map features to [-1, 1].
        self.register_buffer("factors", torch.zeros(own.terms, own.interactions, dtype=torch.int64))
        self.loads = fitted(own.terms, own.components)
        self.basis = fitted(1 + own.components, own.times, size.n_outputs)  # These are B-spline coefficients.
        self.knots = fitted(own.times + own.spline_degree + 1)

    def forward(self, features: Features, times: Times) -> Outputs:
        arguments = ((features - self.centres) * self.gains).clamp(-MAX_POLYNOMIAL_REACH, MAX_POLYNOMIAL_REACH)
        scores = products(chebyshev_table(arguments, self.sizes.degree), self.factors) @ self.loads
        coefficients = self.basis[0] + torch.tensordot(scores, self.basis[1:], dims=1)
        return spline_weights(self.knots, self.sizes.spline_degree, times) @ coefficients

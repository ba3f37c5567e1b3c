"""Fit a polynomial to noisy values by ridge regression, with a penalty that grows with each term's degree.

Under noise, greedy selection either stops before the weak terms, or goes on to pick terms that fit the noise, which
its leave-one-out error cannot tell. Shrinking all terms keeps what they explain without following the noise.
"""

import itertools
import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from lilan.nets.polynomial import chebyshev_table, products
from lilan.training.polynomial.terms import LeastSquares, Term, factors_of, select_terms

# The fit has all terms up to the highest total degree within these limits. The penalty leaves nothing of higher ones.
MAX_TOTAL_DEGREE, MAX_DENSE_TERMS = 6, 250
DECAYS = (0.3, 0.45, 0.65)  # A term's prior standard deviation falls by such a factor with each degree.
# Selection is used only if it lowers the squared error on a quarter of the runs to this fraction, as it can where the
# noise is slight and the mean needs high degrees. A smaller gain on so few runs may be chance.
CLEARLY_BETTER = 0.8
STRENGTHS = torch.logspace(-8, 1, 28, dtype=torch.float64)  # The penalty, for each run, spans exact to constant fits.


@dataclass(frozen=True)
class Ridge:
    """A ridge fit, with the members of `LeastSquares` from which a model is cut. It has only one size."""

    terms: list[Term]
    coefficients: Float[Tensor, "term component"]
    errors: Float[
        Tensor, "2 component"
    ]  # These are the mean squared leave-one-out errors of a constant and of the fit.

    @property
    def sizes(self) -> list[int]:
        return [len(self.terms)]

    def best_sizes(self, most: int) -> Tensor:
        return torch.full(self.coefficients.shape[1:], len(self.terms))

    def loads(self, sizes: Tensor) -> Float[Tensor, "term component"]:
        return self.coefficients[:, : len(sizes)]


def fit_noisy(arguments: Float[Tensor, "run feature"], values: Float[Tensor, "run component"]) -> LeastSquares | Ridge:
    """Return the ridge fit, unless selected terms predict the last quarter of the runs clearly better."""
    count = len(values) - len(values) // 4

    def held_out_error(fit: LeastSquares | Ridge) -> float:
        loads = fit.loads(fit.best_sizes(len(fit.terms)))
        return float((_columns(arguments[count:], fit.terms[: len(loads)]) @ loads - values[count:]).square().sum())

    sparse, ridge = (held_out_error(fit(arguments[:count], values[:count])) for fit in (select_terms, _ridge_fit))
    return select_terms(arguments, values) if sparse < CLEARLY_BETTER * ridge else _ridge_fit(arguments, values)


def _ridge_fit(arguments: Tensor, values: Tensor) -> Ridge:
    terms = sorted(_dense_terms(arguments), key=sum)
    columns, degrees = _columns(arguments, terms)[:, 1:], values.new_tensor([sum(term) for term in terms[1:]])
    fits = [_ridge(columns, values, decay**degrees) for decay in DECAYS]
    coefficients, errors = min(fits, key=lambda fit: float(fit[1].sum()))
    of_constant = values.var(dim=0, correction=0) * (len(values) / max(len(values) - 1, 1)) ** 2
    return Ridge(terms, coefficients, torch.stack([of_constant, errors]))


def _columns(arguments: Tensor, terms: list[Term]) -> Tensor:
    return products(chebyshev_table(arguments, max(1, *map(max, terms))), factors_of(terms))


def _dense_terms(arguments: Tensor) -> list[Term]:
    """Return all terms up to a total degree. A feature with few distinct values has no higher degree than they show."""
    count, limits = arguments.shape[1], [len(column.unique()) - 1 for column in arguments.T]
    fitting = [one for one in range(MAX_TOTAL_DEGREE + 1) if math.comb(count + one, one) <= MAX_DENSE_TERMS]
    factors = itertools.combinations_with_replacement(
        range(count + 1), max(1, *fitting)
    )  # The last stands for no feature.
    terms = (tuple(chosen.count(feature) for feature in range(count)) for chosen in factors)
    return [term for term in terms if all(degree <= limit for degree, limit in zip(term, limits, strict=True))]


def _ridge(columns: Tensor, values: Tensor, priors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coefficients, with a free constant's first, and the errors at each component's best strength."""
    count, means, offsets = len(columns), columns.mean(dim=0), values.mean(dim=0)
    left, singular, right = torch.linalg.svd((columns - means) * priors, full_matrices=False)
    projections, kept = left.T @ (values - offsets), singular**2 / (singular**2 + count * STRENGTHS[:, None])
    errors = []
    for factors in kept:
        residuals, leverages = values - offsets - (left * factors) @ projections, left.square() @ factors + 1 / count
        errors.append((residuals / (1 - leverages[:, None]).clamp_min(1e-12)).square().mean(dim=0))
    least, best = torch.stack(errors).min(dim=0)
    gains = singular[:, None] / (singular[:, None] ** 2 + count * STRENGTHS[best])
    coefficients = priors[:, None] * (right.T @ (gains * projections))
    return torch.cat([(offsets - means @ coefficients)[None], coefficients]), least

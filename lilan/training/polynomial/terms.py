"""Choose the terms of a sparse polynomial by greedy forward selection, and fit them by least squares.

Each round tries the neighbours of the chosen terms, which are one degree higher in one feature, and adds those that
reduce the residual most. The leave-one-out error, which least squares gives in closed form, decides when to stop.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lilan.nets.polynomial import chebyshev_table, products

MAX_DEGREE = 40  # No feature gets a higher degree, which even a few thousand runs could not pin down near its ends.
MAX_TERMS, RUNS_PER_TERM = 1500, 2  # The fit's time grows as the square of the terms, and each term needs some runs.
GROWTH = 0.2  # A round adds this fraction of the chosen terms. Smaller rounds choose a little better, but take longer.
PATIENCE = 1.5  # The search ends once it has this many times the terms of its best fit, and a few more.
MIN_GAIN = 0.97  # A fit replaces the best one only below this fraction of its error, so that noise adds no terms.
MAX_CANDIDATES = 4000  # Only this many of the most promising terms are tried again in the next round.
DIRECTIONS = 24  # Candidates are judged on this many principal directions of the residual, which hold most of it.
MIN_NOVELTY = 1e-3  # A term is passed over if the chosen ones leave less than this fraction of its norm.
Term = tuple[int, ...]  # A term is given by its degree in each feature.


def factors_of(terms: list[Term]) -> Tensor:
    """Return, for each term, the columns of `chebyshev_table` whose product it is. Column 0 pads the rows."""
    degrees = np.array(terms)
    n_features = degrees.shape[1]
    columns = np.where(degrees > 0, 1 + (degrees - 1) * n_features + np.arange(n_features), 0)
    return torch.from_numpy(-np.sort(-columns, axis=1)[:, : max(1, (degrees > 0).sum(axis=1).max())])


@dataclass(frozen=True)
class LeastSquares:
    """Nested least-squares fits of `values` to the first so many `terms`, whose columns are orthonormal @ triangle."""

    terms: list[Term]
    values: Float[Tensor, "run component"]
    orthonormal: Float[Tensor, "run term"]
    triangle: Float[Tensor, "term term"]
    sizes: list[int]  # Each round of the search ended with this many terms.
    errors: Float[Tensor, "round component"]  # These are the rounds' corrected mean squared leave-one-out errors.

    def best_sizes(self, most: int) -> Tensor:
        """Return the number of terms, up to `most`, that suits each component. Noisy components get fewer."""
        sizes = torch.tensor(self.sizes)
        errors = torch.where(sizes[:, None] <= most, self.errors, torch.inf)
        return sizes[(MIN_GAIN**2 * errors <= errors.amin(dim=0)).int().argmax(dim=0)]

    def loads(self, sizes: Tensor) -> Float[Tensor, "term component"]:
        """Return the coefficients of the first len(sizes) components, each of which uses its own number of terms."""
        count = int(sizes.max())
        projections = (self.orthonormal[:, :count].T @ self.values[:, : len(sizes)]) * (
            torch.arange(count)[:, None] < sizes
        )
        return torch.linalg.solve_triangular(self.triangle[:count, :count], projections, upper=True)


def select_terms(arguments: Float[Tensor, "run feature"], values: Float[Tensor, "run component"]) -> LeastSquares:
    """Grow a polynomial of `arguments`, which lie in [-1, 1], until more terms stop improving its fit to `values`."""
    (count, n_features), table = arguments.shape, chebyshev_table(arguments, MAX_DEGREE)
    # A feature with few distinct values, such as a choice, has no higher degree that the runs could tell apart.
    limits = [min(MAX_DEGREE, len(column.unique()) - 1) for column in arguments.T]
    most, terms = min(MAX_TERMS, max(1, count // RUNS_PER_TERM)), [(0,) * n_features]
    columns, residual = table.new_full((count, most), count**-0.5), values - values.mean(dim=0)
    seen, candidates, added = set(terms), list[Term](), terms[:]
    sizes, errors, best = [1], [_leave_one_out_error(columns[:, :1], residual)], 0

    while len(terms) < min(most, PATIENCE * sizes[best] + 8):
        candidates += _new_neighbours(added, limits, seen)
        if not candidates:
            break
        chosen, candidate_columns = columns[:, : len(terms)], products(table, factors_of(candidates))
        room = min(most - len(terms), max(1, round(GROWTH * len(terms))))
        picks, ranking = _best_candidates(candidate_columns, chosen, residual, room)
        added = [candidates[pick] for pick in picks]
        candidates = [candidates[place] for place in ranking[:MAX_CANDIDATES]]
        if not picks:
            continue
        new = torch.linalg.qr(_without(chosen, _without(chosen, candidate_columns[:, picks])))[0]
        columns[:, len(terms) : len(terms) + len(picks)] = new
        terms, residual = terms + added, _without(new, residual)
        sizes.append(len(terms))
        errors.append(_leave_one_out_error(columns[:, : len(terms)], residual))
        if errors[-1].sum() < MIN_GAIN**2 * errors[best].sum():
            best = len(errors) - 1

    terms, orthonormal = terms[: sizes[best]], columns[:, : sizes[best]]
    triangle = (orthonormal.T @ products(table, factors_of(terms))).triu()
    return LeastSquares(terms, values, orthonormal, triangle, sizes[: best + 1], torch.stack(errors[: best + 1]))


def _new_neighbours(terms: list[Term], limits: list[int], seen: set[Term]) -> list[Term]:
    """Return the unseen terms that are one or two degrees higher in one feature, and mark them as seen.

    The step of two degrees passes over the odd terms that an even function lacks, and the reverse.
    """
    found = []
    for term in terms:
        for feature, limit in enumerate(limits):
            for degree in range(term[feature] + 1, min(term[feature] + 2, limit) + 1):
                if (neighbour := (*term[:feature], degree, *term[feature + 1 :])) not in seen:
                    seen.add(neighbour)
                    found.append(neighbour)
    return found


def _best_candidates(candidates: Tensor, chosen: Tensor, residual: Tensor, room: int) -> tuple[list[int], list[int]]:
    """Pick up to `room` columns by orthogonal least squares. Return their places, and the useful others' by promise."""
    if residual.shape[1] > DIRECTIONS:
        residual = residual @ torch.linalg.eigh(residual.T @ residual)[1][:, -DIRECTIONS:]
    norms = candidates.square().sum(dim=0).clamp_min(1e-300)
    # The residual is orthogonal to the chosen terms, so this cheap lower limit of each gain needs no projection.
    ranking = ((residual.T @ candidates).square().sum(dim=0) / norms).argsort(descending=True)
    shortlist, others = ranking[: 3 * room + 40], ranking[3 * room + 40 :]
    novel = _without(chosen, candidates[:, shortlist])
    gram, overlaps, least = novel.T @ novel, novel.T @ residual, MIN_NOVELTY**2 * norms[shortlist]
    picks: list[int] = []
    while len(picks) < room and (is_new := gram.diagonal() > least).any():
        pick = int(torch.where(is_new, overlaps.square().sum(dim=1) / gram.diagonal(), -1).argmax())
        picks.append(int(shortlist[pick]))
        ratios = gram[:, pick, None] / gram[pick, pick]
        gram, overlaps = gram - ratios * gram[pick], overlaps - ratios * overlaps[pick]
    return picks, [*shortlist[gram.diagonal() > least].tolist(), *others.tolist()]


def _without(orthonormal: Tensor, columns: Tensor) -> Tensor:
    return columns - orthonormal @ (orthonormal.T @ columns)


def _leave_one_out_error(orthonormal: Tensor, residual: Tensor) -> Tensor:
    """Return each component's mean squared leave-one-out error, raised for the optimism of having chosen the terms."""
    count, terms = orthonormal.shape
    leverages = orthonormal.square().sum(dim=1, keepdim=True)
    return (residual / (1 - leverages).clamp_min(1e-12)).square().mean(dim=0) * (count + terms) / max(count - terms, 1)

"""What can be proved of an equation by multiplying out its slopes: its totals, and the states that stay positive."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from data_gen.codegen.graph import Graph, Value

MAX_TERMS = 256  # of a product that is multiplied out
Polynomial = dict[tuple[int, ...], float]  # each term's factors, as sorted nodes, and its coefficient


def multiplied_out(graph: Graph, values: Sequence[Value]) -> list[Polynomial]:
    """Sums of products of the leaves, and of the nodes that are no sum or product."""
    found: dict[int, Polynomial] = {}
    for number in graph.needed(values):
        node = graph.nodes[number]
        parts = [found[argument] for argument in node.arguments]
        terms: Polynomial = defaultdict(float)
        if node.operation == "constant":
            terms[()] = node.data
        elif node.operation in ("add", "subtract", "negate"):
            signs = {"add": (1, 1), "subtract": (1, -1), "negate": (-1,)}[node.operation]
            for sign, part in zip(signs, parts, strict=True):
                for factors, coefficient in part.items():
                    terms[factors] += sign * coefficient
        elif node.operation == "multiply" and len(parts[0]) * len(parts[1]) <= MAX_TERMS:
            for left, a in parts[0].items():
                for right, b in parts[1].items():
                    terms[tuple(sorted(left + right))] += a * b
        else:
            terms[(number,)] = 1.0
        found[number] = {factors: coefficient for factors, coefficient in terms.items() if coefficient}
    return [found[value.number] for value in values]


def totals_of(slopes: list[Polynomial]) -> np.ndarray:
    """Weights (total, state) under which every term cancels."""
    from data_gen.solvers.invariants import linear_invariants  # SciPy is slow to import

    terms = list(dict.fromkeys(factors for slope in slopes for factors in slope))
    coefficients = np.array([[slope.get(factors, 0.0) for slope in slopes] for factors in terms])
    if not terms or not np.isfinite(coefficients).all():
        return np.empty((0, len(slopes)))
    weights = linear_invariants(np.resize(coefficients, (max(coefficients.shape), len(slopes))))
    cancels = np.abs(weights @ coefficients.T) <= 1e-14 * (np.abs(weights) @ np.abs(coefficients.T))
    return weights[cancels.all(axis=1)]


def staying_nonnegative(
    slopes: list[Polynomial], states: Sequence[Value], moving: set[int]
) -> tuple[list[int], set[int]]:
    """The states that cannot fall below zero, and the nodes that must not be negative at the start for that to hold.

    A state cannot if each term of its slope either vanishes with it, or is a product of factors that are not negative.
    `moving` are the nodes that change with the states or the time.
    """
    sources = {
        state.number: {factors: size for factors, size in slope.items() if state.number not in factors}
        for state, slope in zip(states, slopes, strict=True)
    }
    kept = {number for number, terms in sources.items() if all(size > 0 for size in terms.values())}
    factors_of = {number: {factor for term in sources[number] for factor in term} for number in kept}
    while doubtful := {number for number in kept if not factors_of[number] & moving <= kept}:
        kept -= doubtful
    positions = [position for position, state in enumerate(states) if state.number in kept]
    return positions, kept.union(*(factors_of[number] for number in kept))

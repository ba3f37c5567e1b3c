"""Expansion of an equation's right-hand side into monomials, from which its linear invariants are proved."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from data_gen.codegen.graph import Graph, Value
from data_gen.solvers.invariants import linear_invariants

MAX_TERMS = 256  # A product with more terms is left unexpanded, since nested products grow exponentially.
Polynomial = dict[tuple[int, ...], float]  # It maps each monomial's factors, as sorted nodes, to its coefficient.


def multiplied_out(graph: Graph, values: Sequence[Value]) -> list[Polynomial]:
    """Expand each value into a polynomial in the leaves and in the nodes that are neither sums nor products."""
    found: dict[int, Polynomial] = {}
    for number in graph.needed(values):
        node = graph.nodes[number]
        parts = [found[argument] for argument in node.arguments]
        if node.operation == "constant":
            found[number] = _sum({}, {(): node.data}, 1)
        elif node.operation in ("add", "subtract"):
            found[number] = _sum(parts[0], parts[1], 1 if node.operation == "add" else -1)
        elif node.operation == "negate":
            found[number] = _sum({}, parts[0], -1)
        elif node.operation == "divide" and list(parts[1]) == [()]:
            found[number] = _sum({}, parts[0], 1 / parts[1][()])
        elif node.operation == "multiply" and len(parts[0]) * len(parts[1]) <= MAX_TERMS:
            found[number] = _product(*parts)
        else:
            found[number] = {(number,): 1.0}
    return [found[value.number] for value in values]


def _sum(first: Polynomial, second: Polynomial, weight: float) -> Polynomial:
    """Return the polynomial `first + weight * second`, without the terms that cancel."""
    terms = dict(first)
    for factors, coefficient in second.items():
        terms[factors] = terms.get(factors, 0.0) + weight * coefficient
        if not terms[factors]:
            del terms[factors]
    return terms


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    terms: Polynomial = defaultdict(float)
    for left, a in first.items():
        for right, b in second.items():
            terms[tuple(sorted(left + right))] += a * b
    return {factors: coefficient for factors, coefficient in terms.items() if coefficient}


def invariants_of(slopes: list[Polynomial]) -> np.ndarray:
    """Return the weights (invariant, state) of the sums of slopes in which every monomial cancels."""
    terms = list(dict.fromkeys(factors for slope in slopes for factors in slope))
    coefficients = np.array([[slope.get(factors, 0.0) for slope in slopes] for factors in terms])
    if not terms or not np.isfinite(coefficients).all():
        return np.empty((0, len(slopes)))
    weights = linear_invariants(np.resize(coefficients, (max(coefficients.shape), len(slopes))))
    cancels = np.abs(weights @ coefficients.T) <= 1e-14 * (np.abs(weights) @ np.abs(coefficients.T))
    return weights[cancels.all(axis=1)]

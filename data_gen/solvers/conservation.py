"""Projection of the solver's results, in float64, onto the linear invariants and the nonnegative states."""

from functools import reduce

import numpy as np

from data_gen.codegen.graph import Graph, Value, if_less, larger
from data_gen.solvers.equation import Equation

# The relative Tikhonov damping of the normal equations, which are singular where one species alone holds two elements.
# It lies just above float64's rounding, so that it hardly changes a regular solution.
DAMPING = 1e-14
NEGLIGIBLE = 1e-9  # An invariant below this fraction of the largest is negligible, and not worth a solve in float64.


def conserved(equation: Equation, reached: list[Value]) -> tuple[list[Value], list[Value]]:
    """Project the differential variables onto the invariants, and return them with each invariant's remaining error.

    With A the invariants' weights and W = diag(|reached|), the smallest correction in the norm of W^-1 is -W A' m,
    where the Lagrange multipliers m solve (A W A') m = A (reached - start).
    """
    graph, invariants = equation.graph, equation.invariants
    start = equation.start[: equation.n_differential]
    amounts = _clipped(equation, reached)
    sizes = [abs(amount) for amount in amounts]
    changes = [amount - first for amount, first in zip(amounts, start, strict=True)]
    matrix = [[graph.dot(row * column, sizes) for column in invariants] for row in invariants]
    multipliers = _solve(graph, matrix, [graph.dot(row, changes) for row in invariants])
    moved = [
        amount - size * graph.dot(weights, multipliers)
        for amount, size, weights in zip(amounts, sizes, np.transpose(invariants), strict=True)
    ]
    result = _clipped(equation, moved)
    added = [after - before for after, before in zip(result, moved, strict=True)]
    return result, [graph.dot(row, added) for row in invariants]


def drift(equation: Equation, changes: list[Value], remainders: list[Value]) -> Value:
    """Return the summed relative drift of the invariants in a float32 solve, or infinity if the projection failed."""
    graph = equation.graph
    start = [abs(first) for first in equation.start[: equation.n_differential]]
    sizes = [graph.dot(np.abs(row), start) for row in equation.invariants]
    least = NEGLIGIBLE * reduce(larger, sizes, graph.value(1e-290))
    drifts = [
        abs(graph.dot(row, changes)) * (1 / (size + least))
        for row, size in zip(equation.invariants, sizes, strict=True)
    ]
    unrestored = graph.total(abs(remainder) for remainder in remainders)
    return if_less(1e-7 * least, unrestored, np.inf, graph.total(drifts))


def floor_of(equation: Equation) -> Value:
    """Return the lower limit of a cell's nonnegative variables: zero, or minus infinity where the sign proof fails."""
    return if_less(equation.sign_guard, 0, -np.inf, 0)


def _clipped(equation: Equation, amounts: list[Value]) -> list[Value]:
    floor = floor_of(equation)
    return [larger(floor, amount) if index in equation.nonnegative else amount for index, amount in enumerate(amounts)]


def _solve(graph: Graph, matrix: list[list[Value]], right: list[Value]) -> list[Value]:
    """Solve a symmetric positive semidefinite system by damped Gaussian elimination on its lower triangle."""
    size = len(right)
    damping = [DAMPING * matrix[k][k] + 1e-290 for k in range(size)]
    inverse = []
    for k in range(size):
        inverse.append(1 / (larger(matrix[k][k], 0) + damping[k]))
        for i in range(k + 1, size):
            factor = matrix[i][k] * inverse[k]
            right[i] = right[i] - factor * right[k]
            for j in range(k + 1, i + 1):
                matrix[i][j] = matrix[i][j] - factor * matrix[j][k]
    for k in reversed(range(size)):
        right[k] = (right[k] - graph.dot([row[k] for row in matrix[k + 1 :]], right[k + 1 :])) * inverse[k]
    return right

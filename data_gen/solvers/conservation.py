"""The last touch to a solver's result, in float64: no amount is negative, and each total is what it was."""

from functools import reduce

import numpy as np

from data_gen.codegen.graph import Graph, Value, if_less, larger
from data_gen.solvers.equation import Equation

DAMPING = 1e-14  # of the normal equations, which are singular where one species holds two elements alone
TRACE = 1e-9  # of the largest total: a smaller one is not worth a second solve


def conserved(equation: Equation, reached: list[Value]) -> tuple[list[Value], list[Value]]:
    """The differential variables with their totals restored, and by how much each total is then still off.

    With A the totals' weights and W the sizes of the amounts on a diagonal, the smallest change in proportion to those
    sizes is -W A' m, where the multipliers m solve (A W A') m = A (reached - start).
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
    """How far a float32 solve moved the totals, as a share of each; infinite if they cannot be restored."""
    graph = equation.graph
    start = [abs(first) for first in equation.start[: equation.n_differential]]
    sizes = [graph.dot(np.abs(row), start) for row in equation.invariants]
    least = TRACE * reduce(larger, sizes, graph.value(1e-290))
    shares = [
        abs(graph.dot(row, changes)) * (1 / (size + least))
        for row, size in zip(equation.invariants, sizes, strict=True)
    ]
    unrestored = graph.total(abs(remainder) for remainder in remainders)
    return if_less(1e-7 * least, unrestored, np.inf, graph.total(shares))


def floor_of(equation: Equation) -> Value:
    """Below which a cell's nonnegative variables cannot fall: zero, or minus infinity if that cell has no such law."""
    return if_less(equation.sign_guard, 0, -np.inf, 0)


def _clipped(equation: Equation, amounts: list[Value]) -> list[Value]:
    floor = floor_of(equation)
    return [larger(floor, amount) if index in equation.nonnegative else amount for index, amount in enumerate(amounts)]


def _solve(graph: Graph, matrix: list[list[Value]], right: list[Value]) -> list[Value]:
    """Gaussian elimination on the lower triangle of a symmetric matrix with no negative eigenvalue."""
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

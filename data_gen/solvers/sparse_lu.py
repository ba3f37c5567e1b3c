"""The LU factors of a sparse matrix, in an order that is fixed when the solver is generated. There is no pivoting."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

from data_gen.codegen.emit import c_array
from data_gen.codegen.graph import Graph, Value

LONGEST_RUN = 4  # pivots that sparse_lu.c eliminates together
DENSE_SHARE = 0.95  # of what is left to eliminate, from which it counts as full


class SparseLU:
    """Rows and columns are numbered in the order of elimination: row r is that of the variable `order[r]`.

    The factors are stored row by row, L's part first. The diagonal holds the reciprocal of each pivot.
    """

    def __init__(self, pattern: Sequence[Iterable[int]], n_first: int) -> None:
        """`pattern` has the columns of each row. The variables from `n_first` on are eliminated last."""
        self.order, filled = _markowitz([{index, *columns} for index, columns in enumerate(pattern)], n_first)
        rank = {variable: row for row, variable in enumerate(self.order)}
        self.rows = [sorted(rank[variable] for variable in filled[own]) for own in self.order]
        entries = [(row, column) for row, columns in enumerate(self.rows) for column in columns]
        self.position = {entry: position for position, entry in enumerate(entries)}

    def lower(self, row: int) -> list[int]:
        return [column for column in self.rows[row] if column < row]

    def upper(self, row: int) -> list[int]:
        return [column for column in self.rows[row] if column > row]

    @property
    def operations(self) -> int:
        """The multiply-adds of one factorisation."""
        lengths = [len(self.upper(row)) for row in range(len(self.rows))]
        return sum(lengths[column] for row, column in self.position if column < row)

    def arranged(self, graph: Graph, matrix: Sequence[Mapping[int, Value]]) -> list[Value]:
        """A matrix's entries as they are stored, with zeros where the factors fill in."""
        return [matrix[self.order[row]].get(self.order[column], graph.value(0)) for row, column in self.position]

    def factors(self, entries: list[Value]) -> list[Value]:
        """Doolittle's method, written out."""
        stored, at = list(entries), self.position
        for row in range(len(self.rows)):
            for pivot in self.lower(row):
                multiplier = stored[at[row, pivot]] * stored[at[pivot, pivot]]
                stored[at[row, pivot]] = multiplier
                for column in self.upper(pivot):
                    stored[at[row, column]] = stored[at[row, column]] - multiplier * stored[at[pivot, column]]
            stored[at[row, row]] = 1 / stored[at[row, row]]
        return stored

    def solution(self, graph: Graph, factors: list[Value], right: list[Value]) -> dict[int, Value]:
        """By variable, in the order in which substitution finds them."""
        x = [right[variable] for variable in self.order]

        def remainder(row: int, columns: list[int]) -> Value:
            """The last column's unknown is the one that is found latest, so the others do not wait for it."""
            terms = [-(factors[self.position[row, column]] * x[column]) for column in columns]
            return sum(terms[-1:], graph.total([x[row], *terms[:-1]]))

        for row in range(len(x)):
            x[row] = remainder(row, self.lower(row))
        for row in reversed(range(len(x))):
            x[row] = remainder(row, self.upper(row)[::-1]) * factors[self.position[row, row]]
        return {self.order[row]: x[row] for row in reversed(range(len(x)))}

    def runs(self, row: int) -> list[tuple[int, int]]:
        """The pivots that are eliminated from a row, as (first, how many) for each group that shares its columns."""
        runs: list[tuple[int, int]] = []
        for pivot in self.lower(row):
            if runs:
                first, length = runs[-1]
                shares_columns = first + length == pivot and self.upper(pivot - 1) == [pivot, *self.upper(pivot)]
                if shares_columns and length < LONGEST_RUN:
                    runs[-1] = (first, length + 1)
                    continue
            runs.append((pivot, 1))
        return runs

    def tables(self) -> list[str]:
        """What sparse_lu.c works from, as C."""
        size = len(self.rows)
        runs = [self.runs(row) for row in range(size)]
        uppers = [self.upper(row) for row in range(size)]
        padded = [[*columns, *range(size, size + -len(columns) % 4)] for columns in uppers]
        tables: dict[str, Sequence[int | str]] = {
            "int ROW_START": [*accumulate(map(len, self.rows), initial=0)],
            "unsigned short COLUMN": [column for _, column in self.position],
            "int RUN_START": [*accumulate(map(len, runs), initial=0)],
            "unsigned short RUN_PIVOT": [first for own in runs for first, _ in own],
            "unsigned char RUN_LENGTH": [length for own in runs for _, length in own],
            "int UPPER_START": [*accumulate(map(len, padded), initial=0)],
            "unsigned short UPPER_OFFSET": [f"{column} * sizeof(vec)" for columns in padded for column in columns],
        }
        return [c_array(declaration, values) for declaration, values in tables.items()]


def _markowitz(rows: list[set[int]], n_first: int) -> tuple[list[int], list[set[int]]]:
    """Each pivot in turn is the one with the least product of entries in its row and column.

    Adds the fill to `rows`.
    """
    size = len(rows)
    columns = [{row for row in range(size) if column in rows[row]} for column in range(size)]
    left = set(range(size))
    order: list[int] = []
    while left:
        if sum(len(rows[row] & left) for row in left) >= DENSE_SHARE * len(left) ** 2:
            for row in left:
                rows[row] |= left
            return order + sorted(left), rows
        candidates = [index for index in sorted(left) if index < n_first] or sorted(left)
        pivot = min(candidates, key=lambda index: (len(rows[index] & left) - 1) * (len(columns[index] & left) - 1))
        left.remove(pivot)
        order.append(pivot)
        below, beside = columns[pivot] & left, rows[pivot] & left
        for row in below:
            rows[row] |= beside
        for column in beside:
            columns[column] |= below
    return order, rows

"""The LU factors of a sparse matrix, in an order that is fixed when the solver is generated. There is no pivoting."""

from collections.abc import Iterable, Mapping, Sequence

from data_gen.codegen.graph import Graph, Value

WRITTEN_OUT = 1500  # multiply-adds, up to which a factorisation is straight-line code
DENSE_SHARE = 0.95  # of what is left to eliminate, from which it counts as full


class SparseLU:
    """Rows and columns are numbered in the order of elimination: row r is that of the variable `order[r]`.

    The factors are stored row by row, L's part first. The diagonal holds the reciprocal of each pivot. In a large
    matrix, a row that is at least half full is `unpacked`: it has a place for every column.
    """

    def __init__(self, pattern: Sequence[Iterable[int]], n_first: int) -> None:
        """`pattern` has the columns of each row. The variables from `n_first` on are eliminated last."""
        self.order, filled = _markowitz([{index, *columns} for index, columns in enumerate(pattern)], n_first)
        rank = {variable: row for row, variable in enumerate(self.order)}
        self.rows = [sorted(rank[variable] for variable in filled[own]) for own in self.order]
        self.is_large = self.operations > WRITTEN_OUT
        size = len(self.rows)
        self.unpacked = {row for row in range(size) if self.is_large and 2 * len(self.rows[row]) >= size}
        self.position: dict[tuple[int, int], int] = {}
        self.n_places = 0
        for row, columns in enumerate(self.rows):
            for count, column in enumerate(columns):
                self.position[row, column] = self.n_places + (column if row in self.unpacked else count)
            self.n_places += size if row in self.unpacked else len(columns)

    def lower(self, row: int) -> list[int]:
        return [column for column in self.rows[row] if column < row]

    def upper(self, row: int) -> list[int]:
        return [column for column in self.rows[row] if column > row]

    @property
    def operations(self) -> int:
        """The multiply-adds of one factorisation."""
        lengths = [len(self.upper(row)) for row in range(len(self.rows))]
        return sum(lengths[column] for row in range(len(self.rows)) for column in self.lower(row))

    def arranged(self, graph: Graph, matrix: Sequence[Mapping[int, Value]]) -> dict[int, Value]:
        """A matrix's entries by their places, with zeros where the factors fill in."""
        zero, places = graph.value(0), self.position.items()
        return {place: matrix[self.order[row]].get(self.order[column], zero) for (row, column), place in places}

    def factors(self, entries: dict[int, Value]) -> dict[int, Value]:
        """Doolittle's method, written out."""
        stored, at = dict(entries), self.position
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

"""A symbolic sparse LU factorisation, with a Markowitz ordering fixed at generation and no numerical pivoting."""

from collections.abc import Iterable, Mapping, Sequence

from data_gen.codegen.graph import Graph, Value

MAX_UNROLLED = 1500  # Up to this many multiply-adds are straight-line code, which is fastest but slow to compile.
DENSE_FRACTION = 0.95  # A remaining submatrix this full is treated as dense, since ordering it saves little.


class SparseLU:
    """The sparsity pattern and storage layout of a matrix's LU factors.

    Rows and columns are numbered in the order of elimination, so row r belongs to the variable `order[r]`. The factors
    are stored row by row, L's part first, and the diagonal holds the reciprocal of each pivot. In a large matrix, a row
    that is at least half full is `unpacked`, which means that it is stored densely.
    """

    def __init__(self, pattern: Sequence[Iterable[int]], n_first: int) -> None:
        """Analyse a `pattern` of each row's nonzero columns. The variables from `n_first` on are eliminated last."""
        self.order, filled = _markowitz([{index, *columns} for index, columns in enumerate(pattern)], n_first)
        rank = {variable: row for row, variable in enumerate(self.order)}
        self.rows = [sorted(rank[variable] for variable in filled[own]) for own in self.order]
        self.is_large = self.operations > MAX_UNROLLED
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
        """The number of multiply-adds in one factorisation."""
        lengths = [len(self.upper(row)) for row in range(len(self.rows))]
        return sum(lengths[column] for row in range(len(self.rows)) for column in self.lower(row))

    def arranged(self, graph: Graph, matrix: Sequence[Mapping[int, Value]]) -> dict[int, Value]:
        """Return a matrix's entries by their storage positions, with zeros where the factors fill in."""
        zero, places = graph.value(0), self.position.items()
        return {place: matrix[self.order[row]].get(self.order[column], zero) for (row, column), place in places}

    def factors(self, entries: dict[int, Value]) -> dict[int, Value]:
        """Factorise by Doolittle's method, with every operation written out in the graph."""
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
        """Solve by forward and back substitution, and return the unknowns by variable in the order they are found."""
        x = [right[variable] for variable in self.order]

        def remainder(row: int, columns: list[int]) -> Value:
            """Subtract the known terms from a row, with the newest unknown last so that the others need not wait."""
            terms = [-(factors[self.position[row, column]] * x[column]) for column in columns]
            return sum(terms[-1:], graph.total([x[row], *terms[:-1]]))

        for row in range(len(x)):
            x[row] = remainder(row, self.lower(row))
        for row in reversed(range(len(x))):
            x[row] = remainder(row, self.upper(row)[::-1]) * factors[self.position[row, row]]
        return {self.order[row]: x[row] for row in reversed(range(len(x)))}


def _markowitz(rows: list[set[int]], n_first: int) -> tuple[list[int], list[set[int]]]:
    """Return an elimination order by the Markowitz criterion, and `rows` with the fill-in added in place.

    Each pivot is the diagonal entry with the least product of other entries in its remaining row and column.
    """
    size = len(rows)
    columns = [{row for row in range(size) if column in rows[row]} for column in range(size)]
    left = set(range(size))
    order: list[int] = []
    while left:
        if sum(len(rows[row] & left) for row in left) >= DENSE_FRACTION * len(left) ** 2:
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

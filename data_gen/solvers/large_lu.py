"""C that factorises a matrix which is too large to have every operation written out.

Each row has earlier rows subtracted from it, and a sparse one is unpacked for that. Subtracting a few neighbouring rows
is a function of its own, which all later rows share. So the code grows with the entries and not with the operations,
and has no loop whose end the processor could guess wrongly.
"""

from itertools import groupby

from data_gen.solvers.sparse_lu import SparseLU

BLOCK = 4  # neighbouring rows. More would be subtracted more quickly, but each choice among them is a function
ARGUMENTS = "real *restrict factors, real *restrict row"


def factorisation(lu: SparseLU) -> str:
    """Defines `factorise`, which works in place."""
    rows = range(len(lu.rows))
    groups = sorted({group for row in rows for group in _groups(lu, row)})
    functions = [_function(_name(group), _subtraction(lu, group)) for group in groups]
    functions += [_function(f"factorise_row_{row}", _row(lu, row)) for row in rows]
    calls = ["real row[N];", *(f"factorise_row_{row}(factors, row);" for row in rows)]
    return "\n\n".join([*functions, _function("factorise", calls, "real *restrict factors")])


def _function(name: str, lines: list[str], arguments: str = ARGUMENTS) -> str:
    return "\n    ".join([f"OUTLINE void {name}({arguments}) {{", *lines]) + "\n}"


def _groups(lu: SparseLU, row: int) -> list[tuple[int, ...]]:
    """The earlier rows that are subtracted from this one, by their blocks."""
    return [tuple(group) for _, group in groupby(lu.lower(row), lambda pivot: pivot // BLOCK)]


def _name(pivots: tuple[int, ...]) -> str:
    return "subtract_" + "_".join(map(str, pivots))


def _subtraction(lu: SparseLU, pivots: tuple[int, ...]) -> list[str]:
    """Each entry of the row is loaded and stored once for all the pivots."""

    def remainder(column: int) -> str:
        reaching = [pivot for pivot in pivots if pivot < column and (pivot, column) in lu.position]
        terms = [f"m{pivot} * factors[{lu.position[pivot, column]}]" for pivot in reaching]
        return " - ".join([f"row[{column}]", *terms])

    lines = []
    for pivot in pivots:
        lines.append(f"const real m{pivot} = ({remainder(pivot)}) * factors[{lu.position[pivot, pivot]}];")
        lines.append(f"row[{pivot}] = m{pivot};")
    columns = sorted({column for pivot in pivots for column in lu.upper(pivot)} - set(pivots))
    return lines + [f"row[{column}] = {remainder(column)};" for column in columns]


def _row(lu: SparseLU, row: int) -> list[str]:
    places = {column: lu.position[row, column] for column in lu.rows[row]}
    inversion = f"factors[{places[row]}] = (scalar)1 / factors[{places[row]}];"
    if row in lu.unpacked or not lu.lower(row):
        start = places[row] - row
        return [
            "(void)row;",
            *(f"{_name(group)}(factors, factors + {start});" for group in _groups(lu, row)),
            inversion,
        ]
    return [
        *(f"row[{column}] = factors[{place}];" for column, place in places.items()),
        *(f"{_name(group)}(factors, row);" for group in _groups(lu, row)),
        *(f"factors[{place}] = row[{column}];" for column, place in places.items()),
        inversion,
    ]

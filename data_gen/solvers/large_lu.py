"""Generated C for the LU factorisation of a matrix that is too large to have every operation written out.

Multiples of earlier rows are subtracted from each row, which is first scattered to a dense array if it is sparse.
Subtracting a few neighbouring rows is a function of its own, which all later rows share. So the code grows with the
entries and not with the operations, and it has no loop whose end the processor could mispredict.
"""

from itertools import groupby

from data_gen.codegen.emit import c_function
from data_gen.solvers.sparse_lu import SparseLU

BLOCK = 4  # The pivot rows per block. More would run faster, but each subset of a block that occurs is a function.
ARGUMENTS = "real *restrict factors, real *restrict row"


def factorisation(lu: SparseLU) -> str:
    """Return the C that defines `factorise`, which overwrites the matrix with its factors."""
    rows = range(len(lu.rows))
    groups = sorted({group for row in rows for group in _groups(lu, row)})
    functions = [c_function(_name(group), ARGUMENTS, _subtraction(lu, group)) for group in groups]
    functions += [c_function(f"factorise_row_{row}", ARGUMENTS, _row(lu, row)) for row in rows]
    calls = ["real row[N];", *(f"factorise_row_{row}(factors, row);" for row in rows)]
    return "\n\n".join([*functions, c_function("factorise", "real *restrict factors", calls)])


def _groups(lu: SparseLU, row: int) -> list[tuple[int, ...]]:
    """Return the pivot rows that are subtracted from this row, grouped by their blocks."""
    return [tuple(group) for _, group in groupby(lu.lower(row), lambda pivot: pivot // BLOCK)]


def _name(pivots: tuple[int, ...]) -> str:
    return "subtract_" + "_".join(map(str, pivots))


def _subtraction(lu: SparseLU, pivots: tuple[int, ...]) -> list[str]:
    """Return the C lines that eliminate these pivots from a row, loading and storing each entry only once."""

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
        calls = [f"{_name(group)}(factors, factors + {start});" for group in _groups(lu, row)]
        return ["(void)row;", *calls, inversion]
    return [
        *(f"row[{column}] = factors[{place}];" for column, place in places.items()),
        *(f"{_name(group)}(factors, row);" for group in _groups(lu, row)),
        *(f"factors[{place}] = row[{column}];" for column, place in places.items()),
        inversion,
    ]

"""Finding a surrogate's columns in a text table, and reading them."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column, folded
from data_gen.importers.headers import name_and_unit
from data_gen.importers.table import Rows, Table
from data_gen.importers.text import number
from data_gen.problems.inputs import Choices, Option, positions

_TIME_SUFFIX = re.compile(r"(?i:times?|t|zeit|tiempo)[\s_](?P<unit>.+)")
_SPELLINGS = {"sec": "s", "second": "s", "seconds": "s", "minute": "min", "minutes": "min", "hr": "h", "hour": "h"}


def sources_of(names: list[str], renamed: list[str]) -> dict[str, str]:
    """For each name, the column that it is read from. `renamed` are the values of --column."""
    sources = dict(zip(names, names, strict=True))
    for name, _, column in (pair.partition("=") for pair in renamed):
        if name not in sources or not column:
            raise InputError(
                f"--column {name}={column} names no input. Write INPUT=COLUMN, with one of {listing(names)}."
            )
        sources[name] = column
    return sources


def input_columns(table: Table, names: list[str], sources: dict[str, str]) -> list[int]:
    if table.names is None:
        raise InputError(f"{table.path} has no header. Add a first line that names the columns {listing(names)}.")
    taken = {sources[name].casefold() for name in names}
    spare = next((name for name in table.names if name.casefold() not in taken), "COLUMN")  # to suggest in an error
    columns = [
        find_column(table.names, sources[name], table.path, f"Rename it or pass --column {name}={spare}.")
        for name in names
    ]
    if len(set(columns)) < len({sources[name] for name in names}):
        raise InputError(f"{table.path} has one column for two inputs whose names differ only in case. Add the other.")
    return columns


def without_unit(table: Table, name: str, source: str, units: Mapping[str, str]) -> int:
    """The column of that name, which may be followed by its unit, as in `current [A]`."""
    headers = table.names or []
    if source != name or folded(name) in map(folded, headers):
        column = find_column(headers, source, table.path, "Check --column.")
    else:
        bare = [name_and_unit(header)[0] for header in headers]
        column = find_column(bare, name, table.path, f"Rename it or pass --column {name}=COLUMN.")
    if source == name:
        check_unit(table, headers[column], name, units)
    return column


def check_unit(table: Table, header: str, name: str, units: Mapping[str, str]) -> None:
    """Nothing is converted, so a unit in the header or in a row of units must be the surrogate's own."""
    unit = table.units.get(header, "")
    if folded(header) != folded(name) and name_and_unit(header)[0] != header:
        unit = name_and_unit(header)[1]
    elif name == "time" and (parts := _TIME_SUFFIX.fullmatch(header)):
        unit = parts["unit"]
    if unit.strip() in ("", "-"):
        return
    if name not in units:
        logging.getLogger("lilan").warning(
            "%s gives %s in %s, and the surrogate names no unit for it. It is read as it is.", table.path, name, unit
        )
    elif _spelt(unit) != _spelt(units[name]):
        raise InputError(
            f"{table.path} gives {name} in {unit}, but the surrogate takes {units[name]}. Convert it, or pass "
            f"--column '{name}={header}' if those are the same."
        )


def _spelt(unit: str) -> str:
    unit = re.sub(r"[\s^*]", "", unit)
    return _SPELLINGS.get(unit.lower(), unit)


def input_numbers(table: Table, rows: Rows, columns: list[int], input_names: list[str], choices: Choices) -> np.ndarray:
    """These columns, of which the first are the inputs. A choice becomes its position."""
    values, faults = table.numbers(rows, columns)
    for place, name in enumerate(input_names):
        if name in choices:
            values[:, place] = _positions(table, rows, columns[place], name, choices[name])
            faults.pop(columns[place], None)
    if faults:
        row, fault = min(faults.values())
        raise InputError(f"{table.path} line {rows.lines[row]}{fault}. Correct that cell.")
    return values


def _positions(table: Table, rows: Rows, column: int, name: str, options: Sequence[Option]) -> list[float]:
    found: dict[str, float] = {}
    for line, cells in zip(rows.lines, rows.cells, strict=True):
        if (cell := cells[column]) not in found:
            try:
                found[cell] = positions(
                    name, options, cell if number(cell, table.decimal) is None else cell.replace(",", ".")
                )[0]
            except InputError as error:
                raise InputError(f"{table.path} line {line}: {error}") from None
    return [found[cells[column]] for cells in rows.cells]

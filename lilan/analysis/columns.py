"""The cells of a table of measurements, from a file, a data frame or a dict, and which column is which."""

import difflib
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.base.names import folded, matching
from data_gen.importers.converted import is_excel
from data_gen.importers.headers import name_and_unit
from data_gen.importers.table import Dialect, Table, row_of_units
from data_gen.importers.text import number
from lilan.analysis.forward import ForwardModel
from lilan.analysis.units import converts, is_unstated
from lilan.surrogate.calls import column_keys, is_table

MAX_ROWS = 5000
OWN_COLUMNS = ("quantity", "time", "value", "sigma")
OPTIONAL_COLUMNS = ("unit", "noise")  # unless an input has that name
LONG_NAMES = {"temperature": "T", "temp": "T", "pressure": "p", "equivalenceratio": "phi", "\u03c6": "phi"}
ALIKE = 0.75  # the share of their letters that two names have in common, from which one may be a slip for the other


@dataclass(frozen=True)
class Columns:
    """Cells as they were given, with the words for each row's place."""

    source: str
    cells: dict[str, list[Any]]
    places: list[str]
    units: dict[str, str] = field(default_factory=dict)
    decimal: str = "."
    formats_percents: bool = False  # whether 5% may be no more than a spreadsheet's way to show 0.05

    def number(self, cell: Any) -> float | None:
        text = str(cell).strip()
        if self.formats_percents and text.endswith("%") and (percent := number(text[:-1], self.decimal)) is not None:
            return percent / 100
        return number(text, self.decimal)

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        cells = self.cells[name]
        values = np.array([self.number(cell) for cell in cells], float)
        if (row := first_true(needed & ~np.isfinite(values))) is not None:
            text = str(cells[row])
            has_other_mark = number(text, "," if self.decimal == "." else ".") is not None and self.number(text) is None
            mark = f" beside others that have '{self.decimal}' as their decimal mark" if has_other_mark else ""
            self.refuse(row, f"{name} is {text[:40]!r}, which is no finite number{mark}. Correct that cell")
        return np.where(needed, values, np.nan)

    def texts(self, name: str) -> list[str]:
        """Empty where a cell or the whole column is missing."""
        cells = self.cells.get(name, [None] * len(self.places))
        return [
            "" if cell is None or (isinstance(cell, float) and np.isnan(cell)) else str(cell).strip() for cell in cells
        ]

    def refuse(self, row: int, reason: str) -> NoReturn:
        raise InputError(f"{self.source} {self.places[row]}: {reason}.")


def read_columns(given: Any, dialect: Dialect | None = None) -> Columns:
    if isinstance(given, Columns):
        return given
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given), dialect or Dialect())
    return _from_memory(given)


def under_our_names(table: Columns, model: ForwardModel) -> tuple[Columns, list[str]]:
    """With each header's unit split off. Also returns the columns that are neither ours nor an input's."""
    if clash := set(OWN_COLUMNS) & set(model.input_names):
        raise InputError(f"an input is called {listing(clash)}, as is a column of the measurements. Rename the input.")
    names = list(dict.fromkeys([*OWN_COLUMNS, *model.input_names, *OPTIONAL_COLUMNS]))
    plain = {key: (name, "") for key in table.cells if (name := matching(key, names))}
    taken = {name for name, _ in plain.values()}
    loose = {key: _meant(key, names, model) for key in table.cells if key not in plain}
    meant = plain | {key: found for key, found in loose.items() if found and found[0] not in taken}

    cells, units = {}, {}
    for key, column in table.cells.items():
        name, unit = meant.get(key, (key, ""))
        if name in cells:
            raise InputError(f"{table.source} has two columns that could be '{name}'. Rename one.")
        below = table.units.get(key, "")
        if not (is_unstated(unit) or is_unstated(below) or unit == below):
            raise InputError(f"{table.source} gives {name} in {unit}, and under that in {below}. Keep one of the two.")
        cells[name], units[name] = column, below if is_unstated(unit) else unit
    for name in ("quantity", "value", "sigma"):
        if name not in cells:
            raise InputError(
                f"{table.source} has no column '{name}' (found: {listing(table.cells, 12)}). Add or rename it."
            )
    others = [key for key in table.cells if key not in meant and any(table.texts(key))]
    return replace(table, cells=cells, units=units), others


def check_near_misses(table: Columns, ignored: Collection[str], missing: Sequence[str]) -> None:
    """A known input under another name would be inferred instead, or be left at the problem's own value."""
    for key in ignored:
        for name in missing:
            if _is_near(key, name):
                raise InputError(
                    f"{table.source} has a column '{key}', which nearly names the input '{name}'. Call it '{name}', "
                    f"or '{name} [UNIT]', if it holds that input. Otherwise remove it, or give {name} a prior."
                )


def _meant(header: str, names: list[str], model: ForwardModel) -> tuple[str, str] | None:
    """The name and the unit in `a_0`, `time [min]`, `T_K` or a gas's `pressure (bar)`."""

    def name_of(text: str) -> str | None:
        alike = [name for name in names if _letters(name) == _letters(text) and _signs(name) == _signs(text)]
        if folded(text) == "units":
            return "unit"
        if model.is_mechanism and LONG_NAMES.get(_letters(text)) in names:
            return LONG_NAMES[_letters(text)]
        return matching(text, names) or (alike[0] if len(alike) == 1 else None)

    for text, unit in ((header, ""), name_and_unit(header)):
        if name := name_of(text):
            return name, unit
    if (parts := re.fullmatch(r"(.+)[\s_,]+(\S+)", header)) and (name := name_of(parts[1].rstrip(", "))):
        is_unit = name in model.units and converts(parts[2], model.units[name])
        return (name, parts[2]) if is_unit else None
    return None


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _signs(text: str) -> str:
    """Those that may set two names apart, as in Li and Li+."""
    return re.sub(r"[\w\s]", "", text)


def _is_near(header: str, name: str) -> bool:
    theirs, ours = (set(re.findall(r"[^\W\d_]+|\d+", text.casefold())) for text in (header, name))
    bare = _letters(name_and_unit(header)[0])
    holds_the_other = any(map(str.isalpha, theirs & ours)) and (theirs <= ours or ours <= theirs)
    is_spelt_out = any(LONG_NAMES.get(word, "").casefold() in ours for word in (*theirs, bare))
    return holds_the_other or is_spelt_out or difflib.SequenceMatcher(None, bare, _letters(name)).ratio() >= ALIKE


def _from_file(path: Path, dialect: Dialect) -> Columns:
    table = Table(path.expanduser(), dialect, column="quantity")
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns {listing(OWN_COLUMNS)}.")
    names = [name or f"column {index}" for index, name in enumerate(table.names, start=1)]
    if len(set(names)) < len(names):
        raise InputError(f"{path} has two columns of one name. Rename one.")
    lines, rows = [], []
    for block in table.blocks():
        lines += block.lines
        rows += block.cells
        _check_count(len(rows), str(path))
    cells = {name: [row[index] for row in rows] for index, name in enumerate(names)}
    return Columns(str(path), cells, [f"line {line}" for line in lines], table.units, table.decimal, is_excel(path))


def _from_memory(given: Any) -> Columns:
    if not is_table(given):
        raise InputError(f"measurements is a {type(given).__name__}. Give a file, a data frame or a dict of columns.")
    columns, units = {str(key): given[key] for key in column_keys(given)}, {}
    for key, column in columns.items():
        if hasattr(type(column), "magnitude"):  # a Pint quantity
            columns[key], units[key] = column.magnitude, f"{column.units:~}"
    try:
        arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(column, object)) for column in columns.values()))
        (count,) = arrays[0].shape
    except (ValueError, IndexError):
        raise InputError(
            "the columns of measurements differ in length. Give each one value, or one for every row."
        ) from None
    _check_count(count, "measurements")
    cells = {key: array.tolist() for key, array in zip(columns, arrays, strict=True)}
    table = Columns("measurements", cells, [f"row {row}" for row in range(count)], units)
    first = [table.texts(key)[0] for key in cells]
    if count > 1 and all(re.fullmatch(r"|-|[\[(].*[\])]", cell) for cell in first):  # as pandas reads a row of units
        cells = {key: column[1:] for key, column in cells.items()}
        return Columns("measurements", cells, table.places[1:], row_of_units(list(cells), first))
    return table


def _check_count(count: int, source: str) -> None:
    if not 0 < count <= MAX_ROWS:
        raise InputError(f"{source} has {'no' if count == 0 else 'too many'} rows. Give 1 to {MAX_ROWS} measurements.")

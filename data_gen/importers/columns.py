"""The reader of tables of inputs, signals and measurements: their columns by a model's names, and in its units."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.durations import durations_as_numbers, holds_clock_values
from data_gen.base.errors import InputError, listing
from data_gen.base.names import folded
from data_gen.base.units import Conversions, converts, is_percent, is_unstated
from data_gen.importers.converted import is_excel
from data_gen.importers.headers import name_and_unit, stated_unit
from data_gen.importers.layout import Expected, is_bracketed_units, row_of_units
from data_gen.importers.table import Dialect, Table
from data_gen.importers.text import not_a_number, number, numbers
from data_gen.problems.inputs import Option, positions

_UNIT_SUFFIX = re.compile(r"(.*[^\s_,])[\s_,]+(\S+)")  # as in T_K


class Match(NamedTuple):
    """The column that holds one of a model's names, and the unit in its header."""

    header: str
    unit: str = ""


@dataclass(frozen=True)
class Columns:
    """A table, or a block of its rows, with each cell as it was given."""

    source: str
    cells: dict[str, Sequence[Any]]
    lines: Sequence[int]  # the line of each row in its file, or its position in a table in memory
    units: dict[str, str] = field(default_factory=dict)
    decimal: str = "."
    place_word: str = "line"
    formats_percents: bool = False  # If set, a cell that reads 5% may be how a spreadsheet displays 0.05.
    repeated: frozenset[str] = frozenset()  # Several columns have each of these headers, so none of them can be read.
    headers: dict[str, str] = field(default_factory=dict)  # the headers of the columns that `renamed` gave other names

    def __len__(self) -> int:
        return len(self.lines)

    def renamed(self, matches: Mapping[str, Match]) -> "Columns":
        """Return the table with the matched columns under the model's names, each with the unit that it states."""
        taken = {match.header for match in matches.values()}
        cells = {header: column for header, column in self.cells.items() if header not in taken}
        units = {header: self.units.get(header, "") for header in cells}
        for name, (header, unit) in matches.items():
            below = self.units.get(header, "")
            if not (is_unstated(unit) or is_unstated(below) or unit == below):
                raise InputError(
                    f"{self.source} gives {name} in {unit} in its header, but in {below} under it. Keep one of the two."
                )
            cells[name], units[name] = self._column(header), below if is_unstated(unit) else unit
        headers = {name: match.header for name, match in matches.items()}
        return replace(self, cells=cells, units=units, headers=headers, repeated=self.repeated - set(matches))

    def numbers(self, name: str, needed: np.ndarray | bool = True) -> np.ndarray:
        """Return a column as finite numbers in its own unit, with NaN in the rows that are not `needed`."""
        texts = self.texts(name)
        values = numbers(texts, self.decimal)
        if (is_shown := self.shows_percent(name)).any():
            values[is_shown] = numbers([text[:-1] for text in np.array(texts)[is_shown]], self.decimal) / 100
        if (row := first_true(needed & ~np.isfinite(values))) is not None:
            fault = not_a_number(self.headers.get(name, name), texts[row], self.decimal)
            raise InputError(f"{self.source} {self.place_word} {self.lines[row]}{fault}. Correct that cell.")
        return np.where(needed, values, np.nan)

    def quantities(
        self, name: str, target: str | None, conversions: Conversions, needed: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return a column as finite numbers in the unit `target`."""
        unit = self.units.get(name, "")
        self.check_percent_format(name, is_percent(target if is_unstated(unit) else unit))
        return conversions.apply(name, self.numbers(name, needed), unit, target)

    def choices(self, name: str, options: Sequence[Option]) -> np.ndarray:
        """Return the position of each cell among the options of a choice."""
        texts, found = [str(cell) for cell in self._column(name)], {}
        for row, text in enumerate(texts):
            if text not in found:
                is_respelt = text not in options and number(text, self.decimal) is not None
                try:
                    found[text] = positions(name, options, text.replace(",", ".") if is_respelt else text)[0]
                except InputError as error:
                    self.refuse(row, str(error).removesuffix("."))
        return np.array([found[text] for text in texts])

    def texts(self, name: str) -> list[str]:
        """Return a column as text, which is empty where a cell or the whole column is missing."""
        if name not in self.cells:
            return [""] * len(self)
        return [cell.strip() if isinstance(cell, str) else _text(cell) for cell in self._column(name)]

    def shows_percent(self, name: str) -> np.ndarray:
        """Return which cells of a column a spreadsheet formats as percentages."""
        if not self.formats_percents:
            return np.zeros(len(self), bool)
        return np.array([text.endswith("%") for text in self.texts(name)])

    def check_percent_format(self, name: str, is_in_percent: np.ndarray | bool) -> None:
        """Refuse a cell that shows 5% and holds 0.05, where the unit says that it should hold 5."""
        if (row := first_true(is_in_percent & self.shows_percent(name))) is not None:
            self.refuse(
                row, f"{name} is both in percent and formatted as a percentage, which is ambiguous. Clear the format"
            )

    def refuse(self, row: int, reason: str) -> NoReturn:
        raise InputError(f"{self.source} {self.place_word} {self.lines[row]}: {reason}.")

    def _column(self, name: str) -> Sequence[Any]:
        if name in self.repeated:
            raise InputError(f"{self.source} has two columns called '{name}'. Rename one.")
        return self.cells[name]


def read_blocks(path: Path, dialect: Dialect, names: Sequence[str], labels: Sequence[str] = ()) -> Iterator[Columns]:
    """Yield the rows of a file in blocks. Its header is the line that holds most of the `names`.

    The columns `labels` may hold any text, even where one of them is the first and a cell starts as a comment does.
    """
    wanted = set(map(_letters, names))

    def is_value(header: str) -> bool:
        return any(_letters(name) in wanted for name, _ in _readings(header))

    table = Table(path.expanduser(), dialect, expected=Expected(is_value, labels))
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns {listing(names)}.")
    headers = [name or f"column {index}" for index, name in enumerate(table.names, start=1)]
    repeated = frozenset(header for header, count in Counter(headers).items() if count > 1)
    empty = Columns(str(path), {}, [], table.units, table.decimal, "line", is_excel(path), repeated)
    for rows in table.blocks():
        yield replace(empty, cells=dict(zip(headers, zip(*rows.cells, strict=True), strict=True)), lines=rows.lines)


def from_memory(source: str, given: Mapping[str, Any]) -> Columns:
    """Return a dict's or a data frame's columns. A Pint quantity brings its unit, and a duration is in seconds."""
    columns, units = dict(given), {}
    for key, column in given.items():
        if hasattr(type(column), "magnitude"):
            columns[key], units[key] = column.magnitude, f"{column.units:~}"
        elif holds_clock_values(column):
            try:
                columns[key], units[key] = durations_as_numbers(column, key), "s"
            except InputError:  # Dates do no harm in a column that is not used. As text, they are refused in any other.
                columns[key] = np.asarray(column).astype(str)
    try:
        arrays = np.broadcast_arrays(*(np.atleast_1d(np.asarray(column, object)) for column in columns.values()))
        (count,) = arrays[0].shape
    except (ValueError, IndexError):
        raise InputError(
            f"the columns of {source} differ in length or share a name. Give each one value, or one for every row."
        ) from None
    cells: dict[str, Sequence[Any]] = {key: array.tolist() for key, array in zip(columns, arrays, strict=True)}
    table = Columns(source, cells, range(count), units, place_word="row")
    first = [table.texts(key)[0] for key in cells] if count > 1 else []
    if first and is_bracketed_units(first):  # pandas reads a row of units as the first row of values.
        units = row_of_units(list(cells), first) | units
        return replace(table, cells={key: own[1:] for key, own in cells.items()}, lines=range(1, count), units=units)
    return table


def match_columns(
    table: Columns, names: Sequence[str], units: Mapping[str, str], aliases: Mapping[str, str] | None = None
) -> dict[str, Match]:
    """Find the column of each name that has one. An exact header comes before one that is only spelt alike.

    A header may differ in case, spaces and underscores, and may end in a unit: `T [K]`, `T (K)`, `T/K` or `T_K`.
    `aliases` has further names, in lower case and without spaces, and the name that each stands for.
    """
    matches: dict[str, Match] = {}
    readings = {header: _readings(header) for header in table.cells}
    for reading, spell in _MATCHING_ORDER:
        taken = {match.header for match in matches.values()}
        candidates: dict[str, list[str]] = {}
        for name in names:
            if name not in matches:
                # An imported name may end in its own unit, which a header need not repeat.
                for text in {name, stated_unit(name)[0] if reading and name in units else name}:
                    candidates.setdefault(spell(text), []).append(name)
        for header in (header for header in table.cells if header not in taken):
            text, unit = readings[header][reading]
            alias = (aliases or {}).get(re.sub(r"\W", "", _letters(text)), text) if spell is _letters else text
            alike = candidates.get(spell(text)) or candidates.get(spell(alias), [])
            if len(alike) != 1 or (reading == 2 and not (alike[0] in units and converts(unit, units[alike[0]]))):
                continue
            if alike[0] in matches:
                raise InputError(f"{table.source} has two columns that could be '{alike[0]}'. Rename one.")
            matches[alike[0]] = Match(header, unit)
    return matches


def _readings(header: str) -> list[tuple[str, str]]:
    """Return a header as a name and a unit: whole, with a unit in brackets or after a slash, and with a last word."""
    suffixed = _UNIT_SUFFIX.fullmatch(header)
    return [(header, ""), name_and_unit(header), (suffixed[1], suffixed[2]) if suffixed else (header, "")]


def _letters(text: str) -> str:
    """Return a name in lower case, without spaces and underscores. Signs stay, since they tell Li from Li+."""
    return re.sub(r"[\s_]", "", text.casefold())


# Each step pairs one of the `_readings` of a header with the spelling in which it is compared.
_MATCHING_ORDER: list[tuple[int, Callable[[str], str]]] = [
    *((reading, spell) for spell in (str, folded, _letters) for reading in (0, 1)),
    (2, str),
    (2, _letters),
]


def _text(cell: Any) -> str:
    text = str(cell)
    return "" if cell is None or text in ("nan", "<NA>") else text

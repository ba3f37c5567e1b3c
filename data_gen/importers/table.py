"""The one reader of text tables, for `lilan import` and `lilan predict`. It streams, and never guesses silently."""

import itertools
import logging
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from data_gen.base.encodings import detect_encoding
from data_gen.base.errors import InputError
from data_gen.importers import converted
from data_gen.importers.headers import VECTOR, commented_names, name_and_unit, probe_names
from data_gen.importers.text import BLANKS, is_number, number, read_chunks, records, split, trimmed

log = logging.getLogger("lilan")
COMMENTS = ("#", "%", "!", "//")
SEPARATORS = ("\t", ";", "|", ",", None)
HEAD_LINES = 200  # from which the layout is worked out
BLOCK_CELLS = 200_000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+[,;\t])")
_MISSING = re.compile(r"|\?|n/?a|null|none|missing|#.*", re.IGNORECASE)
_WITH_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234: a decimal comma, or thousands


@dataclass(frozen=True)
class Dialect:
    """What a user may state where a file does not show it."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Rows:
    """Cells as text, with the line of the file that each row came from."""

    lines: list[int]
    cells: list[list[str]]


class AnotherTable(InputError):
    def __init__(self, path: Path, line: int) -> None:
        super().__init__(f"{path} holds several tables: another starts at line {line}. Save each in a file of its own.")
        self.line = line


class NoRows(InputError):
    pass


class Table:
    """Title and comment lines and empty rows are skipped. `names` is the header, or None if there is none."""

    def __init__(self, path: Path, dialect: Dialect, start: int = 1, column: str | None = None) -> None:
        """The table that begins at or after the line `start`.

        One that is known to have some `column` may hold more words and percentages than numbers.
        """
        if not path.is_file():
            raise InputError(f"there is no file {path}. Check the path.")
        self.path, self.file, self.start, self.has_vectors = path, path, start, False
        self.doubt: str | None = None
        self.units: dict[str, str] = {}  # by the column's name, from a row of units
        if path.suffix.lower() in converted.SUFFIXES:
            self._scratch = tempfile.TemporaryDirectory()
            dialect = replace(dialect, encoding="utf-8")
            self.file = Path(self._scratch.name, "table.csv")
            converted.write_as_csv(path, dialect.sheet, self.file, percents=column is not None)
        elif dialect.sheet:
            raise InputError(f"--sheet means nothing for {path}, which is no Excel workbook. Leave it out.")
        known = dialect.encoding or detect_encoding(self.file)
        self.encoding = known or "latin-1"  # numbers are the same in every code page; names are checked below
        head, body = self._head()
        first_text = body[0][1] if body else ""
        if VECTOR.search(first_text) and all(map(is_number, unbracketed(first_text).split())):
            self.has_vectors = True
            body = [(at, unbracketed(line)) for at, line in body]
        body = _first_table(body)
        header = None if column is None else _header_with(column, body)
        if header:
            body, self.separator = body[header[0] :], header[1]
        else:
            self.separator = self._separator([line for _, line in body])
        rows = [(at, trimmed(split(line, self.separator))) for at, line in body]
        self.decimal = dialect.decimal or self._decimal(rows)
        self.first_line, self.names, self.width = self._start_under(rows) if header else self._find_start(rows, head)
        self.above = [line for at, line in head if at < self.first_line]
        self.first_row = dict(head)[self.first_line]
        if self.names is None:
            names = probe_names(self.above, self.first_row, path.stem)
            if names and len(names) == self.width:
                self.names, self.doubt = names, None
        if not known and not "".join(self.names or []).isascii():
            name = next(name for name in self.names or [] if not name.isascii())
            raise InputError(
                f"{path} is in a legacy code page, so the column name {name!r} is a guess. "
                "Name the code page, as in --encoding cp1252, or save the file as UTF-8."
            )

    def _head(self) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
        """The first lines with their numbers, and those of them that are no comments."""
        head = list(itertools.islice(self._lines(), HEAD_LINES))
        body = [(at, line) for at, line in head if not is_comment(line)]
        if len(head) < HEAD_LINES or len(body) >= 20:
            return head, body
        head, body = [], []  # there is a long preamble of comments
        for at, line in self._lines():
            head.append((at, line))
            if not is_comment(line):
                body.append((at, line))
            if len(body) == HEAD_LINES:
                break
        return head, body

    def chunks(self) -> Iterator[tuple[int, list[str]]]:
        """The lines from the first row on."""
        for first, lines in read_chunks(self.file, self.encoding, self.path, self.first_line):
            yield first, list(map(unbracketed, lines)) if self.has_vectors else lines

    def blocks(self) -> Iterator[Rows]:
        rows, previous = Rows([], []), self.first_line - 1
        for at, cells in self.rows((item for chunk in self.chunks() for item in records(*chunk)), previous):
            rows.lines.append(at)
            rows.cells.append(cells)
            if len(rows.lines) * self.width >= BLOCK_CELLS:
                yield rows
                rows = Rows([], [])
        if rows.lines:
            yield rows

    def rows(self, lines: Iterable[tuple[int, str]], previous: int) -> Iterator[tuple[int, list[str]]]:
        """The cells of the lines that are rows. `previous` is the line of the row before them."""
        for at, line in lines:
            cells = split(line, self.separator)
            if is_comment(line):
                self._check_comment(at, line, cells)
                continue
            if cells[: self.width] == self.names:  # files that were joined end to end repeat their header
                continue
            is_words = not any(map(is_number, cells))
            if is_words and (at > previous + 1 or cells[:1] == (self.names or [])[:1]):
                raise AnotherTable(self.path, at)
            if len(trimmed(cells)) > self.width or len(cells) < self.width:
                raise InputError(
                    f"{self.path} line {at} has {len(cells)} values, but the table has {self.width} columns. "
                    "Check that line for a missing or an extra separator."
                )
            previous = at
            yield at, cells[: self.width]

    def _check_comment(self, at: int, line: str, cells: list[str]) -> None:
        if self.width > 1 and len(cells) == self.width and all(map(is_number, cells[1:])):
            log.warning("%s line %d looks like a row, but starts as a comment and is skipped.", self.path, at)
        header = self.above[-1].split() if self.names and self.above else []
        words = line.split()
        if len(words) > 2 and words != header and words[:2] == header[:2]:
            raise AnotherTable(self.path, at)

    def starts_with_text(self) -> bool:
        """Whether the first cell of the first row is a label."""
        return number(next(self.blocks()).cells[0][0], self.decimal) is None

    def numbers(self, rows: Rows, columns: Sequence[int]) -> tuple[np.ndarray, dict[int, tuple[int, str]]]:
        """These columns as (row, column), with NaN for what is no number; and each one's first fault, with its row."""
        cells = [row[column] for row in rows.cells for column in columns]
        try:
            if self.decimal == "," or any("_" in cell for cell in cells):
                raise ValueError
            values = np.array(cells, float)
        except ValueError:
            values = np.array([number(cell, self.decimal) for cell in cells], float)  # None becomes NaN
        values = values.reshape(len(rows.lines), len(columns))
        faults = {}
        for index in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
            row, column = int(np.isfinite(values[:, index]).argmin()), columns[index]
            faults[column] = (row, self.fault(column, rows.cells[row][column]))
        return values, faults

    def fault(self, column: int, cell: str) -> str:
        """What follows the file and the line in a message."""
        name = repr(self.names[column]) if self.names else column
        fault = f", column {name}: {cell[:40]!r} is not a finite number"
        if re.search(r"\d", cell):
            fault += f" when read with '{self.decimal}' as the decimal mark and no thousands separator"
        return fault

    def _lines(self) -> Iterator[tuple[int, str]]:
        chunks = read_chunks(self.file, self.encoding, self.path, self.start, size=1 << 16)
        return (item for chunk in chunks for item in records(*chunk))

    def _separator(self, lines: list[str]) -> str | None:
        """The one that yields most numbers, in rows that hold more numbers than text."""
        sample = lines[-20:]

        def score(separator: str | None) -> float:
            rows = [[cell for cell in split(line[:5000], separator) if cell] for line in sample]
            return sum(sum(map(is_number, row)) / max(1, len(row)) for row in rows if len(row) > 1)

        if all(";" in line for line in [*lines[:1], *sample]):
            return ";"
        best = max(SEPARATORS, key=score)
        if score(best) == 0:
            return ","
        # In a single column with a single name, a comma is a decimal comma.
        one_name = not any(mark in lines[0] for mark in ",;\t") and not is_number(lines[0].strip())
        if best == "," and one_name and all(_WITH_COMMA.fullmatch(line.strip()) for line in lines[1:]):
            return ";"
        # Cells that are split by tabs may be padded with more tabs.
        if best == "\t" and any("\t\t" in line.strip() for line in sample):
            return None if len({len(line.split()) for line in sample}) == 1 else best
        return best

    def _decimal(self, rows: list[tuple[int, list[str]]]) -> str:
        cells = [(line, cell) for line, row in rows for cell in row]
        commas = [(line, cell) for line, cell in cells if "," in cell and number(cell, ",") is not None]
        if not commas or any("." in cell and number(cell, ".") is not None for _, cell in cells):
            return "."
        if self.separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"{self.path} line {commas[0][0]}: the comma in '{commas[0][1]}' may mark decimals or thousands. "
                "Pass --decimal , or save the file without thousands separators."
            )
        return ","

    def _start_under(self, rows: list[tuple[int, list[str]]]) -> tuple[int, list[str] | None, int]:
        """As `_find_start`, where the first row is the header. A row without numbers under it holds the units."""
        (_, names), *below = rows
        while below and not any(map(is_number, below[0][1])):
            self.units |= row_of_units(names, below.pop(0)[1])
        if not below:
            raise NoRows(f"{self.path} holds no rows of numbers. Check the file, and save it as CSV.")
        return below[0][0], names, len(names)

    def _find_start(
        self, rows: list[tuple[int, list[str]]], head: list[tuple[int, str]]
    ) -> tuple[int, list[str] | None, int]:
        """The first line of data, the names above it, and the number of columns."""
        cells = [row for _, row in rows]
        first = next((index for index, row in enumerate(cells) if _is_data(row, cells[-1])), None)
        if first is None:
            raise NoRows(f"{self.path} holds no rows of numbers. Check the file, and save it as CSV.")
        width, last = len(cells[first]), cells[-1]
        # Rows with missing numbers may come before it, as long as a header is left above them.
        while first > 1 and _has_gaps(cells[first - 1], last) and len(cells[first - 2]) >= len(last):
            first, width = first - 1, len(last)
        first_line = rows[first][0]
        above = [(at, row) for at, row in rows[:first] if len(row) > 1 or width == 1]
        if above and self.separator and len(above[-1][1]) == len(split(dict(head)[first_line], self.separator)):
            width = len(above[-1][1])  # the first row's last cells are empty
        fitting = [(at, row) for at, row in above if len(row) == width]
        # Under the names there may be a row of units, in brackets.
        while len(fitting) > 1 and all(re.fullmatch(r"|-|[\[(].*[\])]|[-=]+", cell) for cell in fitting[-1][1]):
            _, units = fitting.pop()
            self.units |= {
                name: cell[1:-1] for name, cell in zip(fitting[-1][1], units, strict=True) if cell[:1] in "[("
            }
        if len(fitting) > 1 and width > 1 and fitting[-1][0] == fitting[-2][0] + 1 and self.separator is not None:
            raise InputError(
                f"{self.path} lines {fitting[-2][0]} and {fitting[-1][0]} could each be the header. "
                "Join them into one, or put a row of units in brackets."
            )
        if fitting:
            return first_line, fitting[-1][1], width
        if above and self.separator is not None:
            raise InputError(
                f"{self.path} line {above[-1][0]} names {len(above[-1][1])} columns, but line {first_line} has "
                f"{width} values. "
                "Give every column a name, or start that line with # if it is a title and no header."
            )
        if lines_above := [line for at, line in head if at < first_line]:
            if names := commented_names(lines_above[-1], self.separator, width):
                return first_line, names, width
            self.doubt = f"the line above the numbers in {self.path} does not name {width} columns. --names names them."
        return first_line, None, width


def row_of_units(names: Sequence[str], cells: Sequence[str]) -> dict[str, str]:
    """By the column's name, without brackets. A dash is no unit."""
    units = (cell[1:-1] if re.fullmatch(r"\[.*\]|\([^()]*\)", cell) else cell for cell in cells)
    return {name: unit for name, unit in zip(names, units, strict=False) if unit.strip("-= ")}


def _header_with(column: str, body: list[tuple[int, str]]) -> tuple[int, str | None] | None:
    """The first line that names a column, and the separator that gives most of the later lines as many cells."""
    for index, (_, line) in enumerate(body):
        fitting = {}
        for separator in SEPARATORS:
            names = trimmed(split(line, separator))
            rows = [split(later, separator) for _, later in body[index + 1 :]]
            if len(names) > 2 and column in (name_and_unit(name)[0].casefold() for name in names):
                fitting[separator] = sum(len(trimmed(row)) <= len(names) <= len(row) for row in rows)
        if any(fitting.values()):
            return index, max(fitting, key=lambda separator: fitting[separator])
    return None


def is_comment(line: str) -> bool:
    text = line.lstrip(BLANKS)
    return text.startswith((*COMMENTS, "sep=")) and not _SPREADSHEET_ERROR.match(text)


def _is_data(row: list[str], last: list[str]) -> bool:
    """Mostly numbers, or numbers just where the table's last row has them."""
    marks = [is_number(cell) for cell in row[:1000]]
    if not any(marks):
        return False
    is_like_last = marks == [is_number(cell) for cell in last[:1000]]
    is_mostly_numbers = len(row) == len(last) and 2 * sum(marks) >= len(marks)
    return all(marks) or is_like_last or is_mostly_numbers


def _has_gaps(row: list[str], last: list[str]) -> bool:
    """A row of data in which numbers are missing."""
    if len(row) > len(last):
        return False
    above_numbers = [cell for cell, below in zip(row, last, strict=False) if is_number(below)]
    return all(is_number(cell) or _MISSING.fullmatch(cell) for cell in above_numbers)


def _first_table(body: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Up to a line of words that follows rows of numbers, after a gap or as a header again."""
    for index in range(2, len(body)):
        (before, earlier), (at, line) = body[index - 1], body[index]
        if at > before + 1 or line.split()[:1] == body[0][1].split()[:1]:
            cells = [re.split(r"[\s,;|]+", text.strip()[:2000]) for text in (earlier, line)]
            if sum(map(is_number, cells[0])) > max(1, len(cells[0]) / 2) and not any(map(is_number, cells[1])):
                return body[:index]
    return body


def unbracketed(line: str) -> str:
    return line.replace("(", " ").replace(")", " ")

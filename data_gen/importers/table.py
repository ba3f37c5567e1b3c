"""The one reader of text tables, for `lilan import` and `lilan predict`. It streams, and never guesses silently."""

import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_gen.errors import InputError
from data_gen.importers.text import BLANKS, detect_encoding, number, read_lines, split

log = logging.getLogger("lilan")
COMMENTS = ("#", "%", "!", "//")
SEPARATORS = ("\t", ";", "|", ",", None)
HEAD_LINES = 200  # from which the layout is worked out
BLOCK_CELLS = 200_000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|#+[,;\t])")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,234: a decimal comma, or thousands


@dataclass(frozen=True)
class Dialect:
    """What a user may state where a file does not show it."""

    encoding: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Rows:
    """Cells as text, with the line of the file that each row came from."""

    lines: list[int]
    cells: list[list[str]]


class Table:
    """Title and comment lines and empty rows are skipped. `names` is the header, or None if there is none."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        if not path.is_file():
            raise InputError(f"there is no file {path}. Check the path.")
        self.path = path
        known = dialect.encoding or detect_encoding(path)
        self.encoding = known or "latin-1"  # numbers are the same in every code page; names are checked below
        head = list(itertools.islice(self._lines(), HEAD_LINES))
        body = [(at, line) for at, line in head if not _is_comment(line)]
        if len(head) == HEAD_LINES and len(body) < 20:  # a long preamble of comments
            body = list(
                itertools.islice(((at, line) for at, line in self._lines() if not _is_comment(line)), HEAD_LINES)
            )
            head = list(itertools.takewhile(lambda item: not body or item[0] <= body[-1][0], self._lines()))
        self.separator = self._separator([line for _, line in body])
        rows = [(at, _trimmed(split(line, self.separator))) for at, line in body]
        self.decimal = dialect.decimal or self._decimal(rows)
        self.first_line, self.names, self.width = self._find_start(rows, head)
        if not known and not "".join(self.names or []).isascii():
            name = next(name for name in self.names or [] if not name.isascii())
            raise InputError(
                f"{path} is in a legacy code page, so the column name {name!r} is a guess. "
                "Name the code page, as in --encoding cp1252, or save the file as UTF-8."
            )

    def blocks(self) -> Iterator[Rows]:
        rows = Rows([], [])
        for at, line in self._lines():
            cells = split(line, self.separator)
            if _is_comment(line) and len(cells) == self.width > 1 and all(map(_is_number, cells[1:])):
                log.warning("%s line %d looks like a row, but starts as a comment and is skipped.", self.path, at)
            if at < self.first_line or _is_comment(line):
                continue
            if len(cells) != self.width:
                if len(_trimmed(cells)) > self.width or len(cells) < self.width:
                    raise InputError(
                        f"{self.path} line {at} has {len(cells)} values, but the table has {self.width} columns. "
                        "Mend that row, or start it with # if it is a note."
                    )
                del cells[self.width :]
            if cells == self.names:  # files that were joined end to end repeat their header
                continue
            rows.lines.append(at)
            rows.cells.append(cells)
            if len(rows.lines) * self.width >= BLOCK_CELLS:
                yield rows
                rows = Rows([], [])
        if rows.lines:
            yield rows

    def starts_with_text(self) -> bool:
        """Whether the first cell of the first row is a label."""
        return number(next(self.blocks()).cells[0][0], self.decimal) is None

    def numbers(self, rows: Rows, columns: Sequence[int]) -> tuple[np.ndarray, dict[int, str]]:
        """These columns as (row, column), with NaN for what is no number, and each column's first fault."""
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
            faults[column] = (
                f"{self.path} line {rows.lines[row]}, column {repr(self.names[column]) if self.names else column}: "
                f"{rows.cells[row][column][:40]!r} is not a finite number (read with '{self.decimal}' as the decimal "
                "mark and no thousands separator). Mend or remove that row."
            )
        return values, faults

    def _lines(self) -> Iterator[tuple[int, str]]:
        return ((at, line) for at, line in read_lines(self.path, self.encoding) if line.strip(BLANKS + ',;|"'))

    def _separator(self, lines: list[str]) -> str | None:
        """The one that yields most numbers, in rows that hold more numbers than text."""
        sample = lines[-20:]

        def score(separator: str | None) -> float:
            rows = [[cell for cell in split(line[:5000], separator) if cell] for line in sample]
            return sum(sum(map(_is_number, row)) / max(1, len(row)) for row in rows if len(row) > 1)

        if all(";" in line for line in [*lines[:1], *sample]):
            return ";"
        best = max(SEPARATORS, key=score)
        if score(best) == 0:
            return ","
        # In a single column with a single name, a comma is a decimal comma.
        one_name = not any(mark in lines[0] for mark in ",;\t") and not _is_number(lines[0].strip())
        if (
            best == ","
            and one_name
            and all(re.fullmatch(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?", line.strip()) for line in lines[1:])
        ):
            return ";"
        # Cells that are split by tabs may be padded with more tabs.
        if best == "\t" and any("\t\t" in line.strip() for line in sample):
            return None if len({len(line.split()) for line in sample}) == 1 else best
        return best

    def _decimal(self, rows: list[tuple[int, list[str]]]) -> str:
        commas = [(at, cell) for at, row in rows for cell in row if "," in cell and number(cell, ",") is not None]
        if not commas or any("." in cell and number(cell, ".") is not None for _, row in rows for cell in row):
            return "."
        if self.separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"{self.path} line {commas[0][0]}: the comma in '{commas[0][1]}' may mark decimals or thousands. "
                "Pass --decimal , or save the file without thousands separators."
            )
        return ","

    def _find_start(
        self, rows: list[tuple[int, list[str]]], head: list[tuple[int, str]]
    ) -> tuple[int, list[str] | None, int]:
        """The first line of data, the names above it, and the number of columns."""
        numeric = [index for index, (_, row) in enumerate(rows) if _is_data(row, rows[-1][1])]
        if not numeric:
            raise InputError(f"{self.path} holds no rows of numbers. Check the file, and save it as CSV.")
        first_line, first = rows[numeric[0]]
        width = len(first)
        above = [(at, row) for at, row in rows[: numeric[0]] if len(row) > 1 or width == 1]
        if above and self.separator and len(above[-1][1]) == len(split(dict(head)[first_line], self.separator)):
            width = len(above[-1][1])  # the first row's last cells are empty
        fitting = [(at, row) for at, row in above if len(row) == width]
        # Under the names there may be a row of units, in brackets.
        while len(fitting) > 1 and all(re.fullmatch(r"|-|[\[(].*[\])]|[-=]+", cell) for cell in fitting[-1][1]):
            fitting.pop()
        if len(fitting) > 1 and width > 1 and fitting[-1][0] == fitting[-2][0] + 1 and self.separator is not None:
            raise InputError(
                f"{self.path} lines {fitting[-2][0]} and {fitting[-1][0]} could each be the header. "
                "Start the other with #."
            )
        if fitting:
            return first_line, fitting[-1][1], width
        if above and self.separator is not None:
            raise InputError(
                f"{self.path} line {above[-1][0]} names {len(above[-1][1])} columns, but line {first_line} has "
                f"{width} values. "
                "Mend them, or start the line with # if it is a title."
            )
        for line in [line for at, line in head if at < first_line][-1:]:  # NumPy and gnuplot comment their header out
            text = line.strip(BLANKS).lstrip("#%!/").strip()
            for cells in (_trimmed(split(text, self.separator)), re.split(r"\s{2,}|\t", text), split(text, ",")):
                if len(cells) == width > 1 and not any(map(_is_number, cells)):
                    return first_line, cells, width
        if numeric[0]:
            log.info("%s: the text above line %d is taken as a title.", self.path, first_line)
        return first_line, None, width


def _is_comment(line: str) -> bool:
    text = line.lstrip(BLANKS)
    return text.startswith((*COMMENTS, "sep=")) and not _SPREADSHEET_ERROR.match(text)


def _is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def _is_data(row: list[str], last: list[str]) -> bool:
    """Mostly numbers, or numbers just where the table's last row has them."""
    marks = [_is_number(cell) for cell in row[:1000]]
    if not any(marks):
        return False
    return (
        all(marks)
        or marks == [_is_number(cell) for cell in last[:1000]]
        or (len(row) == len(last) and 2 * sum(marks) >= len(marks))
    )


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]

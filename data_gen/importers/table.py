"""The streaming of a table in text, Parquet or xlsx. Every row under the header is read, or the file is refused."""

import logging
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, check_is_file
from data_gen.base.files import text_encoding
from data_gen.importers import converted
from data_gen.importers.headers import VECTOR, probe_names
from data_gen.importers.layout import Expected, Line, NoRows, find_layout, is_marked, is_rule, unmarked
from data_gen.importers.text import is_number, not_a_number, number, numbers, read_chunks, records, split

log = logging.getLogger("lilan")
HEAD_LINES = 200  # The layout is worked out from this many lines that are no comments, which few titles exceed.
MAX_PREAMBLE_LINES = 100_000  # At most this many comments are read on the way. OpenFOAM writes one for each probe.
BLOCK_CELLS = 200_000  # A block of rows has about this many cells, which take some 15 MB as text.
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # The comma in 1,234 may mark decimals or thousands.


@dataclass(frozen=True)
class Dialect:
    """The properties of a table's format that a user may state where the file does not show them."""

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


class Table:
    """The table that begins at or after the line `start` of a file. `names` is its header, or None if it has none.

    Titles, comments and empty rows are skipped.
    """

    def __init__(self, path: Path, dialect: Dialect, start: int = 1, expected: Expected | None = None) -> None:
        check_is_file(path)
        expected = expected or Expected()
        self.path, self.file, self.start = path, path, start
        self.encoding, stored_units = dialect.encoding, {}
        if path.suffix.lower() in converted.SUFFIXES:
            self._scratch = tempfile.TemporaryDirectory()
            self.file, self.encoding = Path(self._scratch.name, "table.csv"), "utf-8"
            stored_units = converted.write_as_csv(path, dialect.sheet, self.file, expected.is_value is not None)
        elif dialect.sheet:
            raise InputError(f"--sheet means nothing for {path}, which is no Excel workbook. Leave it out.")
        # Only an encoding that the user named is strict. Under another, a stray byte is kept as an escape.
        self._errors = "strict" if self.encoding else "backslashreplace"
        self.encoding = self.encoding or text_encoding(path)

        head = self._head()
        first_text = next((line for _, line in head if not is_marked(line)), "")
        self.has_vectors = bool(VECTOR.search(first_text)) and all(map(is_number, unbracketed(first_text).split()))
        lines = [(at, unbracketed(line) if self.has_vectors and not is_marked(line) else line) for at, line in head]
        self.layout = layout = find_layout(path, lines, expected)
        self.names, self.width, self.separator = layout.names, layout.width, layout.separator
        self.units = stored_units | layout.units  # by the column's name
        self.above = [line for at, line in head if at < layout.first_line]
        sample = [(at, line) for at, line in lines if at >= layout.first_line and not layout.is_comment(line)]
        if not sample:
            raise NoRows(path)
        self.first_row = dict(head)[sample[0][0]]
        self.decimal = dialect.decimal or self._decimal(sample, expected)
        self._warns_of_marks = not all(is_marked(line) for _, line in sample)
        self.doubt: str | None = None
        if self.names is None and self.above:
            names = probe_names(self.above, self.first_row, path.stem)
            if names and len(names) == self.width:
                self.names = names
            else:
                self.doubt = (
                    f"the line above the numbers in {path} does not name {self.width} columns. --names names them."
                )

    def chunks(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the lines from the first row on, in chunks that come with the number of their first line."""
        for first, lines in read_chunks(self.file, self.encoding, self._errors, self.path, self.layout.first_line):
            yield first, list(map(unbracketed, lines)) if self.has_vectors else lines

    def blocks(self) -> Iterator[Rows]:
        """Yield all rows, in blocks of a bounded size."""
        rows = Rows([], [])
        for at, cells in self.rows(self.chunks(), self.layout.first_line - 1):
            rows.lines.append(at)
            rows.cells.append(cells)
            if len(rows.lines) * self.width >= BLOCK_CELLS:
                yield rows
                rows = Rows([], [])
        if rows.lines:
            yield rows

    def rows(self, chunks: Iterable[tuple[int, list[str]]], previous: int) -> Iterator[tuple[int, list[str]]]:
        """Yield the line and the cells of each row in some chunks. `previous` is the line of the row before them."""
        layout = self.layout
        for at, line in (record for chunk in chunks for record in records(*chunk, self._is_whole_row)):
            cells = split(line, self.separator)
            if cells[: self.width] == self.names or is_rule(line) or (layout.units and line == self.above[-1]):
                continue  # Files that were joined end to end repeat their header and units.
            if is_marked(line):
                if layout.is_comment(line):
                    self._check_comment(at, line)
                    continue
                self._report_marked_label(at, cells[0])
            if (at > previous + 1 or cells[:1] == (self.names or [])[:1]) and layout.is_heading(cells):
                raise AnotherTable(self.path, at)
            if not layout.fits(cells):
                raise InputError(
                    f"{self.path} line {at} has {len(cells)} values, but the table has {self.width} columns. "
                    "Check that line for a missing or an extra separator, or start it with '# ' if it is a comment."
                )
            previous = at
            yield at, cells[: self.width]

    def starts_with_text(self) -> bool:
        """Return whether the first cell of the first row is a label."""
        return number(next(self.blocks()).cells[0][0], self.decimal) is None

    def numbers(self, rows: Rows, columns: Sequence[int]) -> tuple[np.ndarray, dict[int, tuple[int, str]]]:
        """Return some columns as an array with NaN for what is no number, and each one's first fault with its row."""
        cells = [row[column] for row in rows.cells for column in columns]
        values = numbers(cells, self.decimal).reshape(len(rows.lines), len(columns))
        faults = {}
        for index in np.flatnonzero(~np.isfinite(values).all(axis=0)).tolist():
            row, column = int(np.isfinite(values[:, index]).argmin()), columns[index]
            faults[column] = (row, self.fault(column, rows.cells[row][column]))
        return values, faults

    def fault(self, column: int, cell: str) -> str:
        """Return what follows the file and the line in a message about a cell that is no number."""
        return not_a_number(self.names[column] if self.names else column, cell, self.decimal)

    def _head(self) -> list[Line]:
        head, count = [], 0
        for chunk in read_chunks(self.file, self.encoding, self._errors, self.path, self.start, size=1 << 16):
            for line in records(*chunk):
                head.append(line)
                count += not is_marked(line[1])
                if count == HEAD_LINES or len(head) == MAX_PREAMBLE_LINES:
                    return head
        return head

    def _is_whole_row(self, line: str) -> bool:
        cells = split(line.replace('"', ""), self.separator)
        return self.layout.fits(cells) and any(map(is_number, cells))

    def _check_comment(self, at: int, line: str) -> None:
        """Warn of a row that is commented out, and stop at a comment that is the header of another table."""
        for cells in (split(line, self.separator), split(unmarked(line), self.separator)):
            values = [cells[column] for column in self.layout.numeric if column < len(cells)]
            if self.layout.fits(cells) and 2 * sum(map(is_number, values)) >= max(1, len(values)):
                log.warning("%s line %d looks like a row, but starts as a comment and is skipped.", self.path, at)
                return
        header = self.above[-1].split() if self.names and self.above else []
        words = line.split()
        if len(words) > 2 and words != header and words[:2] == header[:2]:
            raise AnotherTable(self.path, at)

    def _report_marked_label(self, at: int, label: str) -> None:
        if self._warns_of_marks:
            self._warns_of_marks = False
            log.warning(
                "%s line %d is read as a row with the label %r, and so is every line like it. "
                "Delete those lines if they are meant to be commented out.",
                *(self.path, at, label[:40]),
            )

    def _decimal(self, sample: list[Line], expected: Expected) -> str:
        """Return the decimal mark of the first rows. Labels such as 1.10 have no say in it."""
        rows, names = [(at, split(line, self.separator)) for at, line in sample[:HEAD_LINES]], self.names or []
        others = {column for column, name in enumerate(names) if expected.is_label(name, column)}
        if expected.is_value:
            unread = {column for column, name in enumerate(names) if not expected.is_value(name)}
            read = (cell for _, row in rows for column, cell in enumerate(row) if column not in unread)
            others |= unread if any(is_number(cell) and re.search("[.,]", cell) for cell in read) else set()
        cells = [(at, cell) for at, row in rows for column, cell in enumerate(row) if column not in others]
        commas = [(at, cell) for at, cell in cells if "," in cell and number(cell, ",") is not None]
        if not commas or any("." in cell and number(cell, ".") is not None for _, cell in cells):
            return "."
        if self.separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"{self.path} line {commas[0][0]}: the comma in '{commas[0][1]}' may mark decimals or thousands. "
                "Pass --decimal , or save the file without thousands separators."
            )
        return ","


def unbracketed(line: str) -> str:
    return line.replace("(", " ").replace(")", " ")

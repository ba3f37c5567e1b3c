"""The parsing of text tables as people save them: their lines, separators and spellings of numbers."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError

MAX_LINE = 20_000_000  # A line has fewer characters than this, so that a file without line breaks cannot fill memory.
MAX_WRAPS = 8  # A quoted cell may hold this many line breaks. The limit keeps a stray quote from swallowing a file.
_OPEN_CELL = re.compile(r'(^|[,;|\t])\s*"[^"]*$')
_WORD = re.compile(r'(?:"[^"]*")+|[^ \t\f\v\r]+')
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)")
BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"


def read_chunks(
    file: Path, encoding: str | None, errors: str, shown: Path, first: int = 1, size: int = 1 << 21
) -> Iterator[tuple[int, list[str]]]:
    """Yield a file's lines from line `first` on, whatever their endings, in chunks with their first line's number."""
    try:
        with open(file, encoding=encoding, errors=errors) as stream:
            for _ in range(first - 1):
                stream.readline(MAX_LINE)
            while text := stream.read(size):
                rest = stream.readline(MAX_LINE)
                if len(rest) == MAX_LINE:
                    at = first + text.count("\n")
                    raise InputError(f"{shown} line {at} is longer than {MAX_LINE:,} characters. Use .npy or HDF5.")
                text += rest
                for _ in range(MAX_WRAPS):  # A chunk must not end inside a quoted cell.
                    if not _has_open_quote(text):
                        break
                    text += stream.readline(MAX_LINE)
                if "\0" in text:
                    raise InputError(
                        f"{shown} is not a text table. Save it as CSV or, where arrays are taken, as .npy, .npz, .mat "
                        "or HDF5."
                    )
                lines = text.removesuffix("\n").split("\n")
                yield first, lines
                first += len(lines)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{shown} is not text in the encoding {encoding}. Name its encoding with --encoding."
        ) from None


def records(
    first: int, lines: list[str], is_whole_row: Callable[[str], bool] = lambda line: False
) -> Iterator[tuple[int, str]]:
    """Yield the numbered lines that hold anything. A line break inside a quoted cell becomes a space.

    Lines that are whole rows by themselves are never joined: their quotes are ditto marks or inches in a note.
    """
    index = 0
    while index < len(lines):
        line, count = lines[index], 1
        if _has_open_quote(line) and _OPEN_CELL.search(line):
            for further, later in enumerate(lines[index + 1 : index + 1 + MAX_WRAPS], start=1):
                if is_whole_row(line) and is_whole_row(later):
                    break
                if _has_open_quote(later):  # This line closes the cell.
                    count = 1 + further
                    line = " ".join(part.strip() for part in lines[index : index + count])
                    break
        if line.strip(BLANKS + ',;|"'):
            yield first + index, line
        index += count


def _has_open_quote(text: str) -> bool:
    return '"' in text and text.count('"') % 2 == 1


def split(line: str, separator: str | None) -> list[str]:
    """Return the cells of a line. No separator means runs of spaces or tabs, of which a non-breaking space is none."""
    if separator is None and line.isascii() and '"' not in line:
        return line.replace("\x1a", "").split()
    if separator is None:
        words = filter(None, (word.strip(BLANKS) for word in _WORD.findall(line)))
        return [word[1:-1].replace('""', '"').strip(BLANKS) if word[0] == word[-1] == '"' else word for word in words]
    if '"' not in line:
        cells = line.split(separator)
    else:
        try:
            cells = next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    return [cell.strip(BLANKS) for cell in cells]


def number(cell: str, decimal: str) -> float | None:
    """Parse a cell, or return None. Fortran's 1.0D-03 and 1.0-100, and the typographic minus, are accepted too."""
    other_mark = "." if decimal == "," else ","
    if "_" in cell or other_mark in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_FORTRAN_EXPONENT.sub("e", cell.replace("\u2212", "-")))
        except ValueError:
            return None


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Return cells as an array, with NaN for each that is no number."""
    if decimal == "." and not any("_" in cell for cell in cells):
        with suppress(ValueError):
            return np.array(cells, float)
    return np.array([number(cell, decimal) for cell in cells], float)


def not_a_number(column: str | int, cell: str, decimal: str) -> str:
    """Return what follows the file and the line in a message about a cell that is no finite number."""
    fault = f", column {column!r}: {cell[:40]!r} is not a finite number"
    if re.search(r"\d", cell):
        fault += f" when read with '{decimal}' as the decimal mark and no thousands separator"
    return fault


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the empty ones that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]

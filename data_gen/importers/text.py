"""Text files as people save them: encodings, separators and spellings of numbers."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from data_gen.base.errors import InputError

MAX_LINE = 20_000_000  # characters
MOST_WRAPS = 8  # line breaks in one row
_OPEN_CELL = re.compile(r'(^|[,;|\t])\s*"[^"]*$')
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)")
BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"


def read_chunks(
    file: Path, encoding: str, shown: Path, first: int = 1, size: int = 1 << 21
) -> Iterator[tuple[int, list[str]]]:
    """Lines from the `first` on, whatever their endings, in chunks that come with the number of their first line."""
    try:
        with open(file, encoding=encoding) as stream:
            for _ in range(first - 1):
                stream.readline(MAX_LINE)
            while text := stream.read(size):
                rest = stream.readline(MAX_LINE)
                if len(rest) == MAX_LINE:
                    at = first + text.count("\n")
                    raise InputError(f"{shown} line {at} is longer than {MAX_LINE:,} characters. Use .npy or HDF5.")
                text += rest
                for _ in range(MOST_WRAPS):  # a chunk does not end inside a quoted cell
                    if not _has_open_quote(text):
                        break
                    text += stream.readline(MAX_LINE)
                if "\0" in text:
                    raise InputError(f"{shown} is not a text table. Save it as CSV, .npy, .npz, .mat or HDF5.")
                lines = text.removesuffix("\n").split("\n")
                yield first, lines
                first += len(lines)
    except (UnicodeError, LookupError):
        raise InputError(
            f"{shown} is not text in the encoding {encoding}. Name its encoding with --encoding."
        ) from None


def records(first: int, lines: list[str]) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold anything. A line break inside a quoted cell becomes a space."""
    index = 0
    while index < len(lines):
        line, count = lines[index], 1
        if _has_open_quote(line) and _OPEN_CELL.search(line):
            for further, later in enumerate(lines[index + 1 : index + 1 + MOST_WRAPS], start=1):
                if _has_open_quote(later):  # which closes the cell
                    count = 1 + further
                    line = " ".join(part.strip() for part in lines[index : index + count])
                    break
        if line.strip(BLANKS + ',;|"'):
            yield first + index, line
        index += count


def _has_open_quote(text: str) -> bool:
    return '"' in text and text.count('"') % 2 == 1


def split(line: str, separator: str | None) -> list[str]:
    """The cells of a line. No separator means runs of spaces."""
    if '"' not in line:
        cells = line.split(separator)
    elif separator is None:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    else:
        try:
            cells = next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    return [cell.strip(BLANKS) for cell in cells]


def number(cell: str, decimal: str) -> float | None:
    """Also reads Fortran's 1.0D-03 and 1.0-100, and the typographic minus."""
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


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]

"""Text files as people save them: encodings, separators and spellings of numbers."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path

from data_gen.errors import InputError

MAX_LINE = 20_000_000  # characters
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[+-]?\d+$)|(?<=\d)(?=[+-]\d{3}$)")
BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"


def detect_encoding(path: Path) -> str | None:
    """What the file marks or is valid in; None for an unmarked code page."""
    with open(path, "rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if head.count(0) > len(head) // 4:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while head:
                decoder.decode(head)
                head = file.read(1 << 20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
    return "utf-8"


def read_lines(path: Path, encoding: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, whatever their endings."""
    try:
        with open(path, encoding=encoding) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), start=1):
                if len(line) == MAX_LINE:
                    raise InputError(f"{path} line {number} is longer than {MAX_LINE:,} characters. Use .npy or HDF5.")
                if "\0" in line:
                    raise InputError(f"{path} is not a text table. Save it as CSV, .npy, .npz, .mat or HDF5.")
                yield number, line
    except (UnicodeError, LookupError):
        raise InputError(f"{path} is not text in the encoding {encoding}. Name its encoding with --encoding.") from None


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
    if "_" in cell or ("." if decimal == "," else ",") in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_FORTRAN_EXPONENT.sub("e", cell.replace("\u2212", "-")))
        except ValueError:
            return None

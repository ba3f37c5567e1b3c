"""The writing of tables as CSV and as aligned Markdown."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.display import Rows, cell_text, columns_of
from data_gen.base.files import write_file

MIN_PERCENT_FRACTION = 1e-6  # A smaller fraction is written with an exponent, since a percentage would be all zeros.


def inert(cell: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(path: Path, rows: Rows) -> None:
    columns = columns_of(rows)
    text = io.StringIO()
    table: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([inert(cell) for cell in line] for line in table)
    write_file(path, text.getvalue())


def markdown(rows: Rows) -> str:
    """Format rows as a Markdown table, which is padded so that it reads as a table in a terminal too."""
    columns = columns_of(rows)
    table = [list(map(_text, line)) for line in [columns, *(map(row.get, columns) for row in rows)]]
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in table)


def percent(fraction: float) -> str:
    """Format a fraction as a percentage with two significant digits, or with three from 10 % on."""
    if 0 < fraction < MIN_PERCENT_FRACTION:
        return f"{fraction:.1e}"
    if fraction >= 10:
        return f"{100 * fraction:,.0f} %"
    digits = 3 if fraction >= 0.1 else 2
    return f"{np.format_float_positional(100 * fraction, precision=digits, fractional=False, trim='-')} %"


def _text(cell: Any) -> str:
    """Escape a cell for Markdown, where a < would open a tag unless it begins a reaction's arrow."""
    return re.sub(r"<(?!=)", r"\\<", cell_text(cell).replace("|", r"\|"))

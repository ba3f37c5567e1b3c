"""Writing tables as CSV, Markdown and aligned text."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.display import Rows, cell_text, columns_of
from data_gen.base.files import write_file

LEAST_PERCENT = 1e-6  # a smaller share keeps its exponent


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(path: Path, rows: Rows) -> None:
    columns = columns_of(rows)
    text = io.StringIO()
    table: list[list[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    csv.writer(text, lineterminator="\n").writerows([inert(cell) for cell in line] for line in table)
    write_file(path, text.getvalue())


def markdown(rows: Rows) -> str:
    """Padded, so that it reads as a table in a terminal too."""
    columns = columns_of(rows)
    table = [[_text(column) for column in columns]]
    for row in rows:
        table.append([_text(row.get(column)) for column in columns])
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in table)


def percent(share: float) -> str:
    """To two digits, and to three from 10 % on."""
    if 0 < share < LEAST_PERCENT:
        return f"{share:.1e}"
    if share >= 10:
        return f"{100 * share:,.0f} %"
    digits = 3 if share >= 0.1 else 2
    return f"{np.format_float_positional(100 * share, precision=digits, fractional=False, trim='-')} %"


def _text(cell: Any) -> str:
    """A < would open a tag in Markdown, unless it begins a reaction's arrow."""
    return re.sub(r"<(?!=)", r"\\<", cell_text(cell).replace("|", r"\|"))

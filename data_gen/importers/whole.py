"""The reading of a whole table into memory: plain rows by NumPy's parser, and only the others cell by cell."""

import copy
import itertools
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError
from data_gen.importers.labels import coded
from data_gen.importers.layout import NoRows, is_marked
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, joined
from data_gen.importers.table import AnotherTable, Dialect, Rows, Table, unbracketed
from data_gen.importers.text import BLANKS, is_number, number, read_chunks, records, split
from data_gen.sets.hdf5 import check_size

MAX_TEXT_BYTES = 2_000_000_000  # An import reads this many bytes of text at most. Beyond that, HDF5 is far quicker.
MAX_TABLES = 1000  # One file may hold this many tables. Each reopens the file, so more would take too long.
_SPOILT_NUMBER = re.compile(r"\W{0,2}\d|#[A-Z#]")  # as in 1.000,5 or <0.1, or a spreadsheet's #DIV/0!


def check_text_size(paths: Sequence[Path]) -> None:
    if sum(path.stat().st_size for path in paths if path.is_file()) > MAX_TEXT_BYTES:
        raise InputError(f"{paths[0]}: the text is larger than the limit of {MAX_TEXT_BYTES:,} bytes. Use HDF5.")


def read_whole(table: Table, dialect: Dialect, labels: Sequence[int] = ()) -> Collection:
    """Read a table as one trajectory, with the columns `labels` as text too. Later tables in the file add columns."""
    check_text_size([table.path])
    whole, more = _one_table(table, labels)
    for _ in range(MAX_TABLES):
        if more is None:
            return whole
        try:
            later, after = _one_table(Table(table.path, dialect, more.line), ())
        except NoRows:
            whole.notes.append(f"{table.path}: the text from line {more.line} on holds no numbers, and is left out")
            return whole
        if not whole.names or not later.names or len(later.values) != len(whole.values):
            raise more
        whole, more = side_by_side(whole, later), after
    raise InputError(f"{table.path} holds more than the limit of {MAX_TABLES} tables. Save it as one.")


def side_by_side(left: Collection, right: Collection) -> Collection:
    """Join the columns of two tables with the same rows. A column that both have, such as the time, must agree."""
    ours, theirs = left.names or [], right.names or []
    where = f"{right.source(0)} line {0 if right.lines is None else right.lines[0]}"
    if len(left.values) != len(right.values) or not set(ours) & set(theirs):
        raise InputError(
            f"several tables make one trajectory, but that at {where} shares no column with the first, or has "
            "other rows. Give them the same times."
        )
    for name in set(ours) & set(theirs):
        if not np.array_equal(left.values[:, ours.index(name)], right.values[:, theirs.index(name)], equal_nan=True):
            raise InputError(
                f"several tables make one trajectory, but that at {where} has other values of '{name}' than the first. "
                "Give them the same times, and their other columns different names."
            )
    added = [column for column, name in enumerate(theirs) if name not in ours]
    new = {old: len(ours) + index for index, old in enumerate(added)}  # where each added column goes
    for column, (row, fault) in right.faults.items():
        if column in new and column not in right.labels:
            raise right.complaint(row, fault, "Correct that cell.")
    return replace(
        left,
        values=np.hstack([left.values, right.values[:, list(new)]]),
        names=[*ours, *(theirs[old] for old in new)],
        units=right.units | left.units,
        labels=[*left.labels, *(new[old] for old in right.labels if old in new)],
    )


def read_like(path: Path, model: Table) -> Collection | None:
    """Read a small, plain file with the layout already found for `model`, or return None if the file is not like it."""
    if model.file != model.path or path.suffix != model.path.suffix or model.encoding != "utf-8":
        return None
    table, count = copy.copy(model), model.layout.first_line - 1
    table.path, table.file = path, path
    with suppress(InputError):
        chunks = list(itertools.islice(read_chunks(path, model.encoding, "strict", path), 2))
        lines = chunks[0][1] if len(chunks) == 1 else []
        above = [line for _, line in records(1, lines[:count])]
        pairs = zip(above[:-1], model.above[:-1], strict=False)
        is_alike = all(a == b or (is_marked(a) and is_marked(b) and not model.units) for a, b in pairs)
        may_hide_rows = any(is_marked(line) and not model.layout.is_comment(line) for line in above)
        if above[-1:] == model.above[-1:] and is_alike and not may_hide_rows:
            rows = list(map(unbracketed, lines[count:])) if model.has_vectors else lines[count:]
            whole = _clean(table, model.layout.first_line, rows, _text_columns(model, ()))
            return whole and _finished(table, [whole], ())
    return None


def _one_table(table: Table, labels: Sequence[int]) -> tuple[Collection, AnotherTable | None]:
    """Read one table, and return it with the error that tells where the file's next table starts, if there is one."""
    texts = _text_columns(table, labels)
    previous, count = table.layout.first_line - 1, 0  # the line of the last row, and how many rows there are
    parts, more = [], None
    for first, lines in table.chunks():
        if (part := _clean(table, first, lines, texts)) is None:
            rows = Rows([], [])
            try:
                for at, cells in table.rows([(first, lines)], previous):
                    rows.lines.append(at)
                    rows.cells.append(cells)
            except AnotherTable as another:
                more = another
            values, faults = table.numbers(rows, range(table.width))
            cells_of = {column: np.array([row[column] for row in rows.cells], object) for column in texts}
            part = _part(table, values, np.array(rows.lines, int), cells_of, faults)
        if part.lines is not None and len(part.lines):
            parts.append(part)
            previous, count = int(part.lines[-1]), count + len(part.lines)
        check_size((count, table.width), str(table.path), MAX_IMPORT_VALUES)
        if more:
            break
    return _finished(table, parts, labels), more


def _text_columns(table: Table, labels: Sequence[int]) -> list[int]:
    cells = split(unbracketed(table.first_row) if table.has_vectors else table.first_row, table.separator)
    return sorted({*labels, *(i for i, cell in enumerate(cells[: table.width]) if number(cell, table.decimal) is None)})


def _part(table: Table, values: np.ndarray, lines: np.ndarray, texts: dict, faults: dict) -> Collection:
    name, lengths = str(table.path), np.array([len(values)])
    part = Collection(values, lengths, lambda index: name, lines=lines, names=table.names, faults=faults, texts=texts)
    return replace(part, units=dict(table.units))


def _finished(table: Table, parts: list[Collection], labels: Sequence[int]) -> Collection:
    if not parts:
        raise NoRows(table.path)
    whole, name = joined(parts), str(table.path)
    words = [column for column in word_columns(whole) if column not in labels]
    return replace(whole, lengths=np.array([len(whole.values)]), labels=[*labels, *words], source=lambda index: name)


def word_columns(whole: Collection) -> list[int]:
    """Return the columns that are empty or hold remarks. Misspelt numbers and NaN are faults instead."""
    found = []
    for column, cells in whole.texts.items():
        filled = set(cells) - {""}
        if not any(map(is_number, filled)) and (not filled or not all(map(_SPOILT_NUMBER.match, filled))):
            found.append(column)
    return found


def _clean(table: Table, first: int, lines: list[str], texts: list[int]) -> Collection | None:
    """Parse a chunk of lines quickly, or return None unless every line is empty or a plain row of finite numbers."""
    if table.decimal == ",":
        if texts or table.separator == "," or any("." in line for line in lines):
            return None
        lines = [line.replace(",", ".") for line in lines]
    if table.separator is None and not all(map(str.isascii, lines)):
        return None  # NumPy would split a label at a non-breaking space.
    if (parsed := _parse_with_numpy(table, lines, texts)) is None:
        return None
    numbers = first + np.arange(len(lines))
    if len(parsed) < len(lines):
        numbers = numbers[[bool(line.strip()) for line in lines]]
    values = parsed
    if parsed.dtype.names:
        values = np.zeros((len(parsed), table.width))
        for column in set(range(table.width)) - set(texts):
            values[:, column] = parsed[str(column)].ravel()
    if len(numbers) != len(parsed) or values.shape[1] != table.width or not np.isfinite(values).all():
        return None

    cells_of, faults = {}, {}
    for column in texts:
        distinct, codes = coded(parsed[str(column)].ravel())
        distinct = [cell.strip(BLANKS) for cell in distinct]
        if column == 0 and any(map(is_marked, distinct)):
            return None
        cells_of[column] = np.array(distinct, object)[codes]
        values[:, column] = np.array([number(cell, table.decimal) for cell in distinct], float)[codes]
        if (row := first_true(~np.isfinite(values[:, column]))) is not None:
            faults[column] = (row, table.fault(column, cells_of[column][row]))
    return _part(table, values, numbers, cells_of, faults)


def _parse_with_numpy(table: Table, lines: list[str], texts: list[int]) -> np.ndarray | None:
    """Parse lines into numbers, or into records with the fields "0", "1", ... if some are text. Failure gives None."""
    kinds = [object if column in texts else float for column in range(table.width)]
    if float not in kinds:
        return None
    ends_with_separator = table.separator and lines and len(split(lines[0], table.separator)) == table.width + 1
    if ends_with_separator:
        kinds.append(object)
    dtype = [(str(column), kind) for column, kind in enumerate(kinds)] if object in kinds else float
    try:
        with warnings.catch_warnings(action="error"):
            parsed = np.loadtxt(lines, dtype, comments=None, delimiter=table.separator, quotechar='"', ndmin=2)
    except (ValueError, UserWarning):
        return None
    if ends_with_separator and any(cell.strip() for cell in set(parsed[str(table.width)].ravel())):
        return None
    return parsed


def numbers_of(whole: Collection, without: Sequence[int] = ()) -> np.ndarray:
    if first_fault := whole.first_fault(set(whole.faults) - set(without)):
        row, fault = first_fault
        raise InputError(f"{whole.source(0)} line {np.asarray(whole.lines)[row]}{fault}. Correct that cell.")
    return np.delete(whole.values, list(without), axis=1)

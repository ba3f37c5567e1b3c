"""The conversion of Parquet files and Excel sheets to CSV, so that they follow the rules of every other table."""

import csv
import itertools
import re
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError, listing, readable
from data_gen.base.files import reader_for
from data_gen.sets.hdf5 import check_size

SUFFIXES = (".parquet", ".pq", ".xlsx", ".xlsm")
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
MAX_CELLS = 100_000_000  # A table has at most this many cells, which bounds the temporary CSV at about 2 GB.
MAX_SHEET_BYTES = 1_000_000_000  # A workbook may unpack to this many bytes, so that a small file cannot exhaust memory.


def write_as_csv(path: Path, sheet: str | None, target: Path, percents: bool = False) -> dict[str, str]:
    """Write a table as CSV, and return the units that its types imply, by the column's name.

    With `percents`, a cell that Excel shows as 5% is written so, and not as 0.05.
    """
    with readable(path):
        if not is_excel(path):
            return dict.fromkeys(_from_parquet(path, target), "s")
        _from_excel(path, sheet, target, percents)
    return {}


def is_excel(path: Path) -> bool:
    return path.suffix.lower().startswith(".xls")


def filled_sheets(path: Path) -> list[str]:
    with readable(path), _workbook(path) as book:
        return [sheet.title for sheet in book.worksheets if _filled_columns(sheet)]


def _from_parquet(path: Path, target: Path) -> list[str]:
    """Write a Parquet file as CSV, and return the names of its columns of durations, which are written in seconds."""
    file = reader_for(path, "pyarrow.parquet").ParquetFile(path)
    check_size((file.metadata.num_rows, file.metadata.num_columns), str(path), MAX_CELLS)
    if nested := [field.name for field in file.schema_arrow if field.type.num_fields]:
        raise InputError(f"{path} holds lists in {listing(nested)}. Give each time a row, as pandas's explode does.")
    arrow = reader_for(path, "pyarrow")
    units = {field.name: field.type.unit for field in file.schema_arrow if arrow.types.is_duration(field.type)}
    fields = [field.with_type(arrow.float64()) if field.name in units else field for field in file.schema_arrow]
    schema = arrow.schema(fields)
    with reader_for(path, "pyarrow.csv").CSVWriter(target, schema) as writer:
        for batch in file.iter_batches():
            columns = batch.columns
            for index, name in enumerate(schema.names):
                if name in units:  # A duration is stored as a count of its own unit.
                    counts = columns[index].cast(arrow.int64()).to_numpy(zero_copy_only=False)
                    columns[index] = arrow.array(counts / PER_SECOND[units[name]], from_pandas=True)
            writer.write(arrow.record_batch(columns, schema=schema))
    return list(units)


def _from_excel(path: Path, wanted: str | None, target: Path, percents: bool) -> None:
    sheets = filled_sheets(path)
    if wanted not in sheets and (wanted or len(sheets) != 1):
        raise InputError(f"{path} has the sheets {listing(sheets) or '(all empty)'}. Choose one with --sheet.")
    with _workbook(path) as book, open(target, "w", newline="", encoding="utf-8") as file:
        sheet, writer, cells = book[wanted or sheets[0]], csv.writer(file), 0
        filled = _filled_columns(sheet)
        first, last = min(filled), max(filled)
        for row in sheet.iter_rows(values_only=not percents):
            if percents:
                row = list(map(_as_shown, row))
            cells += len(row)
            check_size((cells,), str(path), MAX_CELLS)
            texts = ["" if cell is None else re.sub(r"[ \t\r\n]+", " ", str(cell)).strip() for cell in row[first:]]
            writer.writerow(texts + [""] * (last + 1 - first - len(texts)))


def _as_shown(cell: Any) -> Any:
    is_percent = isinstance(cell.value, int | float) and cell.number_format.endswith("%")
    return f"{100 * cell.value:.15g}%" if is_percent else cell.value


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_SHEET_BYTES:
            raise InputError(
                f"{path} unpacks to more than the limit of {MAX_SHEET_BYTES:,} bytes. Use Parquet or HDF5."
            )
    with closing(reader_for(path, "openpyxl").load_workbook(path, read_only=True, data_only=True)) as book:
        yield book


def _filled_columns(sheet: Any) -> set[int]:
    """Return the columns that hold anything in the first 200 rows of a sheet."""
    sheet.reset_dimensions()  # Some programs write wrong dimensions.
    rows = itertools.islice(sheet.iter_rows(values_only=True), 200)
    return {column for row in rows for column, cell in enumerate(row) if cell is not None}

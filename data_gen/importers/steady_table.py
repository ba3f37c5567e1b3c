"""The reading of a plain table that has a row for each run, with its inputs and outputs and no time."""

import logging
import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np

from data_gen.base.arrays import first_true
from data_gen.base.errors import InputError, listing
from data_gen.importers.arrays import holds_arrays
from data_gen.importers.labels import LABEL_NAMES, named_like
from data_gen.importers.roles import column_names, row_numbers, time_by_name
from data_gen.importers.series import Collection, Options, pick_columns
from data_gen.importers.steady import SteadyRuns, as_choice
from data_gen.importers.table import Table
from data_gen.importers.whole import read_whole, word_columns

USED_OPTIONS = ("input_columns", "output_columns", "columns", "names", "input_names", "dialect", "split", "seed")
# An output's cell marks a failed run if it is empty, or is how NumPy, pandas, R or a spreadsheet writes "no result".
_NO_RESULT = re.compile(r"|-|[-+]?(nan|inf|infinity)|n/?a|<na>|none|null|fail(ed)?|error|#[A-Z/0]+[!?]?", re.IGNORECASE)


def is_steady_table(sources: Sequence[Path], options: Options) -> bool:
    """Tell whether an import is of a plain table: by --output-columns, or by inputs that change from row to row."""
    if options.output_columns:
        return True
    path = sources[0]
    if len(sources) > 1 or not options.input_columns or _unused(options) or not path.is_file() or holds_arrays(path):
        return False
    table = Table(path, options.dialect)
    names = column_names(table.names, table.width, options, path)
    columns = pick_columns(names, options.input_columns, path, "--input-columns")
    time = time_by_name(names)
    if time is not None and time not in columns:
        return False
    rows = next(table.blocks()).cells
    return 2 * len({tuple(row[column] for column in columns) for row in rows}) > len(rows)


def read_steady_table(sources: Sequence[Path], options: Options) -> tuple[SteadyRuns, list[str]]:
    """Read the runs of a plain table, and return them with notes on how it was read."""
    if unused := _unused(options):
        raise InputError(f"{unused[0]} means nothing for a table with one row for each run. Leave it out.")
    if options.columns and options.output_columns:
        raise InputError("--columns and --output-columns both name the outputs. Give one of them.")
    path = sources[0]
    if len(sources) > 1 or path.is_dir() or holds_arrays(path):
        raise InputError(
            f"--output-columns reads one table, and got {listing(sources)}. Join the tables, or pass arrays to "
            "lilan.fit(inputs=, outputs=)."
        )
    table = Table(path, options.dialect)
    names = column_names(table.names, table.width, options, path)
    whole = read_whole(table, options.dialect, range(table.width))
    if whole.values.shape[1] != table.width:
        raise InputError(f"{path} holds several tables. Save the runs as one, with a row for each.")
    words = word_columns(whole)
    inputs, outputs = _roles(whole, names, words, options)

    values, input_names, choices = whole.values, list(options.input_names) or [names[one] for one in inputs], {}
    if len(input_names) != len(inputs):
        raise InputError(f"--input-names gives {len(input_names)} names for {len(inputs)} inputs. Name them all.")
    for name, column in zip(input_names, inputs, strict=True):
        cells = [cell.strip() for cell in whole.texts[column]]
        if column in words and all(cells):
            choices[name], values[:, column] = as_choice(name, cells)
        else:
            _refuse_cell(table, whole, column, np.equal(cells, "") if column in words else None)
    for column in outputs:
        is_word = np.array([not _NO_RESULT.fullmatch(cell.strip()) for cell in whole.texts[column]])
        _refuse_cell(table, whole, column, ~np.isfinite(values[:, column]) & (is_word | (column in words)))

    notes = [f"{path}: one row for each run, and no time", *whole.notes, *filter(None, [table.doubt])]
    if unused := [name for column, name in enumerate(names) if column not in (*inputs, *outputs)]:
        notes.append(f"left out: {listing(unused, 12)}")
    for column in set(words) - {*inputs, *outputs} if not options.input_columns else ():
        if 1 < len(set(whole.texts[column])) <= len(values) // 2:
            message = "the column '%s' is text, and is left out. If it is an input, name all inputs in --input-columns."
            logging.getLogger("lilan").warning(message, names[column])
    output_names = [names[column] for column in outputs]
    headers = table.names or names
    pairs = zip([*input_names, *output_names], [*inputs, *outputs], strict=True)
    units = {name: whole.units.get(headers[column], "") for name, column in pairs}
    lines = np.asarray(whole.lines).tolist()
    runs = SteadyRuns(
        values[:, inputs], values[:, outputs], input_names, output_names, lines, "line", choices, {}, units
    )
    return runs, notes


def _roles(whole: Collection, names: list[str], words: list[int], options: Options) -> tuple[list[int], list[int]]:
    """Return the columns of the inputs and outputs. Those that no option names are all other columns of numbers."""
    source = whole.source(0)
    inputs = pick_columns(names, options.input_columns, source, "--input-columns")
    option = "--output-columns" if options.output_columns else "--columns"
    outputs = pick_columns(names, options.output_columns or options.columns, source, option)
    if both := set(inputs) & set(outputs):
        raise InputError(f"the column '{names[min(both)]}' is named as an input and as an output. Name it once.")
    labels = [column for column, name in enumerate(names) if named_like([name], LABEL_NAMES) is not None]
    taken = {*inputs, *outputs, *words, *labels, *row_numbers(whole, list(options.names) or whole.names)}
    others = [column for column in range(len(names)) if column not in taken]
    if not (others or (inputs and outputs)):
        raise InputError(
            f"{source} has no column of numbers left for the {'outputs' if inputs else 'inputs'} (found: "
            f"{listing(names, 12)}). Check --input-columns and --output-columns."
        )
    return inputs or others, outputs or others


def _refuse_cell(table: Table, whole: Collection, column: int, is_faulty: np.ndarray | None) -> None:
    """Raise for the first faulty cell of a column, by default the first that holds no finite number."""
    row = first_true(~np.isfinite(whole.values[:, column]) if is_faulty is None else is_faulty)
    if row is not None:
        fault = table.fault(column, whole.texts[column][row])
        raise InputError(f"{table.path} line {np.asarray(whole.lines)[row]}{fault}. Correct that cell.")


def _unused(options: Options) -> list[str]:
    """Return the given options that only trajectories have."""
    given = {one.name: getattr(options, one.name) for one in fields(options) if one.name not in USED_OPTIONS}
    return [f"--{name.replace('_', '-')}" for name, value in given.items() if value or type(value) is int]

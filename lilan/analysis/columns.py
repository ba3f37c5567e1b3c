"""Open a table of measurements, and match its columns to the expected names."""

import difflib
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError, listing
from data_gen.importers.columns import Columns, from_memory, match_columns, read_blocks
from data_gen.importers.headers import name_and_unit
from data_gen.importers.table import Dialect
from lilan.analysis.forward import ForwardModel
from lilan.analysis.histories import TRAJECTORY
from lilan.surrogate.calls import column_keys, is_table

MAX_ROWS = 5000  # Every step of the sampler predicts every row, so a longer table should be averaged first.
OWN_COLUMNS = ("quantity", "time", "value", "sigma")
OPTIONAL_COLUMNS = ("unit", "noise")  # An input of the same name takes precedence over these.
LONG_NAMES = {"temperature": "T", "temp": "T", "pressure": "p", "equivalenceratio": "phi", "\u03c6": "phi"}
MIN_SIMILARITY = 0.75  # From this fraction of letters in common, a header is taken for a misspelt input.


def read_columns(given: Any, dialect: Dialect | None = None, input_names: Sequence[str] = ()) -> Columns:
    """Return all measurements of a file, a data frame or a dict."""
    if isinstance(given, Columns):
        return given
    if not isinstance(given, str | os.PathLike):
        if not is_table(given):
            raise InputError(
                f"measurements is a {type(given).__name__}. Give a file, a data frame or a dict of columns."
            )
        return _counted(from_memory("measurements", {str(key): given[key] for key in column_keys(given)}))
    blocks = read_blocks(Path(given), dialect or Dialect(), [*OWN_COLUMNS, *input_names], [TRAJECTORY])
    table = _counted(next(blocks))
    for block in blocks:
        cells: dict[str, Sequence[Any]] = {key: [*own, *block.cells[key]] for key, own in table.cells.items()}
        table = _counted(replace(table, cells=cells, lines=[*table.lines, *block.lines]))
    return table


def under_our_names(table: Columns, model: ForwardModel) -> tuple[Columns, list[str]]:
    """Return the table with its columns under their proper names, and the columns that have no such name."""
    if clash := set(OWN_COLUMNS) & set(model.input_names):
        raise InputError(f"an input is called {listing(clash)}, as is a column of the measurements. Rename the input.")
    names = list(dict.fromkeys([*OWN_COLUMNS, *model.input_names, *OPTIONAL_COLUMNS]))
    matches = match_columns(table, names, model.units, {"units": "unit"} | (LONG_NAMES if model.is_mechanism else {}))
    for name in ("quantity", "value", "sigma"):
        if name not in matches:
            raise InputError(
                f"{table.source} has no column '{name}' (found: {listing(table.cells, 12)}). Add or rename it."
            )
    table = table.renamed(matches)
    return table, [key for key in table.cells if key not in matches and any(table.texts(key))]


def check_near_misses(table: Columns, ignored: Collection[str], missing: Sequence[str]) -> None:
    """Refuse a column that nearly names an input, which would otherwise be inferred or keep the problem's value."""
    for key in ignored:
        for name in missing:
            if _is_near(key, name):
                raise InputError(
                    f"{table.source} has a column '{key}', which nearly names the input '{name}'. Call it '{name}', "
                    f"or '{name} [UNIT]', if it holds that input. Otherwise remove it, or give {name} a prior."
                )


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _is_near(header: str, name: str) -> bool:
    theirs, ours = (set(re.findall(r"[^\W\d_]+|\d+", text.casefold())) for text in (header, name))
    bare = _letters(name_and_unit(header)[0])
    holds_the_other = any(map(str.isalpha, theirs & ours)) and (theirs <= ours or ours <= theirs)
    is_spelt_out = any(LONG_NAMES.get(word, "").casefold() in ours for word in (*theirs, bare))
    return (
        holds_the_other or is_spelt_out or difflib.SequenceMatcher(None, bare, _letters(name)).ratio() >= MIN_SIMILARITY
    )


def _counted(table: Columns) -> Columns:
    if not 0 < len(table) <= MAX_ROWS:
        amount = "too many" if len(table) else "no"
        raise InputError(f"{table.source} has {amount} rows. Give 1 to {MAX_ROWS} measurements.")
    return table

"""A user's own cells, from a file."""

from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column
from data_gen.importers.arrays import holds_arrays, list_arrays
from data_gen.importers.table import Dialect, Table
from data_gen.steps.system import StepSystem

MAX_VALUES = 50_000_000
MOST_KEPT = 50_000


def read_states(path: Path, system: StepSystem) -> np.ndarray:
    """One array in the stepper's order of columns, or a text table that names its columns."""
    names = [*system.state_names, *system.input_names]
    cells = _from_array(path) if holds_arrays(path) else _from_table(path, names)
    if cells.ndim < 2 or cells.shape[-1] != len(names) or cells.size == 0:
        raise InputError(
            f"the states in {path} have the shape {cells.shape}, but must be (N, {len(names)}): "
            f"one row of ({listing(names)}) for each cell."
        )
    cells = cells.reshape(-1, len(names))
    for row, column in np.argwhere(~np.isfinite(cells))[:1]:
        raise InputError(f"{path}: {names[column]} is {cells[row, column]} in row {row}. Give finite numbers.")
    if system.law.gas:
        faulty = (cells[:, :2] <= 0).any(axis=1) | (np.abs(cells[:, 2:].sum(axis=1) - 1) > 0.01)
        for row in np.flatnonzero(faulty | (cells[:, 2:] < -1e-3).any(axis=1))[:1]:
            raise InputError(f"{path}: row {row} is no gas. Give T in K, p in Pa, and mass fractions that sum to one.")
        cells = cells.clip(0)
    if len(cells) > MOST_KEPT:
        return cells[np.sort(np.random.default_rng(0).choice(len(cells), MOST_KEPT, replace=False))]
    return cells


def _from_array(path: Path) -> np.ndarray:
    arrays = list_arrays(path)
    if len(arrays) != 1 and "states" not in arrays:
        raise InputError(f"{path} holds the arrays {listing(arrays)}. Call the one with the cells 'states'.")
    return (arrays.get("states") or next(iter(arrays.values()))).read()


def _from_table(path: Path, names: list[str]) -> np.ndarray:
    table = Table(path, Dialect())
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns {listing(names)}.")
    # Cantera's own CSV files call the mass fractions Y_H2 and so on.
    header = [name if name in names else name.removeprefix("Y_") for name in table.names]
    columns = [find_column(header, name, path, "Add it; a column of zeros will do for a species.") for name in names]
    if len(set(columns)) < len(columns):
        raise InputError(f"{path} has one column for two names that differ only in case. Add the other.")
    blocks, total = [np.empty((0, len(names)))], 0
    for rows in table.blocks():
        values, faults = table.numbers(rows, columns)
        for row, fault in sorted(faults.values()):
            raise InputError(f"{path} line {rows.lines[row]}{fault}. Correct that cell.")
        blocks.append(values)
        if (total := total + values.size) > MAX_VALUES:
            raise InputError(f"{path} has more than {MAX_VALUES:,} values. Give a sample of the cells.")
    return np.vstack(blocks)

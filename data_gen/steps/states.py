"""A user's own cells, from a file."""

from pathlib import Path

import numpy as np

from data_gen.base.arrays import first_true_cell
from data_gen.base.errors import InputError, listing
from data_gen.base.names import find_column, folded
from data_gen.importers.arrays import holds_arrays, list_arrays
from data_gen.importers.openfoam import read_cells, time_folders
from data_gen.importers.table import Dialect, Table
from data_gen.steps.chemistry import ChemistrySteps
from data_gen.steps.gas_states import check_gas, from_other_columns, saved_by_cantera
from data_gen.steps.system import StepSystem

MAX_VALUES = 50_000_000
MOST_KEPT = 50_000


def read_states(path: Path, system: StepSystem) -> np.ndarray:
    """An array in the stepper's order of columns, a table that names them, a file of Cantera's or an OpenFOAM case."""
    names = [*system.state_names, *system.input_names]
    cells = _read(path, names, system)
    if cells.ndim < 2 or cells.shape[-1] != len(names) or cells.size == 0:
        raise InputError(
            f"the states in {path} have the shape {cells.shape}, but must be (N, {len(names)}): "
            f"one row of ({listing(names)}) for each cell."
        )
    cells = cells.reshape(-1, len(names))
    if fault := first_true_cell(~np.isfinite(cells)):
        row, column = fault
        raise InputError(f"{path}: {names[column]} is {cells[row, column]} in row {row}. Give finite numbers.")
    if isinstance(system, ChemistrySteps):
        check_gas(cells, system, path)
        cells = cells.clip(0)
    return _sample(cells, MOST_KEPT)


def _read(path: Path, names: list[str], system: StepSystem) -> np.ndarray:
    if path.is_dir():
        folders = time_folders(path)
        return np.vstack([_sample(read_cells(folder, names), 4 * MOST_KEPT // len(folders)) for folder in folders])
    gas = system if isinstance(system, ChemistrySteps) else None
    if gas and path.is_file() and (saved := saved_by_cantera(path, gas)) is not None:
        return saved
    return _from_array(path) if holds_arrays(path) else _from_table(path, names, gas)


def _sample(cells: np.ndarray, most: int) -> np.ndarray:
    if len(cells) > most:
        return cells[np.sort(np.random.default_rng(0).choice(len(cells), most, replace=False))]
    return cells


def _from_array(path: Path) -> np.ndarray:
    arrays = list_arrays(path)
    if len(arrays) != 1 and "states" not in arrays:
        raise InputError(f"{path} holds the arrays {listing(arrays)}. Call the one with the cells 'states'.")
    return (arrays.get("states") or next(iter(arrays.values()))).read()


def _from_table(path: Path, names: list[str], gas: ChemistrySteps | None) -> np.ndarray:
    table = Table(path, Dialect())
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns {listing(names)}.")
    # Cantera's own tables call the fractions Y_H2 or X_H2, and have the density D where we have p.
    has_moles = gas is not None and _has_mole_fractions(table.names, names[2])
    prefix = "x_" if has_moles else "y_"
    header = []
    for name in table.names:
        is_prefixed = name not in names and name.casefold().startswith(prefix)
        header.append(name[len(prefix) :] if is_prefixed else name)
    densities = [name for name in header if folded(name) in ("d", "density", "rho") and name not in names]
    has_density = gas is not None and len(densities) == 1 and not {"p", "P"} & set(header)
    if has_density:
        header[header.index(densities[0])] = "p"
    columns = [find_column(header, name, path, "Add it; a column of zeros will do for a species.") for name in names]
    if len(set(columns)) < len(columns):
        raise InputError(f"{path} has one column for two names that differ only in case. Add the other.")
    blocks, total = [np.empty((0, len(names)))], 0
    for rows in table.blocks():
        values, faults = table.numbers(rows, columns)
        if faults:
            row, fault = min(faults.values())
            raise InputError(f"{path} line {rows.lines[row]}{fault}. Correct that cell.")
        blocks.append(values)
        total += values.size
        if total > MAX_VALUES:
            raise InputError(f"{path} has more than {MAX_VALUES:,} values. Give a sample of the cells.")
    cells = np.vstack(blocks)
    return from_other_columns(cells, gas.problem.weights, has_density, has_moles) if gas else cells


def _has_mole_fractions(header: list[str], species: str) -> bool:
    """Whether a table has the species only as X_species."""
    found, name = set(map(folded, header)), folded(species)
    return f"x_{name}" in found and f"y_{name}" not in found and name not in found

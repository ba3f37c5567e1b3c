"""A user's cells of a gas: as Cantera saves them, and whether they look like the problem's."""

import logging
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from data_gen.base.errors import InputError, listing, readable
from data_gen.chemistry.files import cantera, new_solution, reason
from data_gen.chemistry.gas import GAS_CONSTANT
from data_gen.chemistry.units import FAR, unit_doubts
from data_gen.steps.chemistry import ChemistrySteps

STRANGE = 0.1  # a distance in the elements' shares of the mass, from every mixture of the problem's streams


def saved_by_cantera(path: Path, system: ChemistrySteps) -> np.ndarray | None:
    """The cells of every flame and SolutionArray in a YAML or HDF5 file. None if it is no such file."""
    with readable(path):
        if path.suffix.lower() in (".yaml", ".yml"):
            places = _places(yaml.load(path.read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                places = _places(file)
        else:
            return None
    cells = []
    for *name, last in places:
        saved = cantera().SolutionArray(new_solution(system.problem.text))
        try:
            saved.restore(str(path), "/".join(name), last)
        except cantera().CanteraError as error:
            raise InputError(
                f"Cantera cannot read {path} ({reason(error)}). Check that it is of this mechanism."
            ) from None
        cells.append(np.column_stack([saved.T.ravel(), saved.P.ravel(), saved.Y.reshape(-1, saved.n_species)]))
    return np.vstack(cells) if cells else None


def _places(group: Any, path: tuple[str, ...] = ()) -> list[tuple[str, ...]]:
    """The groups that list their components, of which one is T."""
    if not isinstance(group, dict | h5py.Group):
        return []
    if "T" in group and "components" in getattr(group, "attrs", group) and len(path) > 1:
        return [path]
    return [place for name in group for place in _places(group[name], (*path, str(name)))]


def from_other_columns(cells: np.ndarray, weights: np.ndarray, has_density: bool, has_moles: bool) -> np.ndarray:
    """Cantera's tables hold the density in place of p, and may hold mole fractions."""
    if has_moles:
        masses = cells[:, 2:] * weights
        cells[:, 2:] = masses * (cells[:, 2:].sum(axis=1) / masses.sum(axis=1).clip(1e-300))[:, None]
    if has_density:
        cells[:, 1] *= GAS_CONSTANT * cells[:, 0] * (cells[:, 2:] @ (1 / weights))
    return cells


def check_gas(cells: np.ndarray, system: ChemistrySteps, path: Path) -> None:
    """Such cells would widen the trained range, and the stepper would then never warn of the same mistake."""
    faulty = (cells[:, :2] <= 0).any(axis=1) | (np.abs(cells[:, 2:].sum(axis=1) - 1) > 0.01)
    faulty |= (cells[:, 2:] < -1e-3).any(axis=1)
    if faulty.any():
        raise InputError(
            f"{path}: row {faulty.argmax()} is no gas. Give T in K, p in Pa, and mass fractions that sum to one."
        )
    low, high = system.problem.bounds["p"]
    doubts = unit_doubts(cells, (low, high))
    if cells[:, 1].max() > FAR * high:
        doubts.append(f"p is above {FAR * high:.3g}")
    if doubts:
        raise InputError(
            f"the states in {path} do not fit the problem: {listing(doubts)}. Check their units and the order of their "
            "columns, or change problem.p."
        )
    log = logging.getLogger("lilan")
    coldest = min(system.unburnt[0], system.problem.bounds["T"][0])
    if cells[:, 0].min() < 0.8 * coldest or cells[:, 1].min() < low / 2 or cells[:, 1].max() > 2 * high:
        log.warning("the states in %s have a T or a p far from the problem's. They must be in K and Pa.", path)
    as_moles = from_other_columns(cells.copy(), system.problem.weights, has_density=False, has_moles=True)
    distance, if_moles = (np.median(_off_the_mixtures(own, system)) for own in (cells, as_moles))
    if distance > 0.01 and if_moles < distance / 3:
        log.warning(
            "the states in %s look like mole fractions. Give mass fractions, or name the columns X_H2 and so on.", path
        )
    elif distance > STRANGE:
        log.warning(
            "the states in %s have other shares of the elements than the problem's mixtures. Check their columns.", path
        )


def _off_the_mixtures(cells: np.ndarray, system: ChemistrySteps) -> np.ndarray:
    """Each cell's distance from the line between the fuel and the oxidizer, in the elements' shares of the mass."""
    gas, problem = system.law.gas, system.problem
    assert gas
    element_weights = np.linalg.lstsq(gas.atoms.T, gas.weights, rcond=None)[0]
    shares = (element_weights[:, None] * gas.atoms / gas.weights).T
    masses = problem.parts * problem.weights
    streams = masses / masses.sum(axis=1, keepdims=True) @ shares
    offsets, line = cells[:, 2:] @ shares - streams[-1], streams[0] - streams[-1]
    along = (offsets @ line / max(line @ line, 1e-300)).clip(0, 1)
    return np.linalg.norm(offsets - along[:, None] * line, axis=1)

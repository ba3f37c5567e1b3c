"""Checks of the cells that a stepper or the solver is asked to advance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.arrays import first_true_cell
from data_gen.base.errors import InputError, listing
from data_gen.chemistry.units import Extremes, doubts_of_extremes, extremes, unit_doubts
from lilan.surrogate.calls import by_name, real_array

CHUNK_ROWS = 2048  # This many cells are checked at once, so that a check needs little memory.


@dataclass(frozen=True)
class Columns:
    """The names of a cell's states and inputs. The states of a gas are T, p and the mass fractions."""

    state_names: Sequence[str]
    input_names: Sequence[str]
    is_gas: bool


@dataclass(frozen=True)
class GivenCells:
    """The arguments of a step: states (N, n), inputs (N, n_in), and dt of shape () or (N,)."""

    columns: Columns
    states: np.ndarray
    inputs: np.ndarray
    dt: np.ndarray

    def check(self, longest_dt: float = np.finfo(float).max) -> None:
        """Refuse cells that cannot be stepped. A cell with dt = 0 may hold anything."""
        shortest, longest = self._dt_range
        if not 0 <= shortest <= longest <= longest_dt:
            value = longest if shortest >= 0 else shortest
            wanted = f"from 0 to {longest_dt:g}" if longest_dt < 1e300 else "that is finite, and not negative"
            raise InputError(f"dt = {value:g} is impossible. Give one {wanted}.")
        for chunk in self._chunks():  # Sums show quickly that all is well. Only a suspect chunk is searched.
            is_sound = self.inputs.size == 0 or _has_finite_sum(self.inputs[chunk])
            if self.columns.is_gas:
                (T, p, mass), largest = self._extremes[chunk.start]
                is_sound = is_sound and T > 0 and p > 0 and mass > 0.5 and math.isfinite(sum(largest))
            else:
                is_sound = is_sound and _has_finite_sum(self.states[chunk])
            if not is_sound:
                self._refuse_first_fault(chunk)

    def doubts(self, usual_pressures: tuple[float, float] | None = None) -> str:
        """Describe any signs that a gas is in the wrong units, which no solver can mend. The text is empty if none."""
        if self.columns.is_gas:
            for chunk in self._chunks():
                if self._dt_range[0] > 0:
                    found = doubts_of_extremes(self._extremes[chunk.start], usual_pressures)
                else:
                    found = unit_doubts(self.states[chunk][self.dt[chunk] > 0], usual_pressures)
                if found:
                    return listing(found)
        return ""

    @cached_property
    def _dt_range(self) -> tuple[float, float]:
        if len(self.states) == 0:
            return 0.0, 0.0
        return (float(self.dt), float(self.dt)) if self.dt.ndim == 0 else (float(self.dt.min()), float(self.dt.max()))

    @cached_property
    def _extremes(self) -> dict[int, Extremes]:
        """A gas's extreme values in each chunk, keyed by the chunk's first row."""
        return {chunk.start: extremes(self.states[chunk]) for chunk in self._chunks()}

    def _chunks(self) -> list[slice]:
        count = len(self.states) if self._dt_range[1] > 0 else 0
        return [slice(start, start + CHUNK_ROWS) for start in range(0, count, CHUNK_ROWS)]

    def _refuse_first_fault(self, chunk: slice) -> None:
        rows = np.arange(*chunk.indices(len(self.states)))
        rows = rows[np.broadcast_to(self.dt, len(self.states))[chunk] > 0]
        cells = np.hstack([self.states[rows], self.inputs[rows]])
        names = [*self.columns.state_names, *self.columns.input_names]
        if fault := first_true_cell(~np.isfinite(cells)):
            row, column = fault
            raise InputError(f"{names[column]} is {cells[row, column]} in row {rows[row]}. Give finite numbers.")
        if not self.columns.is_gas:
            return
        if fault := first_true_cell(cells[:, :2] <= 0):
            row, column = fault
            raise InputError(
                f"{names[column]} is {cells[row, column]:g} in row {rows[row]}. Give T in K and p in Pa, above zero."
            )
        is_empty = self.states[rows, 2:].sum(axis=1) <= 0
        if is_empty.any():
            raise InputError(
                f"the cell of row {rows[is_empty][0]} has no mass. Give mass fractions that sum to one, "
                "or dt = 0 for a cell that is to be left alone."
            )


def _has_finite_sum(values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return math.isfinite(values.sum())


def given_cells(columns: Columns, states: ArrayLike, dt: ArrayLike, inputs: ArrayLike | None) -> GivenCells:
    """Check the shapes of a step's arguments, and return them as arrays."""
    state_names, input_names = list(columns.state_names), list(columns.input_names)
    states, inputs = by_name(states, state_names, "states"), by_name(inputs, input_names, "inputs")
    states, dt = real_array(states, "states and dt"), real_array(dt, "states and dt")
    if states.ndim != 2 or states.shape[1] != len(state_names):
        raise InputError(
            f"states has shape {states.shape}, but must be (N, {len(state_names)}): "
            f"one row of ({listing(state_names)}) for each cell."
        )
    if dt.shape not in ((), (len(states),)):
        raise InputError(f"dt has shape {dt.shape}, but must be one number or ({len(states)},).")
    if not input_names:
        if inputs is not None and np.size(inputs):
            raise InputError("this system has no inputs: its cells' states hold all that varies. Leave them out.")
        return GivenCells(columns, states, states[:, :0], dt)
    wanted = (len(states), len(input_names))
    given = real_array(() if inputs is None else inputs, "inputs")
    if given.shape not in (wanted, wanted[1:], (1, wanted[1])):
        fault = "is missing" if inputs is None else f"has shape {given.shape}"
        raise InputError(f"inputs {fault}. Give ({listing(input_names)}) once, or for each cell as {wanted}.")
    return GivenCells(columns, states, np.broadcast_to(given, wanted), dt)


def check_out(out: Any, states: np.ndarray) -> np.ndarray:
    if not (isinstance(out, np.ndarray) and out.dtype == float and out.shape == states.shape and out.flags.writeable):
        raise InputError(f"out must be a writable float64 array of shape {states.shape}.")
    if out is not states and np.may_share_memory(out, states):
        same = out.ctypes.data == states.ctypes.data and out.strides == states.strides
        if not same and np.shares_memory(out, states):
            raise InputError("out overlaps states in part. Give the same array, or a separate one.")
    return out

"""What is wrong with the cells that a stepper is given, in words."""

import numpy as np

from data_gen.errors import InputError, listing
from lilan.saved.file import StepMetadata
from lilan.scaling.step import MASS_SLACK, MAX_SUBSTEPS


def check_out(out: np.ndarray, states: np.ndarray) -> np.ndarray:
    if not (isinstance(out, np.ndarray) and out.dtype == float and out.shape == states.shape and out.flags.writeable):
        raise InputError(f"out must be a writable float64 array of shape {states.shape}.")
    if out is not states and np.may_share_memory(out, states):
        same = out.ctypes.data == states.ctypes.data and out.strides == states.strides
        if not same and np.shares_memory(out, states):
            raise InputError("out overlaps states in part. Give the same array, or a separate one.")
    return out


def check_values(metadata: StepMetadata, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray) -> None:
    """Where all is well, this takes no memory."""
    law = metadata.scaling.law
    if len(states) == 0:
        return
    if not 0 <= dt.min() <= dt.max() <= MAX_SUBSTEPS * law.dt[1]:
        value = dt.min() if not dt.min() >= 0 else dt.max()
        raise InputError(f"dt = {value:g} is impossible. Give one from 0 to {MAX_SUBSTEPS * law.dt[1]:g}.")
    for values, names in ((states, metadata.state_names), (inputs, metadata.input_names)):
        if not np.isfinite(values.sum()):
            for row, column in np.argwhere(~np.isfinite(values))[:1]:
                raise InputError(f"{names[column]} is {values[row, column]} in row {row}. Give finite numbers.")
    for column in range(law.first):
        if states[:, column].min() <= 0:
            row, name = states[:, column].argmin(), metadata.state_names[column]
            raise InputError(f"{name} is {states[row, column]:g} in row {row}. Give T in K and p in Pa, above zero.")


def range_reasons(metadata: StepMetadata, states: np.ndarray, inputs: np.ndarray) -> str:
    scaling, cells = metadata.scaling, np.hstack([states, inputs])
    low, high = scaling.column("low"), scaling.column("high")
    reasons = [
        f"{metadata.column_names[column]} is outside [{low[column]:.4g}, {high[column]:.4g}]"
        for column in np.flatnonzero(((cells < low) | (cells > high)).any(axis=0))
    ]
    if scaling.law.gas and (np.abs(states[:, 2:].sum(axis=1) - 1) > MASS_SLACK).any():
        reasons.append("the mass fractions do not sum to one")
    if not reasons and scaling.unfamiliar(cells).any():
        reasons.append(
            f"no training cell has such {'shares of the elements' if scaling.law.gas else 'values together'}"
        )
    return listing(reasons, 4) or "they leave it within the step"

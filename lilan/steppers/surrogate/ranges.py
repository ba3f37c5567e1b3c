"""Why cells lie outside a stepper's trained range, in words."""

import numpy as np

from data_gen.base.errors import listing
from lilan.steppers.saved import StepMetadata
from lilan.steppers.scaling import MASS_SLACK


def range_reasons(metadata: StepMetadata, states: np.ndarray, inputs: np.ndarray) -> str:
    scaling, cells = metadata.scaling, np.hstack([states, inputs])
    low, high = scaling.column("low"), scaling.column("high")
    reasons = [
        f"{metadata.column_names[column]} is outside [{low[column]:.4g}, {high[column]:.4g}]"
        for column in np.flatnonzero(((cells < low) | (cells > high)).any(axis=0))
    ]
    if scaling.law.gas and (np.abs(states[:, 2:].sum(axis=1) - 1) > MASS_SLACK).any():
        reasons.append("the mass fractions do not sum to one")
    if not reasons and scaling.out_of_distribution(cells).any():
        what = "shares of the elements" if scaling.law.gas else "values together"
        reasons.append(f"no training cell has such {what}")
    return listing(reasons, 4) or "they leave it within the step"

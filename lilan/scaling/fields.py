"""The Fourier modes of periodic fields, which give a PDE's network its features and its trained range."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from lilan.scaling.spec import FieldScale, Scaling

MAX_KNOWN_VALUES = 8192  # About this many amplitudes of training fields are kept, which limits the range check's cost.
RANGE_MARGIN = 1.5  # A new field may be this many times as far from the known fields as the farthest training field.


def waves(points: int, modes: Sequence[int]) -> np.ndarray:
    """Return the cosines and then the sines (points, 2 * modes), each with a mean square of 1, or 0 for sin 0."""
    angles = 2 * np.pi / points * np.outer(np.arange(points), modes)
    return np.hstack([np.cos(angles), np.sin(angles)]) * np.tile(np.where(np.equal(modes, 0), 1, np.sqrt(2)), 2)


def synthesis(field: FieldScale) -> np.ndarray:
    """Return the matrix (outputs, points) that maps a network's Fourier coefficients to the field."""
    return (waves(field.points, range(len(field.output_gains))) * np.tile(field.output_gains, 2)).T


def amplitudes(fields: np.ndarray, modes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the root mean square of each mode in fields (N, points + 1), and of the residual with any periodic gap."""
    values = fields[:, :-1]
    squares = (values @ waves(values.shape[1], modes) / values.shape[1]) ** 2
    residual = (values**2).mean(axis=1) - squares.sum(axis=1) + (fields[:, -1] - fields[:, 0]) ** 2
    return np.sqrt(squares[:, : len(modes)] + squares[:, len(modes) :]), np.sqrt(residual.clip(0))


def distances(amplitudes: np.ndarray, known: np.ndarray) -> np.ndarray:
    squares = (amplitudes**2).sum(axis=1)[:, None] - 2 * amplitudes @ known.T + (known**2).sum(axis=1)
    return np.sqrt(squares.clip(0))


def out_of_distribution(field: FieldScale, inputs: np.ndarray) -> np.ndarray:
    """Return a mask of the rows of inputs whose initial field is unlike the training fields."""
    found, residual = amplitudes(inputs[:, -field.points - 1 :], field.modes)
    nearest = distances(found, np.array(field.known_amplitudes)).min(axis=1)
    return (residual > field.max_residual) | (nearest > field.radius)


def choose_field(
    fields: np.ndarray, states: np.ndarray, by_modes: bool, shift: Literal["none", "phase", "patches"], patch: int
) -> FieldScale:
    """Choose a field's modes from the training fields (N, points + 1), and from later `states` over their unit."""
    points = fields.shape[1] - 1
    every_mode = range((points + 1) // 2)

    def sizes(values: np.ndarray) -> np.ndarray:
        return np.sqrt((amplitudes(values, every_mode)[0] ** 2).mean(axis=0))

    size = sizes(fields)
    modes = np.flatnonzero(size >= 1e-5 * size.max()).tolist()
    found, residual = amplitudes(fields, modes)
    known = found[: max(64, MAX_KNOWN_VALUES // len(modes))]
    gaps = distances(found, known)
    np.fill_diagonal(gaps, np.inf if len(found) > 1 else 0)
    typical = float(np.linalg.norm(size))
    output_gains = []
    if shift == "phase":
        later = sizes(states)
        later = later[: np.flatnonzero(later >= 1e-6 * later.max())[-1] + 1]
        output_gains = np.maximum(later, 0.01 * later.max()).tolist()
    return FieldScale(
        points=points,
        modes=modes,
        gains=(1 / np.maximum(size[modes], 0.1 * size.max())).tolist() if by_modes else [],
        shift=shift,
        patch=min(patch, points),
        output_gains=output_gains,
        known_amplitudes=known.tolist(),
        radius=max(RANGE_MARGIN * gaps.min(axis=1).max(), 0.02 * typical),
        max_residual=max(2 * residual.max(), 2e-3 * typical),
    )


def example_inputs(scaling: Scaling) -> np.ndarray:
    """Return one row of inputs (1, n_in) that is in range."""
    row = [0.0 if one.options else (one.low + one.high) / 2 for one in scaling.inputs[: scaling.n_parameters]]
    if scaling.constraints:
        row = list(scaling.constraints.anchor)
    elif scaling.in_distribution:
        pairs = zip(scaling.inputs, scaling.in_distribution[0].centre, strict=True)
        values = [scale.centre + (feature / scale.gain if scale.gain else 0) for scale, feature in pairs]
        row = [np.exp(value) if scale.log else value for scale, value in zip(scaling.inputs, values, strict=True)]
    if field := scaling.field:
        wave = waves(field.points, field.modes)[:, : len(field.modes)] @ field.known_amplitudes[0]
        row += [*wave, wave[0]]
    return np.array([row])

"""Predictions as an xarray Dataset."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import places_of
from data_gen.problems.inputs import option_at
from lilan.saved.file import Metadata
from lilan.surrogate.intervals import SIDES, Limits

DIMENSIONS = ("run", "time")


def as_dataset(
    metadata: Metadata,
    inputs: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    signals: np.ndarray | None = None,
    *,
    limits: Limits | None = None,
    level: float | None = None,
) -> Any:
    """Return a Dataset with a variable for each output and its limits, and a coordinate for each input and signal."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray. In lilan's folder, run: pip install '.[formats]'") from None

    def attributes(name: str) -> dict[str, Any]:
        return {"units": metadata.units[name]} if name in metadata.units else {}

    if signals is not None:  # A history may have one row of times or of signals for all runs.
        times = times[0] if times.ndim == 2 and len(times) == 1 else times
        signals = np.broadcast_to(signals, (*states.shape[:2], signals.shape[2]))
    shapes = metadata.outputs if metadata.domain is None else {"u": (states.shape[2],)}
    input_names = metadata.input_names[: metadata.scaling.n_parameters]
    signal_names = [] if signals is None else metadata.scaling.driven.names
    axes = {name: [f"{name}_{axis}" for axis in range(len(shape))] for name, shape in shapes.items()}
    labels = _unique_labels(
        state=shapes,
        input=input_names,
        signal=signal_names,
        axis=[axis for own in axes.values() for axis in own],
        limit=[f"{name}_{side}" for name in shapes for side in SIDES],
    )

    variables = {}
    for name, place in places_of(shapes).items():
        dimensions = [*DIMENSIONS, *(labels["axis", axis] for axis in axes[name])]
        values = states[:, :, place].reshape(*states.shape[:2], *shapes[name])
        variables[labels["state", name]] = (dimensions, values, attributes(name))
        for side, limit in zip(SIDES, limits or (), strict=False):
            own = limit[:, :, place].reshape(values.shape)
            variables[labels["limit", f"{name}_{side}"]] = (dimensions, own, attributes(name) | {"level": level})
    coordinates: dict[str, Any] = {"time": (DIMENSIONS[-times.ndim :], times, attributes("time"))}
    if metadata.domain:
        coordinates[labels["axis", "u_0"]] = np.linspace(*metadata.domain, states.shape[2])
    for name, column in zip(input_names, inputs.T, strict=False):
        options = metadata.choices.get(name)
        values = np.array([option_at(options, position) for position in column]) if options else column
        coordinates[labels["input", name]] = ("run", values, attributes(name))
    if signals is not None:
        for index, name in enumerate(signal_names):
            coordinates[labels["signal", name]] = (DIMENSIONS, signals[:, :, index], attributes(name))
    return xarray.Dataset(variables, coordinates)


def _unique_labels(**names_by_role: Iterable[str]) -> dict[tuple[str, str], str]:
    """Give each (role, name) a label of its own, since xarray keeps variables and dimensions in one namespace.

    A name stays as it is unless a dimension or an earlier role has it. It then gets its role as a prefix, as in
    `input_T`, and trailing underscores for as long as that label is taken too.
    """
    entries = [(role, name) for role, names in names_by_role.items() for name in names]
    labels, taken = {}, set(DIMENSIONS)
    for role, name in entries:
        if name not in taken:
            labels[role, name] = name
            taken.add(name)
    for role, name in entries:
        if (role, name) not in labels:
            label = f"{role}_{name}"
            while label in taken:
                label += "_"
            labels[role, name] = label
            taken.add(label)
    return labels

"""The coordinates of a field's nodes, and the checks that they belong to it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from data_gen.base.errors import InputError, listing
from data_gen.base.shapes import Shapes

Coordinates = Mapping[str, np.ndarray]  # A field's name maps to its nodes (n_values, n_axes), in the field's C order.
MAX_AXES = 3  # A node has a position in space, and the report can draw no more axes than these.


def checked_coordinates(given: Any, has_signals: bool) -> dict[str, np.ndarray]:
    """Check the user's `coordinates` argument by itself, and return each field's nodes as (n_values, n_axes)."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"coordinates is a {type(given).__name__}. Give a dict, as in coordinates={{'T': nodes}}.")
    if given and has_signals:
        raise InputError(
            "coordinates cannot be used with signals, since a coordinate network sees only the inputs and the time, "
            "and no history. Leave them out, and the fields are learnt by PCA."
        )
    return {str(name): _checked_nodes(f"coordinates['{name}']", nodes) for name, nodes in given.items()}


def _checked_nodes(label: str, given: Any) -> np.ndarray:
    form = f"Give an array (n_values, 1 to {MAX_AXES}), with one row for each value of the field"
    try:
        nodes = np.asarray(given)
    except (TypeError, ValueError):
        nodes = np.asarray(None)
    if nodes.dtype.kind not in "fiu":
        raise InputError(f"{label} is no array of real numbers. {form}.")
    shape = nodes.shape
    nodes = nodes[:, None] if nodes.ndim == 1 else nodes
    if nodes.ndim != 2 or not (len(nodes) and 1 <= nodes.shape[1] <= MAX_AXES):
        hint = ", as .T does" if nodes.ndim == 2 and 0 < len(nodes) <= MAX_AXES else ""
        raise InputError(f"{label} has the shape {shape}. {form}{hint}.")
    if not np.isfinite(nodes).all():
        raise InputError(f"{label} has NaN or infinity in row {np.isfinite(nodes).all(axis=1).argmin()}. {form}.")
    if not np.ptp(nodes, axis=0).any():
        raise InputError(f"{label} puts all nodes in one place. Give each value's own position.")
    return nodes.astype(float)


def coordinate_mismatch(coordinates: Coordinates, shapes: Shapes) -> str | None:
    """Say why the coordinates do not fit outputs of these shapes, or return None if they do."""
    for name, nodes in coordinates.items():
        if not shapes.get(name):
            fields = listing(name for name, shape in shapes.items() if shape) or "none"
            return (
                f"coordinates names '{name}', which is no field (the fields are: {fields}). "
                "Use the name under which a dict of outputs holds an array of several values at each time."
            )
        if (size := math.prod(shapes[name])) != len(nodes):
            remedy = "Give one row for each value"
            if size % len(nodes) == 0 and len(shapes[name]) > 1:
                remedy += ", or make each component of a vector a field of its own"
            return f"coordinates['{name}'] has {len(nodes)} nodes, but that field has {size} values. {remedy}."
    return None


def check_coordinates_match(coordinates: Coordinates, shapes: Shapes) -> None:
    if reason := coordinate_mismatch(coordinates, shapes):
        raise InputError(reason)

"""Predictions as an xarray Dataset."""

from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import places_of
from data_gen.problems.inputs import option_at
from lilan.saved.file import Metadata


def as_dataset(
    metadata: Metadata, inputs: np.ndarray, times: np.ndarray, states: np.ndarray, signals: np.ndarray | None = None
) -> Any:
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs xarray. In lilan's folder, run: pip install '.[formats]'") from None

    def attributes(name: str) -> dict[str, str]:
        return {"units": metadata.units[name]} if name in metadata.units else {}

    shapes = metadata.outputs if metadata.domain is None else {"u": (states.shape[2],)}
    if clash := {"run", "time"} & set(shapes):
        raise InputError(f"a state is called '{min(clash)}', as is a dimension of the Dataset. Use predict instead.")
    variables = {}
    for name, place in places_of(shapes).items():
        axes = [f"{name}_{axis}" for axis in range(len(shapes[name]))]
        values = states[:, :, place].reshape(*states.shape[:2], *shapes[name])
        variables[name] = (["run", "time", *axes], values, attributes(name))
    coordinates: dict[str, Any] = {"time": (["run", "time"][-times.ndim :], times, attributes("time"))}
    if metadata.domain:
        coordinates["u_0"] = np.linspace(*metadata.domain, states.shape[2])
    for name, column in zip(metadata.input_names[: metadata.scaling.n_parameters], inputs.T, strict=False):
        options = metadata.choices.get(name)
        values = np.array([option_at(options, position) for position in column]) if options else column
        label = f"input_{name}" if name in (*shapes, "run", "time") else name
        coordinates[label] = ("run", values, attributes(name))
    if signals is not None:
        for index, name in enumerate(metadata.scaling.driven.names):
            label = f"signal_{name}" if name in (*shapes, "run", "time") else name
            coordinates[label] = (["run", "time"], signals[:, :, index], attributes(name))
    return xarray.Dataset(variables, coordinates)

"""Turn the arguments of `lilan.fit(inputs=, outputs=)` into a data set of steady runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.coordinates import check_coordinates_match, checked_coordinates
from data_gen.base.errors import InputError, listing
from data_gen.base.files import make_folder
from data_gen.base.fingerprint import fingerprint
from data_gen.base.names import find_column
from data_gen.base.shapes import shapes_of_array, state_names_of
from data_gen.importers.series import Options
from data_gen.importers.steady import SteadyRuns, as_choice, assemble_steady
from data_gen.problems.inputs import Choices
from data_gen.sets.dataset import write_dataset
from lilan.surrogate.calls import column_keys, is_table, real_array


def store_steady_arrays(
    inputs: Any,
    outputs: Any,
    input_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
    cache: Path,
    coordinates: Mapping[str, ArrayLike] | None,
) -> Path:
    """Check the arrays, dicts or data frames of steady runs, and return their data set's file."""
    nodes = checked_coordinates(coordinates, False)
    if len(nodes) == 1 and output_names is None and not is_table(outputs):
        output_names = list(nodes)  # An unnamed array is the field that the coordinates name.
    given, choices = _input_columns(inputs, input_names)
    arrays = output_arrays(outputs, output_names)
    lengths = {name: len(array) for name, array in (*given.items(), *arrays.items())}
    counts = {len(array) for array in (*given.values(), *arrays.values())}
    if len(counts) > 1 or 0 in counts:
        found = listing((f"{name} {length}" for name, length in lengths.items()), 12)
        raise InputError(f"the inputs and outputs have these numbers of rows: {found}. Give one row for each run.")
    _check_same_index(inputs, outputs)

    (count,), shapes = counts, {name: array.shape[1:] for name, array in arrays.items()}
    values = np.hstack([array.reshape(count, -1) for array in arrays.values()])
    columns, names = np.column_stack(list(given.values())), state_names_of(shapes)
    runs = SteadyRuns(columns, values, list(given), names, range(count), choices=choices, shapes=shapes)
    header, splits = assemble_steady(runs, Options())
    if nodes:
        check_coordinates_match(nodes, header.shapes)
        origin = header.origin | {"key": fingerprint(header.origin["key"], nodes)[:16]}
        header = replace(header, coordinates=nodes, origin=origin)
    path = make_folder(cache, "data_dir=DIR") / f"arrays-{header.origin['key']}.h5"
    if not path.exists():
        write_dataset(path, header, splits)
    return path


def output_arrays(outputs: Any, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
    """Return an array (N, ...) for each output, by its name. An output of one value for each run has the shape (N,)."""
    if table := _named_columns(outputs, names, "outputs"):
        arrays = {name: _numbers(column, f"outputs['{name}']") for name, column in table.items()}
    else:
        array, texts = _numbers(outputs, "outputs"), None if names is None else list(map(str, names))
        shapes = shapes_of_array(array.shape[1:], texts or (["y"] if array[0].size == 1 else None))
        if shapes is None or len(shapes) != len(texts or shapes):
            raise InputError(f"outputs has the shape {array.shape}, which state_names does not fit. Name each column.")
        parts = np.split(array.reshape(len(array), -1), len(shapes), axis=1)
        arrays = {name: part.reshape(len(part), *shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    return {name: array.ravel() if array[0].size == 1 else array for name, array in arrays.items()}


def _input_columns(inputs: Any, names: Sequence[str] | None) -> tuple[dict[str, np.ndarray], Choices]:
    """Return a column (N,) for each input, by its name, and the options of those that are text."""
    table = _named_columns(inputs, names, "inputs")
    if not table:
        array = _numbers(inputs, "inputs")
        array = array[:, None] if array.ndim == 1 else array
        names = [f"p{index + 1}" for index in range(array.shape[1])] if names is None else list(map(str, names))
        if array.ndim != 2 or not len(set(names)) == len(names) == array.shape[1]:
            raise InputError(
                f"inputs has the shape {array.shape}. Give (N, n_in), and a different name for each column."
            )
        return dict(zip(names, array.T, strict=True)), {}
    columns, choices = {}, {}
    for name, column in table.items():
        cells = np.asarray(column)
        if cells.ndim == 1 and len(cells) and all(isinstance(cell, str) and not _is_number(cell) for cell in cells):
            choices[name], column = as_choice(name, cells.tolist())
        columns[name] = _numbers(column, f"inputs['{name}']")
        if columns[name].shape[1:] not in ((), (1,)):
            raise InputError(f"inputs['{name}'] has the shape {cells.shape}. Give one number for each run.")
    return columns, choices


def _named_columns(given: Any, names: Sequence[str] | None, what: str) -> dict[str, Any]:
    """Return the columns of a dict, a data frame or a named pandas Series, or an empty dict for anything else."""
    if names is None and isinstance(getattr(given, "name", None), str) and getattr(given, "ndim", 0) == 1:
        return {given.name: given}
    if not is_table(given):
        return {}
    keys = column_keys(given)
    texts = list(map(str, keys))
    if not keys or len(set(texts)) < len(texts):
        raise InputError(f"{what} has the columns {listing(texts) or 'none'}. Give columns with different names.")
    wanted = texts if names is None else list(map(str, names))
    return {name: given[keys[find_column(texts, name, what, "Add or rename it.")]] for name in wanted}


def _numbers(values: Any, what: str) -> np.ndarray:
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values
    array = real_array(values, what).astype(float)
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"{what} has the shape {array.shape}. Give a row for each run.")
    return array


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_same_index(inputs: Any, outputs: Any) -> None:
    """Refuse pandas objects with the same row labels in different orders, whose rows would be paired wrongly."""
    if not all(hasattr(getattr(given, "index", None), "equals") for given in (inputs, outputs)):
        return
    if list(inputs.index) != list(outputs.index) and set(inputs.index) == set(outputs.index):
        raise InputError(
            "inputs and outputs have the same row labels in different orders, and rows are paired by position. "
            "Align them, as with outputs.loc[inputs.index]."
        )

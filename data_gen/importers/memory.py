"""Trajectories that are already in memory."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from data_gen.base.fingerprint import fingerprint
from data_gen.importers.assemble import assemble
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options
from data_gen.sets.dataset import write_dataset
from data_gen.sets.hdf5 import check_size


def store_arrays(
    states: np.ndarray,
    times: np.ndarray,
    inputs: np.ndarray | None,
    input_names: Sequence[str] | None,
    state_names: Sequence[str] | None,
    cache: Path,
) -> Path:
    """Checked and split as by `lilan import`, and cached under a name made from the content."""
    if states.ndim not in (2, 3) or times.shape not in (states.shape[1:2], states.shape[:2]):
        raise InputError(
            f"states has the shape {states.shape}, and times {times.shape}. Give (N, T, n_x), and (T,) or (N, T)."
        )
    check_size(states.shape, "states", MAX_IMPORT_VALUES)
    collection = Collection.of_array(np.atleast_3d(np.asarray(states, float)), "states")
    collection.times = np.asarray(times, float)
    if times.ndim == 2:  # NaN pads the times of short trajectories
        collection.take(np.flatnonzero(~np.isnan(times)), (~np.isnan(times)).sum(axis=1))
    if inputs is not None:
        collection.inputs = np.asarray(inputs[:, None] if inputs.ndim == 1 else inputs, float)
    options = Options(names=_as_texts(state_names), input_names=_as_texts(input_names))
    try:
        header, splits, _ = assemble(collection, options)
    except InputError as error:
        raise InputError(_in_keywords(str(error))) from None
    key = fingerprint(header.origin, header.input_names, header.state_names)[:16]
    path = make_folder(cache, "data_dir=DIR") / f"arrays-{key}.h5"
    if not path.exists():
        write_dataset(path, header, {name: [block] for name, block in splits.items()})
    return path


def _as_texts(names: Sequence[str] | None) -> list[str]:
    return [] if names is None else [str(name) for name in names]


def _in_keywords(message: str) -> str:
    """The options of `lilan import` mean nothing here."""
    message = message.replace("--input-names", "input_names").replace("--names", "state_names")
    return re.sub(r"\. [^.]*--.*", ". Check the arrays.", message)

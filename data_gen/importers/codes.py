"""The CODES benchmark's HDF5 layout."""

import hashlib
from pathlib import Path

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from data_gen.importers.arrays import holds_arrays, list_arrays
from data_gen.importers.assemble import assemble
from data_gen.importers.netcdf import NETCDF_SUFFIXES
from data_gen.importers.series import MAX_IMPORT_VALUES, Collection, Options
from data_gen.sets.dataset import DataSet, write_dataset
from data_gen.sets.hdf5 import check_size, open_hdf5

# This is CODES's name for each of our splits. It validates on its `test`, and reports on its `val`.
CODES_NAMES = {"train": "train", "val": "test", "test": "val"}


def is_codes(path: Path) -> bool:
    if not holds_arrays(path) or path.suffix.lower() in (".npy", ".npz", ".mat", *NETCDF_SUFFIXES):
        return False
    arrays = list_arrays(path)
    return all(name in arrays and len(arrays[name].shape) == 3 for name in CODES_NAMES)


def read_codes(path: Path) -> Collection:
    """Read a CODES file, and keep its own split of the trajectories."""
    arrays = list_arrays(path)
    shapes = {arrays[name].shape[1:] for name in CODES_NAMES}
    with_inputs = [f"{name}_params" in arrays for name in CODES_NAMES]
    if len(shapes) > 1 or any(with_inputs) != all(with_inputs):
        raise InputError(f"{path}: train, test and val differ in their times, states or parameters. Make them agree.")
    check_size((sum(arrays[name].shape[0] for name in CODES_NAMES), *min(shapes)), str(path), MAX_IMPORT_VALUES)
    cubes = {ours: arrays[theirs].read() for ours, theirs in CODES_NAMES.items()}
    collection = Collection.of_array(np.concatenate(list(cubes.values())), str(path))
    collection.notes.append(f"{path}: the CODES layout; its test is our val, and its val our test")
    ends = np.cumsum([len(cube) for cube in cubes.values()])
    collection.splits = dict(zip(CODES_NAMES, np.split(np.arange(len(collection)), ends[:-1]), strict=True))
    collection.keys = [f"{theirs} {index}" for ours, theirs in CODES_NAMES.items() for index in range(len(cubes[ours]))]
    if all(with_inputs):
        parameters = []
        for states, theirs in zip(cubes.values(), CODES_NAMES.values(), strict=True):
            parameters.append(np.atleast_2d(arrays[f"{theirs}_params"].read().T).T)
            if parameters[-1].shape != (len(states), parameters[0].shape[-1]):
                raise InputError(
                    f"{path}: {theirs}_params has the shape {parameters[-1].shape}. Give a row for each trajectory."
                )
        collection.inputs = np.concatenate(parameters)
    collection.times = arrays["timesteps"].read() if "timesteps" in arrays else np.linspace(0, 1, min(shapes)[0])
    with open_hdf5(path) as file:
        labels = [label.decode() if isinstance(label, bytes) else str(label) for label in file.attrs.get("labels", [])]
    collection.names = labels if len(labels) == min(shapes)[1] else None
    return collection


def open_any(path: Path, cache: Path) -> DataSet:
    """Open one of lilan's data sets, or a CODES file, which is first converted into the folder `cache`."""
    if path.is_dir() or (path.exists() and not holds_arrays(path)) or path.suffix.lower() in (".npy", ".npz", ".mat"):
        raise InputError(f"{path} is not an HDF5 data set. Convert it first with `lilan import`.")
    if not is_codes(path):
        return DataSet(path)
    with open(path, "rb") as file:
        converted = cache / f"codes-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}.h5"
    if not converted.exists():
        header, splits, _ = assemble(read_codes(path), Options())
        make_folder(cache, "data_dir=DIR")
        write_dataset(converted, header, splits)
    return DataSet(converted)

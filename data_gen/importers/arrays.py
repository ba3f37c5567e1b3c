"""Named arrays in .npy, .npz, .mat, HDF5 and NetCDF files. No pickle is loaded."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from data_gen.base.errors import InputError, check_is_file, listing, readable
from data_gen.importers.netcdf import NETCDF_SUFFIXES, in_netcdf, is_netcdf
from data_gen.importers.series import Stored
from data_gen.sets.hdf5 import is_hdf5, local_arrays, open_hdf5

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".he5", *NETCDF_SUFFIXES)
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


def holds_arrays(path: Path) -> bool:
    if path.suffix.lower() in SUFFIXES:
        return True
    return path.is_file() and (is_hdf5(path) or is_netcdf(path))


def list_arrays(path: Path) -> dict[str, Stored]:
    """Return the arrays of a file by name, without reading their values."""
    check_is_file(path)
    suffix = path.suffix.lower()
    if is_netcdf(path):
        return in_netcdf(path)
    if is_hdf5(path) or suffix not in (".npy", ".npz", ".mat"):
        return _in_hdf5(path, transposed=suffix == ".mat")  # MATLAB's v7.3 files reverse the axes.
    with readable(path):
        if suffix == ".mat":
            import scipy.io  # It is slow to import.

            return {
                name: Stored(f"{path}:{name}", shape, kind.startswith(_MATLAB_NUMBERS), partial(_from_mat, path, name))
                for name, shape, kind in scipy.io.whosmat(path)
            }
        if suffix == ".npy":
            with open(path, "rb") as file:
                return {path.stem: Stored(str(path), *_npy_header(file), partial(_from_numpy, path, None))}
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
            return {
                name: Stored(f"{path}:{name}", *_npy_header(archive.open(member)), partial(_from_numpy, path, name))
                for name, member in members.items()
            }


def named_array(arrays: dict[str, Stored], name: str, path: Path) -> Stored:
    if name.strip("/") not in arrays:
        raise InputError(f"{path} has no array '{name}'. Choose from {describe_arrays(arrays)}.")
    return arrays[name.strip("/")]


def describe_arrays(arrays: dict[str, Stored]) -> str:
    return listing(f"{name} {array.shape}" for name, array in arrays.items()) or "none"


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype.kind in "fiu"


def _from_numpy(path: Path, name: str | None) -> np.ndarray:
    with readable(path), open(path, "rb") as file:
        content = np.load(file, allow_pickle=False)
        return content if name is None else content[name]


def _from_mat(path: Path, name: str) -> np.ndarray:
    import scipy.io

    with readable(path):
        return scipy.io.loadmat(path, variable_names=[name])[name]


def _in_hdf5(path: Path, transposed: bool) -> dict[str, Stored]:
    def read(name: str) -> np.ndarray:
        with open_hdf5(path) as file:
            return np.asarray(file[name][()]).T if transposed else np.asarray(file[name][()])

    step = -1 if transposed else 1
    with open_hdf5(path) as file:
        return {
            name: Stored(f"{path}:{name}", (array.shape or ())[::step], array.dtype.kind in "fiu", partial(read, name))
            for name, array in local_arrays(file).items()
        }

"""The reading of NetCDF files with Unidata's library, which unpacks values. Fill values become NaN."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import readable
from data_gen.base.files import reader_for
from data_gen.importers.series import Stored
from data_gen.sets.hdf5 import is_hdf5, local_arrays, open_hdf5

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
# Only NetCDF writes these. Plain HDF5 files have a scale_factor or a _FillValue too, with meanings of their own.
OWN_ATTRIBUTES = {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"}


def is_netcdf(path: Path) -> bool:
    if not is_hdf5(path):
        with open(path, "rb") as file:
            return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05")
    with open_hdf5(path) as file:
        arrays = local_arrays(file).values()  # This refuses links to other files.
        marked = any(OWN_ATTRIBUTES & set(holder.attrs) for holder in (file, *arrays))
    return marked or path.suffix.lower() in NETCDF_SUFFIXES


def in_netcdf(path: Path) -> dict[str, Stored]:
    """Return the variables of all groups of a file by their paths, without reading their values."""
    arrays = {}
    with _opened(path) as root:
        groups = [root]
        while groups:
            group = groups.pop(0)
            groups += group.groups.values()
            for own, variable in group.variables.items():
                name, kind = f"{group.path}/{own}".strip("/"), getattr(variable.dtype, "kind", "U")
                kept = slice(-1 if kind == "S" else None)  # Classic NetCDF gives text an axis for its characters.
                unit = str(getattr(variable, "units", "")).partition(" since ")[0] or None
                reader = partial(_read, path, name)
                arrays[name] = Stored(
                    f"{path}:{name}", variable.shape[kept], kind in "fiu", reader, variable.dimensions[kept], unit
                )
    return arrays


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    absolute = path.resolve()  # The library never takes an absolute path for a URL.
    with (
        readable(path),
        warnings.catch_warnings(action="ignore"),
        reader_for(path, "netCDF4").Dataset(absolute) as root,
    ):
        yield root


def _read(path: Path, name: str) -> np.ndarray:
    with _opened(path) as root:
        values = root[name][...]
        if values.dtype.kind in "fiu":
            return np.ma.filled(values.astype(float), np.nan)
        if values.dtype == "S1":
            return reader_for(path, "netCDF4").chartostring(np.ma.filled(values, b""))
        return np.asarray(values)

"""The reading of an OpenFOAM case's scalar fields: ASCII or binary, compressed or not, whole or decomposed."""

import gzip
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.errors import InputError, listing, readable
from data_gen.importers.text import is_number

# A field's file is held in memory while it is parsed, so it may unpack to this many bytes.
MAX_FIELD_BYTES = 1_000_000_000
MAX_FOLDERS = 200  # A longer run is thinned evenly to this many time folders, which bounds the time spent reading.
_INSIDE = re.compile(rb"internalField\s+(?:uniform\s+([^;\s]+)\s*;|nonuniform\s+(?:List<scalar>\s*)?(\d+)\s*([({]))")


def time_folders(path: Path) -> list[Path]:
    """Return the time folders of a case, or the folder itself if it holds T. Time 0 counts only if it is alone."""
    if _file(path, "T"):
        return [path]
    for pattern in ("*", "processor*/*"):
        found = [folder for folder in path.glob(pattern) if is_number(folder.name) and _file(folder, "T")]
        if later := [folder for folder in found if float(folder.name) > 0]:
            later.sort(key=lambda folder: (float(folder.name), folder))
            return later[:: divide_up(len(later), MAX_FOLDERS)]
    if _file(path / "0", "T"):
        return [path / "0"]
    raise InputError(f"{path} is no OpenFOAM case or time folder: it has no field T. Check the path.")


def read_cells(folder: Path, names: Sequence[str]) -> np.ndarray:
    """Return the named fields as an array (cell, name). A species without a file takes Ydefault, as in OpenFOAM."""
    default = _file(folder, "Ydefault")
    files = {name: _file(folder, name) or (None if name in ("T", "p") else default) for name in names}
    if missing := [name for name, file in files.items() if file is None]:
        raise InputError(f"{folder} has no field {listing(missing)}. Check that the case has this mechanism's species.")
    fields = [_inner_values(file) for file in files.values() if file]
    if len({len(field) for field in fields} - {1}) > 1:
        raise InputError(f"the fields in {folder} differ in their number of cells. Write that time again.")
    return np.column_stack(np.broadcast_arrays(*fields))


def _file(folder: Path, name: str) -> Path | None:
    """Return a field's file by its exact name, or else regardless of letter case."""
    files = {file.name.removesuffix(".gz"): file for file in folder.glob("*") if file.is_file()}
    alike = [file for own, file in files.items() if own.casefold() == name.casefold()]
    return files.get(name) or (alike[0] if len(alike) == 1 else None)


def _inner_values(path: Path) -> np.ndarray:
    with readable(path):
        opener = gzip.open if path.suffix == ".gz" else open
        with opener(path, "rb") as file:
            content = file.read(MAX_FIELD_BYTES + 1)
        if len(content) > MAX_FIELD_BYTES:
            raise InputError(f"{path} is larger than {MAX_FIELD_BYTES:,} bytes. Give one processor's folder.")
        inside = _INSIDE.search(content)
        if inside is None:
            raise ValueError("it has no internalField of scalars")
        uniform, length, bracket = inside.groups()
        if uniform:
            return np.array([float(uniform)])
        header, body, count = content[: inside.start()], content[inside.end() :], int(length)
        if bracket == b"{":  # The form COUNT{VALUE} repeats one value.
            return np.array([float(body[: body.index(b"}")])])
        if re.search(rb"format\s+binary", header):
            order = ">" if b"MSB" in header else "<"
            size = 4 if b"scalar=32" in header else 8
            return np.frombuffer(body, f"{order}f{size}", count).astype(float)
        return np.array(body[: body.index(b")")].split(), float).reshape(count)

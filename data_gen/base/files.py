"""Atomic file writes, which leave no partial file after a kill or a full disk, and helpers for reading files."""

import glob
import importlib
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError

# Short tables give a detector too little to tell code pages apart, so it chooses only among the usual encodings.
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1")
ENCODING_SAMPLE_BYTES = 50_000_000  # The detector sees this much of a file, which bounds its time and memory.
# chardet takes a short file for binary if it has DOS's end-of-file mark, or the escapes of a coloured log.
_WITHOUT_CONTROLS = bytes.maketrans(b"\x1a\x1b", b"  ")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which replaces `path` if the block ends without an error."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        if error.filename in (None, temporary, str(temporary)):
            error.filename = str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def write_file(path: Path, content: str | bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of killed writers of `path`. The caller must be its only writer."""
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*.tmp"):
        leftover.unlink(missing_ok=True)


def make_folder(path: Path, option: str) -> Path:
    """Create a folder and check that it is writable. `option` names the setting that chooses another folder."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {path} ({error.strerror}). Choose another with {option}."
        ) from None
    return path


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: Path, remedy: str) -> dict[str, np.ndarray]:
    try:
        with np.load(path) as arrays:
            return dict(arrays)
    except Exception:
        raise InputError(f"{path} is missing or corrupt. {remedy}") from None


def reader_for(path: Path, module: str) -> Any:
    """Import the optional library that reads `path`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {path} needs {module.partition('.')[0]}, of the extra lilan[formats]. "
            "In lilan's folder, run: pip install '.[formats]'"
        ) from None


def text_encoding(path: Path) -> str:
    """Return the encoding of a user's text file, as chardet detects it."""
    import chardet  # It is imported late, since a prediction from Python never needs it.

    with open(path, "rb") as file:
        sample = file.read(min(path.stat().st_size, ENCODING_SAMPLE_BYTES + 1)).translate(_WITHOUT_CONTROLS)
    found = chardet.detect(sample, max_bytes=ENCODING_SAMPLE_BYTES, include_encodings=ENCODINGS, compat_names=False)
    return found["encoding"] or "utf-8"

"""The run that a surrogate's file came from, and copies of that file."""

import json
import os
from contextlib import suppress
from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from lilan.saved.file import FILE_NAME, Metadata, Weights, digest, read_surrogate, write_surrogate


def run_folder_of(path: Path) -> Path | None:
    """Return the folder of the run to which a surrogate's file or folder belongs, or None if there is none."""
    folder = path if path.is_dir() else path.parent
    is_its_file = path.is_dir() or path.name == FILE_NAME
    return folder.absolute() if is_its_file and (folder / "config.yaml").is_file() else None


def metrics_of(metadata: Metadata, run_dir: Path | None) -> dict[str, float]:
    """Return the metrics in the file, and those in its run's metrics.json if that is from the same training."""
    metrics = metadata.test_error | {
        key: metadata.origin[key] for key in ("parameters", "steps", "train_seconds") if key in metadata.origin
    }
    if run_dir is not None:
        with suppress(OSError, ValueError, AttributeError):
            of_run = json.loads((run_dir / "metrics.json").read_text())
            if of_run.get("train_seconds") == metrics.get("train_seconds"):
                return metrics | of_run
    return metrics


def save_copy(metadata: Metadata, weights: Weights, path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write a surrogate to a file or into a folder. A different one is replaced only with `overwrite`."""
    file = Path(path).expanduser()
    if file.suffix != ".safetensors":
        if file.is_file():
            raise InputError(f"{file} is a file. Give a folder, or a name that ends with .safetensors.")
        file = file / FILE_NAME
    if file.exists() and not overwrite:
        with suppress(InputError):  # A file that cannot be read counts as a different one.
            stored, stored_weights = read_surrogate(file, Metadata)
            if stored.model_dump() == metadata.model_dump() and digest(stored_weights) == digest(weights):
                return file
        raise InputError(f"{file} exists and differs. Choose another path, or pass overwrite=True.")
    make_folder(file.parent, "another path")
    write_surrogate(file, metadata, weights)
    return file

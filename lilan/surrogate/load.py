"""Opening a saved file."""

import os
from pathlib import Path
from typing import Any

from lilan.saved.file import StepMetadata, read_surrogate
from lilan.surrogate.stepper import Stepper
from lilan.surrogate.surrogate import Surrogate


def load(path: str | os.PathLike[str]) -> Any:
    """Open a run's folder or its file. Returns a `Surrogate`, or a `Stepper` if it was trained with task=step."""
    metadata, weights = read_surrogate(Path(path).expanduser())
    return Stepper(metadata, weights) if isinstance(metadata, StepMetadata) else Surrogate(metadata, weights)

"""Opening a saved file."""

import os
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError
from lilan.nets.architecture import CUSTOM
from lilan.saved.file import M, Metadata, Weights, read_surrogate, task_of
from lilan.surrogate.runs import run_folder_of
from lilan.surrogate.scalars import presented
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.surrogate import Surrogate


def load(path: str | os.PathLike[str], network: type | None = None) -> Any:
    """Open a saved network. Nothing that the file names is imported or run.

    Parameters
    ----------
    path : path
        A run's folder, or a .safetensors file.
    network : type, optional
        The class that baseline=custom was trained with.

    Returns
    -------
    Surrogate or Stepper
        The latter if it was trained with task=step.
    """
    file = Path(path).expanduser()
    if task_of(file) == "step":
        from lilan.steppers.saved import StepMetadata  # Only a stepper's file needs the steppers.
        from lilan.steppers.surrogate.stepper import Stepper

        return Stepper(*_read(file, StepMetadata, network))
    metadata, weights = _read(file, Metadata, network)
    return presented((DrivenSurrogate if metadata.signal_names else Surrogate)(metadata, weights, run_folder_of(file)))


def _read(path: Path, kind: type[M], network: type | None) -> tuple[M, Weights]:
    metadata, weights = read_surrogate(path, kind)
    is_custom, has_class = metadata.architecture.method == CUSTOM, isinstance(network, type)
    if has_class and not is_custom:
        raise InputError(f"{path} holds one of lilan's own networks. Leave out the network.")
    if is_custom and not has_class:
        raise InputError(
            f"{path} holds a network of your own. Give its class, as in lilan.load(RUN, network=Network) "
            "or --network FILE.py:NAME."
        )
    return metadata.model_copy(update={"architecture": metadata.architecture.with_network(network)}), weights

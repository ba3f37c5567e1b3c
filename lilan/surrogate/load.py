"""Opening a saved file."""

import os
from pathlib import Path
from typing import Any

from data_gen.base.errors import InputError
from lilan.nets.architecture import CUSTOM
from lilan.saved.file import Metadata, StepMetadata, read_surrogate
from lilan.surrogate.signals.surrogate import DrivenSurrogate
from lilan.surrogate.stepper import Stepper
from lilan.surrogate.surrogate import Surrogate


def load(path: str | os.PathLike[str], network: type | None = None) -> Any:
    """Open a run's folder or its file. Returns a `Surrogate`, or a `Stepper` if it was trained with task=step.

    Loading runs nothing that the file names, so one that was trained with baseline=custom needs its `network` class.
    """
    metadata, weights = read_surrogate(Path(path).expanduser())
    is_custom, has_class = metadata.architecture.method == CUSTOM, isinstance(network, type)
    if has_class and not is_custom:
        raise InputError(f"{path} holds one of lilan's own networks. Leave out the network.")
    if is_custom and not has_class:
        raise InputError(
            f"{path} holds a network of your own. Give its class, as in lilan.load(RUN, network=Network) "
            "or --network FILE.py:NAME."
        )
    metadata = metadata.model_copy(update={"architecture": metadata.architecture.with_network(network)})
    if metadata.architecture.n_signals and isinstance(metadata, Metadata):
        return DrivenSurrogate(metadata, weights)
    return Stepper(metadata, weights) if isinstance(metadata, StepMetadata) else Surrogate(metadata, weights)

"""The checkpoint file: tensors and plain containers only, so it loads without unpickling any code."""

import io
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback, Timer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from data_gen.base.errors import InputError, first_line
from data_gen.base.files import write_file

# Version 2 adds a stepper's scaling, callbacks' states, and examples in files beside it. Version 3 adds the front's
# time, and more kinds of reaction. Version 4 adds invariants of states that the network gives as roots, choices, and
# the region in which runs fail. Version 5 adds signals, version 6 more kinds of front, and version 7 the linear
# constraints of the inputs.
FORMAT_VERSION = 7


@dataclass
class Progress:
    """The contents of a checkpoint. The batches and the learning rate follow from `global_step`."""

    architecture: dict[str, Any]
    scaling: dict[str, Any]
    data_digest: str
    global_step: int = 0
    seconds: float = 0.0
    rate_share: float = 1.0  # This stored factor on the learning rate is lowered whenever a step is not finite.
    state_dict: dict[str, Tensor] = field(default_factory=dict)
    optimizer_state: dict[str, Any] = field(default_factory=dict)
    best_state_dict: dict[str, Tensor] = field(default_factory=dict)
    best: dict[str, float] = field(default_factory=dict)  # It is the row of `history` with the lowest val/loss.
    history: list[dict[str, float]] = field(default_factory=list)
    recent_losses: list[float] = field(default_factory=list)  # They follow the last row of `history`.
    callback_states: dict[str, dict[str, Any]] = field(default_factory=dict)


def callback_states(callbacks: Iterable[Callback]) -> dict[str, dict[str, Any]]:
    """Return the callbacks' states that are plain data. Without the Timer's, each resume has the whole `max_time`."""
    states = {}
    for callback in callbacks:
        if not isinstance(callback, Timer) and (state := callback.state_dict()):
            with suppress(Exception):
                torch.save(state, buffer := io.BytesIO())
                buffer.seek(0)
                states[callback.state_key] = torch.load(buffer, weights_only=True)
    return states


def save_checkpoint(progress: Progress, path: Path) -> None:
    buffer = io.BytesIO()
    content = move_data_to_device(vars(progress), torch.device("cpu"))  # It must open without a GPU.
    torch.save({"format_version": FORMAT_VERSION, **content}, buffer)
    path.parent.mkdir(exist_ok=True)
    write_file(path, buffer.getvalue())


def load_checkpoint(path: Path) -> Progress:
    """Read a checkpoint, and refuse one that is corrupt or of a later format."""
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise ValueError("a checksum does not match")
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content.pop("format_version")
        if version <= FORMAT_VERSION:
            return Progress(**content)
    except Exception as error:
        raise InputError(
            f"{path} is corrupt or truncated ({first_line(error)[:80]}). "
            "Restore it, or start again with overwrite=true."
        ) from None
    raise InputError(
        f"{path} has format version {version}, and this lilan reads up to {FORMAT_VERSION}. Upgrade lilan."
    )

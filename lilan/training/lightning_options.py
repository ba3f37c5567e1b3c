"""A user's own Lightning callbacks, loggers and Trainer options, as the Trainer's arguments."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning.pytorch import callbacks, profilers
from lightning.pytorch.loggers import Logger

from data_gen.base.errors import InputError
from lilan.training.module import LOGGED

PROFILERS = {
    "simple": profilers.SimpleProfiler,
    "advanced": profilers.AdvancedProfiler,
    "pytorch": profilers.PyTorchProfiler,
}
FEATURES = {
    "enable_checkpointing": callbacks.Checkpoint,
    "enable_progress_bar": callbacks.ProgressBar,
    "enable_model_summary": callbacks.ModelSummary,
}


@dataclass(frozen=True)
class LightningOptions:
    """The callbacks, loggers and Trainer options that a user adds to a run."""

    callbacks: list[Any] = field(default_factory=list)
    loggers: list[Logger] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        watching = (callbacks.EarlyStopping, callbacks.ModelCheckpoint)
        for callback in self.callbacks:
            if type(callback) in watching and callback.monitor not in (None, "step", *LOGGED):
                raise InputError(f"a callback monitors '{callback.monitor}', but a run logs {', '.join(LOGGED)}.")

    def arguments(self, folder: Path, ours: list[Any]) -> dict[str, Any]:
        """Return the Trainer's arguments, with `ours` as its first callbacks and Lightning's own files in `folder`."""
        wanted = {key: any(isinstance(one, kind) for one in self.callbacks) for key, kind in FEATURES.items()}
        arguments = wanted | {"default_root_dir": folder} | self.options
        if isinstance(name := arguments.get("profiler"), str) and name in PROFILERS:
            arguments["profiler"] = PROFILERS[name](dirpath=folder, filename="profile")
        return arguments | {"callbacks": [*ours, *self.callbacks], "logger": self.loggers or False}

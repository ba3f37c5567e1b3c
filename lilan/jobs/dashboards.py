"""What a run sends to W&B and TensorBoard."""

import io
import netrc
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

import numpy as np
from PIL import Image

from data_gen.files import write_file
from lilan.jobs.settings import Settings


class WeightsAndBiases:
    def __init__(self, settings: Settings, folder: Path) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.wandb = wandb
        identity = folder / "wandb" / "run_id"  # a resumed job continues its run
        if not identity.exists():
            identity.parent.mkdir(exist_ok=True)
            write_file(
                identity, ("WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID")) or uuid.uuid4().hex[:12]
            )
        mode: Any = wandb_mode()
        self.run = wandb.init(
            project=settings.logger.project,
            group=settings.logger.group,
            name=folder.name,
            id=identity.read_text(),
            resume="allow" if mode == "online" else None,
            dir=folder,
            config=settings.model_dump(),
            mode=mode,
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", x_disable_stats=mode != "online"),
        )

    def log(self, step: int, values: Mapping[str, float], pictures: Mapping[str, bytes]) -> None:
        images = {name: self.wandb.Image(Image.open(io.BytesIO(png))) for name, png in pictures.items()}
        self.run.log({**values, **images}, step=step)

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        self.run.summary.update(dict(metrics))
        artifact = self.wandb.Artifact(f"surrogate-{self.run.id}", type="model")
        artifact.add_file(str(surrogate), policy="immutable", skip_cache=True)
        self.run.log_artifact(artifact)

    def close(self, failed: bool) -> None:
        self.run.finish(exit_code=int(failed))


class TensorBoard:
    def __init__(self, settings: Settings, folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter
        from torch.utils.tensorboard.summary import hparams

        self.writer = SummaryWriter(str(folder / "tensorboard"))
        compared = ("seed", "problem.name", "task.name", "variant.name", "baseline.name", "hparams.", "symmetry.")
        values = {key: value for key, value in settings.flat().items() if key.startswith(compared)}
        values = {key: "null" if value is None else value for key, value in values.items()}
        # Written into this run's own file at the start, so that the comparison is live too.
        for summary in hparams(values, {"val/relative_error": 0, "test/relative_error": 0})[:2]:
            self.writer._get_file_writer().add_summary(summary)

    def log(self, step: int, values: Mapping[str, float], pictures: Mapping[str, bytes]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)
        for name, png in pictures.items():
            self.writer.add_image(name, np.asarray(Image.open(io.BytesIO(png)).convert("RGB")), step, dataformats="HWC")
        self.writer.flush()

    def conclude(self, metrics: Mapping[str, float], surrogate: Path) -> None:
        self.log(int(metrics["steps"]), {key: value for key, value in metrics.items() if key.startswith("test/")}, {})

    def close(self, failed: bool) -> None:
        self.writer.close()


Dashboard = WeightsAndBiases | TensorBoard


@contextmanager
def open_dashboards(settings: Settings, folder: Path) -> Iterator[list[Dashboard]]:
    """Each is closed with the job's outcome, so jobs never merge into one run and a crash shows as a crash."""
    boards: list[Dashboard] = []
    with ExitStack() as stack:
        for wanted, kind in ((settings.logger.wandb, WeightsAndBiases), (settings.logger.tensorboard, TensorBoard)):
            if wanted:
                boards.append(stack.enter_context(_closing(kind(settings, folder.resolve()))))
        yield boards


@contextmanager
def _closing(board: Dashboard) -> Iterator[Dashboard]:
    try:
        yield board
    except BaseException:
        with suppress(Exception):  # the job's own error is the one to show
            board.close(failed=True)
        raise
    board.close(failed=False)


def wandb_mode() -> str:
    """Online only where a key is at hand, since W&B would otherwise prompt for one."""
    wanted = os.environ.get("WANDB_MODE", "online")
    if wanted in ("offline", "dryrun", "disabled"):
        return "disabled" if wanted == "disabled" else "offline"
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        stored = host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        stored = False
    return "online" if stored or os.environ.get("WANDB_API_KEY") else "offline"

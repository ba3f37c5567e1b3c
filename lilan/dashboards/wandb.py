"""The dashboard of Weights & Biases (W&B)."""

import io
import logging
import os
import shlex
import sys
import urllib.error
import urllib.request
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from PIL import Image

from data_gen.base.errors import first_line
from data_gen.base.files import write_file
from lilan.dashboards.base import Dashboard
from lilan.dashboards.guarded import within

# These time-outs apply to the server's first answer, to starting and finishing a run, and to stopping W&B's service.
# They are short, so that a dead server hardly delays a job, and the last two fit within the guard's ENDING_SECONDS.
ANSWER_SECONDS, INIT_SECONDS, FINISH_SECONDS, LEAVE_SECONDS = 4, 10, 12, 2


class WeightsAndBiases(Dashboard):
    """A W&B run, which is online if there are credentials and the server answers, and otherwise offline."""

    name = "W&B"

    def __init__(self, config: dict[str, Any], folder: Path, project: str, group: str | None) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        self.wandb = wandb
        self.hooks = (sys.exit, sys.excepthook)  # W&B replaces these, and `abandon` restores them.
        self.owns_service = "WANDB_SERVICE" not in os.environ  # Otherwise the caller is using W&B too.
        self.children = set(psutil.Process().children())  # W&B's service will be a child that is not among these.
        self.options = {"project": project, "group": group, "name": folder.name, "dir": folder, "config": config}
        self.options["id"] = _run_id(folder)
        mode, url = wandb_mode()
        try:
            if mode == "online":
                _check_reachable(url)
            self.run = self._start(mode)
        except Exception as error:
            if mode != "online":
                raise
            logging.getLogger("lilan").warning(
                "W&B at %s cannot be used (%s), so this run is logged offline.", url, first_line(error)[:120]
            )
            self.abandon()
            self.run = self._start("offline")
        self.logs = str(Path(self.run.dir).parent)

    def _start(self, mode: Any) -> Any:
        own: dict[str, Any] = {"x_disable_stats": True}
        if mode == "online":
            own = {"init_timeout": INIT_SECONDS, "finish_timeout": FINISH_SECONDS, "finish_timeout_raises": True}
        settings = self.wandb.Settings(silent=True, console="off", **own)
        resume: Any = "allow" if mode == "online" else None
        options: dict[str, Any] = self.options
        return self.wandb.init(**options, resume=resume, mode=mode, reinit="create_new", settings=settings)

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
        self.abandon()

    def remedy(self) -> str:
        return f"The run's folder is complete without it. Upload it later with: wandb sync {shlex.quote(self.logs)}"

    def abandon(self) -> None:
        """Stop W&B's service and remove its exit hooks, which would otherwise stay in the caller's process."""
        if not self.owns_service:
            return
        if within(self.wandb.teardown, LEAVE_SECONDS):
            for child in set(psutil.Process().children()) - self.children:
                with suppress(psutil.Error):
                    if child.name().startswith("wandb"):
                        child.kill()
        sys.exit, sys.excepthook = self.hooks


def _run_id(folder: Path) -> str:
    """Return the run's W&B id, which is stored in its folder so that a resumed job continues the same run."""
    file = folder / "wandb" / "run_id"
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        from_sweep = os.environ.get("WANDB_RUN_ID") if "WANDB_SWEEP_ID" in os.environ else None
        write_file(file, from_sweep or uuid.uuid4().hex[:12])
    return file.read_text()


def wandb_mode() -> tuple[str, str]:
    """Return the mode and the address from W&B's settings. It is online only with credentials, or W&B would prompt."""
    from wandb.sdk import wandb_setup
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb_setup.singleton().settings
    if settings.mode == "disabled":
        return "disabled", settings.base_url
    if settings.mode in ("offline", "dryrun"):
        return "offline", settings.base_url
    known = settings.api_key or settings.identity_token_file
    with suppress(Exception):  # A malformed key counts as none.
        known = known or read_netrc_auth(host=settings.base_url)
    return "online" if known else "offline", settings.base_url


def _check_reachable(url: str) -> None:
    """Raise unless the server gives some answer, even an error. W&B itself would try a dead address for minutes."""
    with suppress(urllib.error.HTTPError):
        urllib.request.urlopen(urllib.request.Request(url, method="HEAD"), timeout=ANSWER_SECONDS).close()

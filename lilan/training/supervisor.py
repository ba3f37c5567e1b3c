"""The callback that sets the rate, validates, keeps the best weights, checkpoints, and stops on faults."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from data_gen.errors import InputError, Stopped
from lilan.training.batches import Batches
from lilan.training.checkpoint import Progress, save_checkpoint
from lilan.training.growth import Explore, Growth
from lilan.training.module import SurrogateModule
from lilan.training.optimizers import learning_rate
from lilan.training.recovery import RATE_CUT, TRIES, Recovery


class Diverged(InputError):
    """The loss or a gradient is not finite."""


class Supervisor(Callback):
    """Stands in for Lightning's checkpoints, whose `last.ckpt` lags and whose resumed schedules keep their old end."""

    def __init__(
        self,
        module: SurrogateModule,
        data: Batches,
        progress: Progress,
        total_steps: int,
        checkpoint: Path,
        checkpoint_seconds: float,
        on_validation: Callable[[Progress], None],
        growth: Growth,
        explore: Explore | None,
    ) -> None:
        self.growth, self.explore = growth, explore
        self.module, self.data, self.progress, self.total_steps = module, data, progress, total_steps
        self.checkpoint, self.checkpoint_seconds, self.on_validation = checkpoint, checkpoint_seconds, on_validation
        self.interval = max(1, total_steps // module.settings.validations)
        self.received = self.agreed_signal = 0
        self.recovery = Recovery()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.progress.optimizer_state:
            trainer.optimizers[0].load_state_dict(self.progress.optimizer_state)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._on_signal)
        self.saved_at = self.validated_at = time.monotonic()
        self.validated_step = self.progress.global_step
        if trainer.is_global_zero and not self.progress.history:
            self._validate()

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        step, loss, self.module.step_loss = self.progress.global_step, self.module.step_loss, 0.0
        received = self.received
        if trainer.world_size > 1:  # all ranks must take the same decisions
            flags = torch.tensor([loss, received == signal.SIGINT, received == signal.SIGTERM], device=pl_module.device)
            loss, interrupted, terminated = trainer.strategy.reduce(flags, reduce_op="mean").tolist()
            received = signal.SIGTERM if terminated else signal.SIGINT if interrupted else 0
        gradients = [parameter.grad.view(-1) for parameter in optimizer.param_groups[0]["params"]]
        rate = self.progress.rate_share * learning_rate(self.module.settings, step, self.total_steps)
        if math.isfinite(loss + float(torch.cat(gradients).abs().max().square())):
            self.progress.recent_losses.append(loss)
            self.recovery.note(step, optimizer)
        else:
            self._go_back(optimizer, "gradient" if math.isfinite(loss) else "loss", trainer.is_global_zero)
            rate = 0.0
        optimizer.param_groups[0]["lr"] = rate
        self.agreed_signal = received

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        progress = self.progress
        step = self.data.first_step + trainer.global_step
        if step == progress.global_step:  # gradients are still being accumulated
            return
        progress.global_step = step
        last = step == self.total_steps
        if step in self.growth.steps and not last:
            if trainer.is_global_zero and self.explore:
                self.growth.save(step, self.explore(step))
            trainer.strategy.barrier()
            self.growth.load(step)
        if trainer.is_global_zero:
            if step % self.interval == 0 or last:
                self._validate()
            if last or self.agreed_signal or time.monotonic() - self.saved_at >= self.checkpoint_seconds:
                self._save(trainer)
        if self.agreed_signal:
            trainer.strategy.barrier()
            name = signal.Signals(self.agreed_signal).name
            message = f"stopped by {name} and saved at step {step}. Run the same command with resume=true to go on."
            raise Stopped(message, int(self.agreed_signal))

    def _go_back(self, optimizer: Any, cause: str, speaks: bool) -> None:
        progress = self.progress
        fault = f"the {cause} is not finite at step {progress.global_step + 1}"
        if progress.global_step == 0:
            raise Diverged(f"{fault}, before anything was learnt. Check the data, or try trainer.precision=float64.")
        if progress.rate_share <= RATE_CUT**TRIES or not self.recovery.states:
            raise Diverged(f"{fault}, even at {progress.rate_share:.3g} of the rate. Lower hparams.learning_rate.")
        progress.rate_share *= RATE_CUT
        step = self.recovery.restore(optimizer)
        if speaks:
            remedy = f"Going on from the weights of step {step}, at {progress.rate_share:.3g} of the rate."
            logging.getLogger("lilan").warning("%s. %s", fault, remedy)

    def _on_signal(self, number: int, frame: Any) -> None:
        self.received = number

    def _validate(self) -> None:
        progress, now = self.progress, time.monotonic()
        step, losses = progress.global_step, progress.recent_losses
        row: dict[str, float] = {"step": step}
        row["val/loss"], row["val/relative_error"] = self.module.score(self.data.val)
        if losses:
            row["train/loss"] = sum(losses) / len(losses)
            row["learning_rate"] = progress.rate_share * learning_rate(self.module.settings, step - 1, self.total_steps)
            row["steps_per_second"] = (step - self.validated_step) / (now - self.validated_at)
        progress.history.append(row)
        progress.recent_losses = []
        if not progress.best or row["val/loss"] < progress.best["val/loss"] or math.isnan(progress.best["val/loss"]):
            weights = self.module.model.network.state_dict()
            progress.best, progress.best_state_dict = row, {name: w.to("cpu", copy=True) for name, w in weights.items()}
        self.on_validation(progress)
        self.validated_step, self.validated_at = step, time.monotonic()

    def _save(self, trainer: Trainer) -> None:
        now = time.monotonic()
        self.progress.seconds += now - self.saved_at
        self.saved_at = now
        self.progress.state_dict = dict(self.module.model.network.state_dict())
        self.progress.optimizer_state = trainer.optimizers[0].state_dict()
        save_checkpoint(self.progress, self.checkpoint)

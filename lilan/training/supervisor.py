"""The callback that keeps the history and the best weights, checkpoints, and recovers from faults."""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from data_gen.base.errors import InputError, Stopped
from lilan.training.batches import Batches
from lilan.training.checkpoint import Progress, callback_states, save_checkpoint
from lilan.training.growth import Explore, Growth
from lilan.training.module import LearningModule
from lilan.training.recovery import RATE_CUT, TRIES, Recovery


class Diverged(InputError):
    """The loss, a gradient or the validation error is not finite."""


class Supervisor(Callback):
    """Stands in for Lightning's checkpoints, whose `last.ckpt` lags and whose resumed schedules keep their old end."""

    def __init__(
        self,
        module: LearningModule,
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
        self.received = 0  # the number of a signal to this process
        self.agreed_signal = 0  # and of one that all ranks know of
        self.earlier_sigterm: Any = signal.getsignal(signal.SIGTERM)
        self.must_save = False
        self.recovery = Recovery()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.progress.optimizer_state:
            trainer.optimizers[0].load_state_dict(self.progress.optimizer_state)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if state := self.progress.callback_states.get(callback.state_key):
                callback.load_state_dict(state)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._on_signal)
        self.saved_at, self.validated_at = time.monotonic(), time.monotonic()
        self.validated_step = self.progress.global_step
        self.module.recent_losses = list(self.progress.recent_losses)
        if trainer.is_global_zero and not self.progress.history:
            scores = self.module.score_validation(self.data.val)
            if _are_finite(scores):  # untrained weights may overflow
                self._record(scores)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        step, loss, received = self.progress.global_step, self.module.step_loss, self.received
        if trainer.world_size > 1:  # all ranks must take the same decisions
            flags = torch.tensor([loss, received == signal.SIGINT, received == signal.SIGTERM], device=pl_module.device)
            loss, interrupted, terminated = trainer.strategy.reduce(flags, reduce_op="mean").tolist()
            if terminated:
                received = signal.SIGTERM
            elif interrupted:
                received = signal.SIGINT
            self.module.step_loss = loss
        gradients = [weight.grad for weight in optimizer.param_groups[0]["params"] if weight.grad is not None]
        share = self.progress.rate_share
        if math.isfinite(loss + float(torch.stack(torch._foreach_norm(gradients)).sum())):
            self.recovery.note(step, optimizer)
        else:
            cause = "gradient" if math.isfinite(loss) else "loss"
            self._go_back(optimizer, f"the {cause} is not finite at step {step + 1}", trainer.is_global_zero)
            share = 0.0
        if share != self.module.rate_share:
            self.module.rate_share = share
        self.agreed_signal = received

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        progress = self.progress
        step = self.data.first_step + trainer.global_step
        if step == progress.global_step:  # gradients are still being accumulated
            return
        progress.global_step = step
        if step in self.growth.steps and step < self.total_steps:
            if trainer.is_global_zero and self.explore:
                self.growth.save(step, self.explore(step))
            trainer.strategy.barrier()
            self.growth.load(step)
        if step % self.data.interval and step < self.total_steps:  # or else after the validation that is due
            self._save_and_stop(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _are_finite(self.module.scores):  # every rank has scored the same split with the same weights
            fault = f"the validation error is not finite at step {self.progress.global_step}"
            self._go_back(trainer.optimizers[0], fault, trainer.is_global_zero)
        elif trainer.is_global_zero:
            self._record(self.module.scores)
        self._save_and_stop(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            if not self.progress.best:
                raise Diverged(
                    "the validation error was never finite. Check the data, or try trainer.precision=float64."
                )
            self._save(trainer)

    def _save_and_stop(self, trainer: Trainer) -> None:
        """Save if a checkpoint is due, and stop if a signal has come."""
        is_due = self.must_save or time.monotonic() - self.saved_at >= self.checkpoint_seconds
        if (is_due or self.agreed_signal) and trainer.is_global_zero:
            self._save(trainer)
        if self.agreed_signal:
            trainer.strategy.barrier()
            name, step = signal.Signals(self.agreed_signal).name, self.progress.global_step
            message = f"stopped by {name} and saved at step {step}. Run the same command with resume=true to go on."
            raise Stopped(message, int(self.agreed_signal))

    def _go_back(self, optimizer: Any, fault: str, speaks: bool) -> None:
        progress = self.progress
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
        """Under submitit, SIGTERM comes before its own signal to requeue the job, which must then be alive."""
        is_submitits = str(getattr(self.earlier_sigterm, "__module__", "")).startswith("submitit")
        if number == signal.SIGTERM and (is_submitits or "SUBMITIT_EXECUTOR" in os.environ):
            self.must_save = True
            if is_submitits:
                self.earlier_sigterm(number, frame)
        else:
            self.received = number

    def _record(self, scores: dict[str, float]) -> None:
        progress, step = self.progress, self.progress.global_step
        row: dict[str, float] = {"step": step, **scores}
        if step > self.validated_step:
            row["steps_per_second"] = (step - self.validated_step) / (time.monotonic() - self.validated_at)
        progress.history.append(row)
        if not (progress.best and _are_finite(progress.best)) or row["val/loss"] < progress.best["val/loss"]:
            weights = self.module.network.state_dict()
            progress.best = row
            progress.best_state_dict = {name: weight.to("cpu", copy=True) for name, weight in weights.items()}
        self.on_validation(progress)
        self.validated_step, self.validated_at = step, time.monotonic()

    def _save(self, trainer: Trainer) -> None:
        now = time.monotonic()
        self.progress.seconds += now - self.saved_at
        self.saved_at, self.must_save = now, False
        self.progress.recent_losses = list(self.module.recent_losses)
        self.progress.callback_states = callback_states(trainer.callbacks)  # type: ignore[attr-defined]
        self.progress.state_dict = dict(self.module.network.state_dict())
        self.progress.optimizer_state = trainer.optimizers[0].state_dict()
        save_checkpoint(self.progress, self.checkpoint)


def _are_finite(scores: dict[str, float]) -> bool:
    return math.isfinite(scores["val/loss"] + scores["val/relative_error"])

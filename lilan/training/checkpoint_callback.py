"""The callback that keeps the history and the best weights, checkpoints, and recovers from faults."""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from data_gen.base.errors import InputError, Stopped
from lilan.training.added_examples import AddedExamples, Explore
from lilan.training.checkpoint import Progress, callback_states, save_checkpoint
from lilan.training.module import LearningModule
from lilan.training.recovery import RATE_CUT, TRIES, Recovery

# A run on a GPU waits for its losses and looks for a signal only after so many steps or seconds.
CHECK_STEPS, CHECK_SECONDS = 50, 10


class Diverged(InputError):
    """The loss, a gradient or the validation error is not finite."""


@dataclass(eq=False)
class CheckpointCallback(Callback):
    """The callback that records validations, writes checkpoints, stops at a signal, and rolls back a diverged run.

    It replaces Lightning's checkpoints, whose `last.ckpt` lags and whose resumed schedules keep their old end.
    """

    module: LearningModule
    added: AddedExamples
    progress: Progress
    checkpoint: Path
    checkpoint_seconds: float
    on_validation: Callable[[Progress], None]
    explore: Explore | None

    def __post_init__(self) -> None:
        self.data, self.recovery = self.added.data, Recovery()
        self.received, self.agreed_signal = 0, 0  # These signals have reached this rank, and are known to all ranks.
        self.earlier_sigterm: Any = signal.getsignal(signal.SIGTERM)
        self.must_save, self.is_checked, self.next_check, self.checked_at = False, True, 0, time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Restore the optimiser and the callbacks, catch signals, and validate an untrained network."""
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
            if _are_finite(scores):  # Untrained weights may overflow.
                self._record(scores)

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        """Roll back and skip this step if its loss or its gradient is not finite."""
        step, factor = self.progress.global_step, self.progress.rate_share
        self.is_checked = self._must_check(trainer, step)
        if self.is_checked:
            loss, norm = self._read(trainer, optimizer)
            if math.isfinite(loss + norm):
                self.recovery.note(step, optimizer)
            else:
                cause = "gradient" if math.isfinite(loss) else "loss"
                self._roll_back(optimizer, f"the {cause} is not finite at step {step + 1}", trainer.is_global_zero)
                factor = 0.0
        if factor != self.module.rate_factor:
            self.module.rate_factor = factor

    def _must_check(self, trainer: Trainer, step: int) -> bool:
        """Say whether to read the loss, which waits for a GPU. Weights that are not finite stay so until then."""
        if self.module.device.type == "cpu" or step >= self.next_check or (self.received and trainer.world_size == 1):
            return True
        return (step + 1) % self.data.interval == 0 or step + 1 in (self.data.total_steps, *self.added.steps)

    def _read(self, trainer: Trainer, optimizer: Any) -> tuple[float, float]:
        """Return this step's loss and gradient norm. All ranks get the same, and so take the same decisions."""
        module, step, now = self.module, self.progress.global_step, time.monotonic()
        gradients = [weight.grad for weight in optimizer.param_groups[0]["params"] if weight.grad is not None]
        norm = torch.stack(torch._foreach_norm(gradients)).sum()
        if trainer.world_size == 1 and norm.is_cpu:
            self.agreed_signal = self.received
            return module.step_loss, float(norm)
        pace = (now - self.checked_at) / (len(module.unread_losses) + 1)
        known = [self.received == signal.SIGINT, self.received == signal.SIGTERM, pace]
        losses = [*module.unread_losses, torch.as_tensor(module.step_loss)]
        values = torch.stack([norm, *losses]).double()
        if trainer.world_size > 1:
            values = torch.cat([values, torch.tensor(known).to(values, non_blocking=True)])
            values = trainer.strategy.reduce(values, reduce_op="mean")
        *numbers, interrupted, terminated, pace = values.tolist() + (known if trainer.world_size == 1 else [])
        module.unread_losses.clear()
        module.note_losses(numbers[1:-1])
        module.step_loss = numbers[-1]
        if terminated or interrupted:
            self.agreed_signal = signal.SIGTERM if terminated else signal.SIGINT
        self.checked_at, self.next_check = now, step + max(1, min(CHECK_STEPS, int(CHECK_SECONDS / max(pace, 1e-9))))
        return numbers[-1], numbers[0]

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Count the step, add examples if a round is due, and save or stop unless a validation will do so."""
        progress = self.progress
        step = self.data.first_step + trainer.global_step
        if step == progress.global_step:  # Gradients are still being accumulated.
            return
        progress.global_step = step
        if step in self.added.steps and step < self.data.total_steps:
            if trainer.is_global_zero and self.explore:
                self.added.save(step, self.explore(step))
            trainer.strategy.barrier()
            self.added.load(step)
        is_validated = step % self.data.interval == 0 or step == self.data.total_steps
        if self.is_checked and not is_validated:
            self._save_and_stop(trainer)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not _are_finite(self.module.scores):  # Every rank has scored the same split with the same weights.
            fault = f"the validation error is not finite at step {self.progress.global_step}"
            self._roll_back(trainer.optimizers[0], fault, trainer.is_global_zero)
        elif trainer.is_global_zero:
            self._record(self.module.scores)
        self._save_and_stop(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and not self.progress.best:
            raise Diverged("the validation error was never finite. Check the data, or try trainer.precision=float64.")
        if trainer.is_global_zero:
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

    def _roll_back(self, optimizer: Any, fault: str, logs: bool) -> None:
        progress = self.progress
        if progress.global_step == 0:
            raise Diverged(f"{fault}, before anything was learnt. Check the data, or try trainer.precision=float64.")
        if progress.rate_share <= RATE_CUT**TRIES or not self.recovery.states:
            raise Diverged(f"{fault}, even at {progress.rate_share:.3g} of the rate. Lower hparams.learning_rate.")
        progress.rate_share *= RATE_CUT
        step = self.recovery.restore(optimizer)
        if logs:
            remedy = f"Going on from the weights of step {step}, at {progress.rate_share:.3g} of the rate."
            logging.getLogger("lilan").warning("%s. %s", fault, remedy)

    def _on_signal(self, number: int, frame: Any) -> None:
        """Note a signal. Under submitit, SIGTERM only saves, since the job must live until it is requeued."""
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

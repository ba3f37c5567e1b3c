"""The LightningModule that trains every method."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from data_gen.base.errors import first_line
from lilan.training.batches import Batches, MicroBatch
from lilan.training.objective import Objective
from lilan.training.optimizers import build_optimizer, learning_rate
from lilan.training.settings import Hparams

LOGGED = ("val/loss", "val/relative_error", "train/loss", "learning_rate")


class LearningModule(LightningModule):
    """The LightningModule that minimises an objective with the optimiser and schedule of `hparams`."""

    def __init__(self, objective: Objective, hparams: Hparams) -> None:
        super().__init__()
        self.objective, self.settings = objective, hparams
        self.batch_loss: Callable[..., Tensor] = objective.batch_loss
        self.step_loss: Any = 0.0  # On a GPU it stays a tensor, since reading one waits for the device.
        self.unread_losses: list[Tensor] = []  # These are the losses of earlier steps that are still on the GPU.
        self.rate_factor = 1.0
        # They span all resumes. Without them, the Trainer's own count applies.
        self.first_step, self.total_steps = 0, 0
        self.recent_losses: list[float] = []  # These are the losses since the last validation.
        self.scores: dict[str, float] = {}  # These are the last validation's scores.

    def __setattr__(self, name: str, value: Any) -> None:
        """Skip torch's checks for a name that Lightning sets forty times a step, at 5 % of a small step's cost."""
        if name == "_current_fx_name":
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    @property
    def network(self) -> nn.Module:
        return self.objective.model.network

    def compile_steps(self, data: Batches) -> None:
        """Compile the loss and try it, since torch.compile notices a missing compiler only at its first call."""
        torch.compiler.reset()  # An earlier job's graphs would count against the limit on recompiling.
        example = next(data.batches(0, self.trainer.global_rank, self.trainer.world_size))
        try:
            compiled = torch.compile(self.objective.batch_loss, dynamic=False, options={"compile_threads": 1})
            compiled(*(tensor.to(self.device) for tensor in example.tensors)).backward()
            self.batch_loss = compiled
        except Exception as error:
            reason = first_line(error)[:120]
            logging.getLogger("lilan").warning("trainer.compile failed (%s). Going on without.", reason)
        self.zero_grad()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build_optimizer(self.network, self.settings, self.objective.fused)

    def on_train_start(self) -> None:
        planned = self.total_steps or self.trainer.estimated_stepping_batches
        self._last_step = planned if planned > 0 else math.inf

    def training_step(self, batch: MicroBatch) -> Tensor:
        loss = self.batch_loss(*batch.tensors)
        if batch.weight != 1:
            loss = batch.weight * loss
        value, count = loss.item() if loss.is_cpu else loss.detach(), self.trainer.accumulate_grad_batches
        self.step_loss = value if count == 1 else self.step_loss + value / count
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        step = self.first_step + self.trainer.global_step
        optimizer.param_groups[0]["lr"] = self.rate_factor * learning_rate(self.settings, step, self._last_step)
        if isinstance(self.step_loss, Tensor):
            self.unread_losses.append(self.step_loss)
        else:
            self.note_losses([self.step_loss])
        self.step_loss = 0.0

    def note_losses(self, losses: list[float]) -> None:
        self.recent_losses.extend(filter(math.isfinite, losses))

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        for parameter in optimizer.param_groups[0]["params"]:  # zero_grad's wrappers cost 3 % of a small step.
            parameter.grad = None

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Copy the first rank's weights to all, since different processors round apart and SOAP amplifies that."""
        if self.trainer.world_size > 1:
            weights = list(self.network.parameters())
            joined = torch.nn.utils.parameters_to_vector(weights)
            torch.distributed.broadcast(joined, 0)
            parts = joined.split([weight.numel() for weight in weights])
            torch._foreach_copy_(list(weights), list(map(Tensor.view_as, parts, weights)))

    def validation_step(self, batch: MicroBatch) -> None:
        self.log_dict(self.score_validation(batch.split), batch_size=1, prog_bar=True)
        # Loggers use it as their x axis.
        self.log("step", float(self.first_step + self.trainer.global_step), batch_size=1)

    def test_step(self, batch: MicroBatch) -> None:
        self.log_dict(self._scored("test", batch.split), batch_size=1)

    def _scored(self, name: str, split: Any) -> dict[str, float]:
        """Score a whole split on every rank, so that each example counts once."""
        was_training = self.objective.training
        with torch.inference_mode(False), torch.no_grad():  # In inference mode, Jacobians are silently zero.
            loss, error = self.objective.eval().score(split)
        self.objective.train(was_training)
        return {f"{name}/loss": loss, f"{name}/relative_error": error}

    def score_validation(self, split: Any) -> dict[str, float]:
        """Score the validation split, and add the mean training loss since the last validation."""
        if self.unread_losses:  # Under a user's own Trainer, no callback has read them.
            self.note_losses(torch.stack(self.unread_losses).tolist())
            self.unread_losses.clear()
        self.scores = self._scored("val", split)
        if self.recent_losses:
            self.scores["train/loss"] = sum(self.recent_losses) / len(self.recent_losses)
            self.scores["learning_rate"] = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.recent_losses = []
        return self.scores

"""The LightningModule that trains every method."""

import logging
import os
import shutil
import sys
from collections.abc import Callable

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lilan.nets.model import Model
from lilan.training.data_module import Split
from lilan.training.losses import Batch, Loss
from lilan.training.optimizers import build_optimizer
from lilan.training.settings import Hparams

VALIDATION_POINTS = 8192  # evaluated at once


class SurrogateModule(LightningModule):
    def __init__(self, model: Model, loss: Loss, hparams: Hparams, by_patch: bool) -> None:
        super().__init__()
        self.model, self.loss, self.settings, self.by_patch = model, loss, hparams, by_patch
        self.step_loss = 0.0
        self.batch_loss: Callable[..., Tensor] = self._batch_loss

    def _batch_loss(self, inputs: Tensor, times: Tensor, states: Tensor, norms: Tensor) -> Tensor:
        return self.loss(self.model.reduced(inputs, times, self.by_patch), Batch(inputs, times, states, norms))

    def compile_steps(self) -> None:
        """torch.compile fuses a step's many small operations. On a CPU it needs a C++ compiler."""
        if shutil.which(os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")):
            torch.compiler.reset()  # an earlier job's graphs would count against the limit on recompiling
            self.batch_loss = torch.compile(self._batch_loss, dynamic=False, options={"compile_threads": 1})
        else:
            logging.getLogger("lilan").warning(
                "trainer.compile found no C++ compiler, so steps take about twice as long."
            )

    def training_step(self, batch: Batch) -> Tensor:
        loss = batch.share * self.batch_loss(*batch[:4])
        self.step_loss += loss.item() / self.trainer.accumulate_grad_batches
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build_optimizer(self.model.network, self.settings)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        for parameter in optimizer.param_groups[0]["params"]:  # zero_grad's wrappers cost 3 % of a small step
            parameter.grad = None

    @torch.no_grad()
    def score(self, split: Split) -> tuple[float, float]:
        """The loss and R2 of a whole split. One process computes them, so each trajectory counts once."""
        self.model.eval()
        loss = error = 0.0
        size = max(1, VALIDATION_POINTS // split.times.shape[1])
        for start in range(0, len(split), size):
            rows = slice(start, start + size)
            inputs, times, states, norms = (part.to(self.device) for part in split.batch(rows)[:4])
            batch = Batch(inputs, times, states, norms)
            predicted = self.model.reduced(inputs, times)
            present = torch.arange(times.shape[1]) < torch.from_numpy(split.lengths[rows, None])
            loss += float(self.loss(predicted, batch)) * len(inputs)
            error += float(self.loss.relative_error(predicted, batch).cpu()[present].sum())
        self.model.train()
        return loss / len(split), error / int(split.lengths.sum())

    def saved_bytes(self, batch: Batch) -> int:
        """The memory that a batch holds for its backward pass, beside the weights."""
        sizes: dict[int, int] = {}

        def note(tensor: Tensor) -> Tensor:
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            self._batch_loss(*batch[:4])
        weights = {parameter.untyped_storage().data_ptr() for parameter in self.parameters()}
        return sum(size for address, size in sizes.items() if address not in weights)

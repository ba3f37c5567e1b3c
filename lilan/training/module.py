"""The LightningModule that trains every method."""

import logging
import os
import shutil
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lilan.training.batches import Piece
from lilan.training.optimizers import build_optimizer
from lilan.training.settings import Hparams


class SurrogateModule(LightningModule, ABC):
    """Each task gives its loss and its score. Only `model.network` has weights."""

    def __init__(self, model: Any, hparams: Hparams) -> None:
        super().__init__()
        self.model, self.settings = model, hparams
        self.step_loss = 0.0
        self.batch_loss: Callable[..., Tensor] = self._batch_loss

    @abstractmethod
    def _batch_loss(self, *tensors: Tensor) -> Tensor: ...

    def compile_steps(self) -> None:
        """torch.compile fuses a step's many small operations. On a CPU it needs a C++ compiler."""
        if shutil.which(os.environ.get("CXX", "clang++" if sys.platform == "darwin" else "g++")):
            torch.compiler.reset()  # an earlier job's graphs would count against the limit on recompiling
            self.batch_loss = torch.compile(self._batch_loss, dynamic=False, options={"compile_threads": 1})
        else:
            logging.getLogger("lilan").warning(
                "trainer.compile found no C++ compiler, so steps take about twice as long."
            )

    def training_step(self, batch: Piece) -> Tensor:
        loss = batch.share * self.batch_loss(*batch.tensors)
        self.step_loss += loss.item() / self.trainer.accumulate_grad_batches
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build_optimizer(self.model.network, self.settings)

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        for parameter in optimizer.param_groups[0]["params"]:  # zero_grad's wrappers cost 3 % of a small step
            parameter.grad = None

    @abstractmethod
    def score(self, split: Any) -> tuple[float, float]:
        """The loss and the error of a whole split. One process computes them, so each example counts once."""

    def saved_bytes(self, batch: Piece) -> int:
        """The memory that a batch holds for its backward pass, beside the weights."""
        sizes: dict[int, int] = {}

        def note(tensor: Tensor) -> Tensor:
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            self._batch_loss(*batch.tensors)
        weights = {parameter.untyped_storage().data_ptr() for parameter in self.parameters()}
        return sum(size for address, size in sizes.items() if address not in weights)

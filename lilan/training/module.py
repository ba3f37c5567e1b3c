"""The LightningModule that trains every method."""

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

    def training_step(self, batch: Batch) -> Tensor:
        loss = batch.share * self.loss(self.model.reduced(batch.inputs, batch.times, self.by_patch), batch)
        self.step_loss += loss.item() / self.trainer.accumulate_grad_batches
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return build_optimizer(self.model.network, self.settings)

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
            self.loss(self.model.reduced(batch.inputs, batch.times, self.by_patch), batch)
        weights = {parameter.untyped_storage().data_ptr() for parameter in self.parameters()}
        return sum(size for address, size in sizes.items() if address not in weights)

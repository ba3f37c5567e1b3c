"""What a task asks of its network: a loss for each batch, and a score for a whole split."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor, nn

from lilan.training.fused.perceptron import fuse_perceptrons


class Objective(nn.Module, ABC):
    """A model with its training loss and its validation score. Only `model.network` has weights."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.fused = model, False

    @abstractmethod
    def batch_loss(self, *tensors: Tensor) -> Tensor: ...

    @abstractmethod
    def score(self, split: Any) -> tuple[float, float]:
        """Return the loss and the relative error on a whole split."""

    @property
    def device(self) -> torch.device:
        return next(self.model.network.parameters()).device

    def fuse(self) -> None:
        """Use the C of `fused/` wherever it applies."""
        self.fused = True
        fuse_perceptrons(self.model.network)

    def saved_bytes(self, *tensors: Tensor) -> int:
        """Measure the memory that a batch holds for its backward pass, apart from the weights."""
        sizes: dict[int, int] = {}

        def note(tensor: Tensor) -> Tensor:
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            self.batch_loss(*tensors)
        weights = {parameter.untyped_storage().data_ptr() for parameter in self.parameters()}
        return sum(size for address, size in sizes.items() if address not in weights)

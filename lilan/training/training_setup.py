"""What a task brings to training, its *lesson*: the design of its network, its loss and its batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch

from data_gen.base.record import Record
from data_gen.sets.dataset import DataSet
from lilan.nets.architecture import Architecture
from lilan.training.batches import Batches
from lilan.training.objective import Objective
from lilan.training.settings import FitConfig


class TrainingSetup(ABC):
    digest: str  # of the training data, so that a run is not resumed on other data
    count: int  # of training examples

    @abstractmethod
    def design(self) -> tuple[Architecture, Record]:
        """The network's sizes and the scaling, for a new run."""

    @abstractmethod
    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[Objective, Batches]:
        """An untrained model in its objective, and its data."""


LessonKind = Callable[[DataSet, FitConfig], TrainingSetup]

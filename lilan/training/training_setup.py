"""What a network's training needs to know of its data: how to design the network, its loss and its batches."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import torch

from data_gen.base.record import Record
from data_gen.sets.dataset import DataSet
from lilan.nets.architecture import Architecture
from lilan.scaling.spec import Scaling
from lilan.training.batches import Batches
from lilan.training.objective import Objective
from lilan.training.settings import FitConfig
from lilan.training.trajectories.losses import LossWeights
from lilan.training.trajectories.selection import Selection


@dataclass
class TrainingSetup(ABC):
    """A training problem. Its `digest` identifies the data, so that a run is never resumed on other data."""

    dataset: DataSet
    config: FitConfig
    digest: str

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of training examples."""

    @abstractmethod
    def design(self) -> tuple[Architecture, Record]:
        """Choose the network's sizes and the scaling for a new run."""

    @abstractmethod
    def build(
        self, architecture: Architecture, scaling: dict[str, Any], dtype: torch.dtype
    ) -> tuple[Objective, Batches]:
        """Build an untrained model inside its objective, and the batches that train it."""


@dataclass
class RunSetup(TrainingSetup):
    """A training problem of whole runs. The transforms supply the last three fields, if the runs went through them."""

    selection: Selection
    scaling: Scaling | None = None
    has_fronts: bool = False
    loss_weights: LossWeights | None = None

    @property
    def count(self) -> int:
        return len(self.selection.rows["train"])

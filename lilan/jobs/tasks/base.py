"""The part of a job that depends on its task."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from matplotlib.figure import Figure

from data_gen.dataset import DataSet, Trajectories
from data_gen.problems.base import Problem
from lilan.evaluation.page import Page
from lilan.jobs.folder import RunFolder
from lilan.jobs.settings import Settings
from lilan.saved.file import Metadata, StepMetadata, Weights
from lilan.training.trainer import Training


@dataclass(frozen=True)
class Result:
    metadata: Metadata | StepMetadata
    weights: Weights
    metrics: dict[str, float]
    page: Callable[[], Page]


class Task(ABC):
    metadata: Metadata | StepMetadata

    def __init__(self, settings: Settings, data: DataSet, training: Training, problem: Problem | None) -> None:
        self.settings, self.data, self.training, self.given_problem = settings, data, training, problem

    @abstractmethod
    def describe(self) -> list[str]:
        """The scaling, in words."""

    @abstractmethod
    def picture(self, step: int) -> Figure:
        """How the present weights do, for the dashboards."""

    @abstractmethod
    def explore(self, step: int) -> Trajectories:
        """New examples, where the present weights need them."""

    @abstractmethod
    def assess(self, weights: Weights, folder: RunFolder) -> Result:
        """Test the trained weights."""

    @staticmethod
    @abstractmethod
    def summary(metrics: Mapping[str, float]) -> tuple[str, str]:
        """The result in words, and the call that uses it."""

    def present_weights(self) -> Weights:
        weights = self.training.model.network.state_dict()
        return {name: tensor.to("cpu", copy=True).numpy() for name, tensor in weights.items()}

    def _origin(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "lilan": version("lilan"),
            "builtin_problem": None
            if settings.problem.name in ("custom", "data", "mechanism")
            else settings.problem.name,
            "method": settings.method,
            "parameters": sum(parameter.numel() for parameter in self.training.model.parameters()),
            "steps": self.training.total_steps,
            "seed": settings.seed,
            "hparams": settings.hparams.model_dump(),
            "conditions": self.data.header.input_bounds,
            "data": self.data.header.origin,
        }

"""The part of a job that depends on its task."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import lilan
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import DataSet, Trajectories
from lilan.evaluation.page import Page
from lilan.jobs.problems import find_problem
from lilan.jobs.safeguards import done_without, finite_metrics
from lilan.jobs.settings import Settings
from lilan.nets.error_network import ErrorNetwork
from lilan.saved.file import BaseMetadata, Weights, write_surrogate
from lilan.scaling.error_measure import ErrorEstimate
from lilan.tables import Rows
from lilan.training.error_estimate import STEPS
from lilan.training.trainer import Training
from lilan.training.training_setup import LessonKind

# A saved file names no path of the machine that trained it.
PLACES: Any = {
    "problem": {"source", "file", "thermo", "transport"},
    "step": {"states", "start"},
    "data": {"path", "shard"},
}


@dataclass(frozen=True)
class Result:
    metadata: BaseMetadata
    weights: Weights
    metrics: dict[str, float]
    page: Callable[[], Page] | None  # None if the weights were not tested
    error_over_time: Rows = ()


class Task(ABC):
    metadata: BaseMetadata
    lesson_kind: LessonKind
    preparation_seconds = 0.0  # before training, and beside making the data

    def __init__(self, settings: Settings, data: DataSet, training: Training, problem: Problem | None) -> None:
        self.settings, self.data, self.training, self.given_problem = settings, data, training, problem

    @staticmethod
    @abstractmethod
    def generator(settings: Settings, problem: Problem) -> Any:
        """What makes this task's data set."""

    @abstractmethod
    def describe(self) -> list[str]:
        """The scaling, in words."""

    def idle_reason(self) -> str | None:
        """A warning if the problem is a gas in which nothing reacts, and else None."""
        problem = self.given_problem
        return problem.idle_reason(*self._first_and_last_fractions(problem)) if isinstance(problem, Mechanism) else None

    @abstractmethod
    def _first_and_last_fractions(self, mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
        """The mass fractions at the start and at the end of a few trajectories."""

    @abstractmethod
    def picture(self, step: int) -> Figure:
        """How the present weights do, for the dashboards."""

    @abstractmethod
    def explore(self, step: int) -> Trajectories:
        """New examples, where the present weights need them."""

    @abstractmethod
    def calibrated(self, weights: Weights) -> tuple[Any, Weights]:
        """The metadata and the trained weights, with an estimate of their error."""

    @abstractmethod
    def tested(self, metadata: Any, weights: Weights) -> Result:
        """The calibrated network, with its scores on the test split."""

    def save(self, weights: Weights, path: Path, steps: int, seconds: float) -> Result:
        """Whatever becomes of the error estimate and of the test, the trained weights are written."""
        result = Result(self.metadata, weights, {}, None)
        try:
            if self.settings.test:
                with done_without("the error estimate"):
                    result = Result(*self.calibrated(weights), {}, None)
                with done_without("the test"):
                    result = self.tested(result.metadata, result.weights)
                result = replace(result, metrics=finite_metrics(result.metrics))
        finally:
            origin = result.metadata.origin | {"steps": steps, "train_seconds": seconds}
            metadata = result.metadata.model_copy(update={"test_error": result.metrics, "origin": origin})
            write_surrogate(path, metadata, result.weights)
        return result

    @staticmethod
    @abstractmethod
    def summary(metrics: Mapping[str, float]) -> list[str]:
        """The result in lines of words."""

    @staticmethod
    @abstractmethod
    def advice(metrics: Mapping[str, float], settings: Settings, run: Path) -> list[str]:
        """How to use the result. The last line holds the call."""

    @cached_property
    def maker(self) -> Any:
        """What generated the data, and can solve more."""
        return self.generator(self.settings, self.given_problem or find_problem(self.settings))

    @property
    def error_network_steps(self) -> int:
        return int(np.clip(max(self.training.total_steps, self.settings.hparams.steps or 0) // 4, 20, STEPS))

    def with_error_estimate(
        self, weights: Weights, network: ErrorNetwork, error_estimate: ErrorEstimate
    ) -> tuple[Any, Weights]:
        if not error_estimate.is_calibrated:
            logging.getLogger("lilan").warning(error_estimate.caveat)
        own = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
        if not all(np.isfinite(array).all() for array in own.values()):
            raise FloatingPointError("some of the errors that it learns from are not finite")
        return self.metadata.model_copy(update={"error_estimate": error_estimate}), weights | own

    def best_weights(self) -> Weights:
        return {name: tensor.numpy() for name, tensor in self.training.progress.best_state_dict.items()}

    def validation_error(self, tested: Mapping[str, float] | None = None) -> float:
        """The relative error of the best weights. `tested` are their test's metrics, if there are any yet."""
        return self.training.progress.best["val/relative_error"]

    def present_weights(self) -> Weights:
        weights = self.training.model.network.state_dict()
        return {name: tensor.to("cpu", copy=True).numpy() for name, tensor in weights.items()}

    def _origin(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "lilan": lilan.__version__,
            "builtin_problem": settings.problem.name if settings.problem.is_builtin else None,
            "method": settings.method,
            "parameters": sum(parameter.numel() for parameter in self.training.model.parameters()),
            "steps": self.training.total_steps,
            "seed": settings.seed,
            "hparams": settings.hparams.model_dump(),
            "conditions": self.data.header.input_bounds,
            "settings": settings.model_dump(mode="json", include={"problem", "step", "data"}, exclude=PLACES),
            "data": self.data.header.origin,
        }

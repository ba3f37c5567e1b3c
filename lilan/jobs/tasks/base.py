"""The interface between a job and its task, and the code that surrogates and steppers share."""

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
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import DataSet, Trajectories
from lilan.evaluation.page import Page
from lilan.jobs.data import source_of
from lilan.jobs.definition import Job
from lilan.jobs.safeguards import done_without, finite_metrics
from lilan.jobs.settings import Settings
from lilan.models.estimator import Estimator, FitContext, FitResult, weights_of
from lilan.nets.error_network import ErrorNetwork
from lilan.saved.file import BaseMetadata, Weights, write_surrogate
from lilan.scaling.error_measure import ErrorEstimate
from lilan.tables import Rows
from lilan.training.error_estimate import STEPS
from lilan.training.trainer import Training

# These settings are left out of a saved file, so that it names no path of the machine that trained it.
PATH_KEYS: Any = {
    "problem": {"source", "file", "thermo", "transport"},
    "step": {"states", "start"},
    "data": {"path", "shard"},
}


@dataclass(frozen=True)
class Result:
    """A finished surrogate with its test scores. `page` builds its report, and is None if it was not tested."""

    metadata: BaseMetadata
    weights: Weights
    metrics: dict[str, float]
    page: Callable[[], Page] | None
    error_over_time: Rows = ()


class Task(ABC):
    """The stages of a job from its data set on: it holds the estimator, and calibrates, tests and saves its result."""

    estimator: Estimator
    metadata: BaseMetadata  # It can be read once the estimator has a model.
    preparation_seconds = 0.0  # This is the time that the task spent on its data before the fit.

    def __init__(self, job: Job, dataset: DataSet, checkpoint: Path, scratch: Path, earlier: Any = None) -> None:
        """Prepare the fit. An `earlier` task of the job may lend what does not depend on the model's size."""
        self.settings = settings = job.settings
        self.job, self.dataset = job, dataset
        self.context = FitContext(settings.fit_config, settings.trainer, checkpoint, scratch, settings.resume)

    @staticmethod
    @abstractmethod
    def digest(settings: Settings, dataset: DataSet) -> str:
        """Return the checksum that a checkpoint stores of this data set, if it is trained on without transforms."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Log the warnings about the data, and return lines that describe its scaling."""

    def idle_reason(self) -> str | None:
        """Return a warning if the problem is a gas in which nothing reacts."""
        problem = self.job.problem
        return problem.idle_reason(*self._first_and_last_fractions(problem)) if isinstance(problem, Mechanism) else None

    @abstractmethod
    def _first_and_last_fractions(self, mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
        """Return the mass fractions at the start and at the end of a few trajectories."""

    @abstractmethod
    def picture(self, step: int) -> Figure:
        """Draw how well the present weights predict, for the dashboards."""

    @abstractmethod
    def explore(self, step: int) -> Trajectories:
        """Solve new training examples where the present weights need them."""

    @abstractmethod
    def calibrated(self, weights: Weights) -> tuple[Any, Weights]:
        """Return the metadata and the weights with a calibrated error estimate."""

    @abstractmethod
    def tested(self, metadata: Any, weights: Weights) -> Result:
        """Score the calibrated model on the test split."""

    def save(self, weights: Weights, path: Path, steps: int, seconds: float) -> Result:
        """Calibrate, test and write the model. Its weights are written even if the first two fail."""
        weights = self.completed(weights)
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

    def completed(self, weights: Weights) -> Weights:
        """Return a network's weights together with the other arrays that its file needs."""
        return weights

    def validation_error(self, fitted: FitResult, tested: Mapping[str, float] | None = None) -> float:
        """Return the relative error of the fitted weights. `tested` holds their test's metrics, if any exist."""
        return fitted.best["val/relative_error"]

    def error_for_target(self, fitted: FitResult) -> float:
        """Return the validation error that is compared with hparams.target_error."""
        return self.validation_error(fitted)

    @staticmethod
    @abstractmethod
    def summary(metrics: Mapping[str, float]) -> list[str]:
        """Return the test's result in sentences."""

    @staticmethod
    @abstractmethod
    def advice(metrics: Mapping[str, float], settings: Settings, run: Path) -> list[str]:
        """Return lines on how to use the result, the last of which holds the call."""

    @cached_property
    def source(self) -> Any:
        """The source that generated the data, and can solve more."""
        return source_of(self.settings, self.job.problem)

    @property
    def training(self) -> Training:
        assert self.estimator.training is not None
        return self.estimator.training

    @property
    def total_steps(self) -> int:
        return self.estimator.training.total_steps if self.estimator.training else 1

    @property
    def error_network_steps(self) -> int:
        return int(np.clip(max(self.total_steps, self.settings.hparams.steps or 0) // 4, 20, STEPS))

    def with_error_estimate(
        self, weights: Weights, network: ErrorNetwork, record: ErrorEstimate
    ) -> tuple[Any, Weights]:
        """Add a fitted error estimate to the metadata and the weights."""
        if not record.is_calibrated:
            logging.getLogger("lilan").warning(record.caveat)
        own = weights_of(network.state_dict())
        if not all(np.isfinite(array).all() for array in own.values()):
            raise FloatingPointError("some of the errors that it learns from are not finite")
        return self.metadata.model_copy(update={"error_estimate": record}), weights | own

    def present_weights(self) -> Weights:
        return weights_of(self.estimator.model.network.state_dict())

    def _origin(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "lilan": lilan.__version__,
            "builtin_problem": settings.problem.name if settings.problem.is_builtin else None,
            "method": settings.method,
            "parameters": sum(parameter.numel() for parameter in self.estimator.model.parameters()),
            "steps": self.total_steps,
            "seed": settings.seed,
            "hparams": settings.hparams.model_dump(),
            "conditions": self.dataset.header.input_bounds,
            "settings": settings.model_dump(mode="json", include={"problem", "step", "data"}, exclude=PATH_KEYS),
            "data": self.dataset.header.origin,
        }

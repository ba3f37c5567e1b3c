"""The LightningModule and LightningDataModule for a user's own Trainer."""

import copy
import os
import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder
from data_gen.problems.base import Problem
from lilan.console import show_progress
from lilan.jobs.config import compose_settings
from lilan.jobs.data import prepare_data
from lilan.jobs.definition import define_job
from lilan.jobs.exclusive import exclusive_job
from lilan.jobs.fit import Named, choice_of
from lilan.jobs.overrides import Overrides, listed
from lilan.jobs.tasks.choice import build_task
from lilan.jobs.tasks.surrogate import SurrogateTask
from lilan.models.estimator import weights_of
from lilan.models.network import NetworkEstimator
from lilan.nets.decoded_model import DecodedModel
from lilan.saved.file import FILE_NAME
from lilan.surrogate.calls import check_no_signals
from lilan.surrogate.load import load
from lilan.training.datamodule import BatchModule
from lilan.training.module import LearningModule


class SurrogateDataModule(BatchModule):
    """The scaled batches of a problem, for your own Trainer. An epoch has hparams.steps / hparams.validations.

    Parameters
    ----------
    problem, overrides
        They mean what they mean to `fit`.
    """

    @exclusive_job()
    def __init__(self, problem: Named, overrides: Overrides = ()) -> None:
        show_progress()
        settings = compose_settings([*choice_of(problem), *listed(overrides)])
        if settings.hparams.target_error:
            raise InputError("hparams.target_error needs several Trainers. Leave it out, or use lilan.fit.")
        # The caller's Trainer validates and tests, so runs are held back for that.
        settings = settings.changed({"data.folds": None, "select": False})
        job = define_job(settings, problem if isinstance(problem, Problem) else None)
        settings = job.settings
        if settings.baseline.is_fitted_directly:
            raise InputError(f"baseline={settings.baseline.name} takes no steps, and so no Trainer. Use lilan.fit.")
        self._settings, self._scratch = settings, tempfile.TemporaryDirectory()
        plain = replace(job, settings=settings.changed({"trainer.fused": False, "resume": False}))
        data = prepare_data(settings, job.problem)
        self._task = build_task(plain, data, Path("unused"), Path(self._scratch.name))
        assert isinstance(self._task.estimator, NetworkEstimator)
        self._task.settings, self._training = settings, self._task.estimator.prepare()
        self._training.data.accumulation = 1
        super().__init__(self._training.data, self._training.dataset)


class SurrogateModule(LearningModule):
    """The network, loss and optimiser, for your own Trainer. It logs val/loss and val/relative_error.

    The learning rate follows the Trainer's `max_steps` or `max_epochs`.

    Parameters
    ----------
    data : SurrogateDataModule
        Its overrides describe the network too.
    """

    def __init__(self, data: SurrogateDataModule) -> None:
        if not isinstance(data, SurrogateDataModule):
            raise InputError(f"SurrogateModule got a {type(data).__name__}. Give a lilan.SurrogateDataModule.")
        super().__init__(copy.deepcopy(data._training.objective), data._settings.hparams)
        self._data, self._seconds = data, 0.0
        if data._settings.trainer.fused:
            self.objective.fuse()
        self._physical_model: torch.nn.Module
        model = self.objective.model
        if isinstance(data._task, SurrogateTask):
            model = DecodedModel(model, data._task.data.layout, data._task.data.bases)
        # It is not registered as a submodule, which would put the network's weights into each checkpoint twice.
        object.__setattr__(self, "_physical_model", model)

    def setup(self, stage: str) -> None:
        """Refuse a Trainer that would cast the scaling, which needs float64 beside the network's own precision."""
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError("Apple's MPS has no float64, which the scaling needs. Give the Trainer accelerator='cpu'.")
        if self.trainer.precision != "32-true":
            raise InputError(
                f"the Trainer's precision={self.trainer.precision!r} would cast the scaling too. "
                "Leave it at '32-true'; "
                "for a network in float64, give the SurrogateDataModule the override trainer.precision=float64."
            )

    def forward(self, inputs: Tensor, times: Tensor, signals: Mapping[str, Tensor] | None = None) -> Tensor:
        """Return differentiable predictions in physical units. In evaluation mode they are those of `predict`.

        Parameters
        ----------
        inputs, times, signals
            The arguments of `Surrogate.predict`, as tensors.

        Returns
        -------
        tensor (N, T, n_x)
            It holds every value of each field, and is NaN after a run's end.
        """
        model = self._physical_model.to(self.objective.model.states.unit.device)
        if self.objective.model.architecture.n_signals:
            return model(inputs, times, signals)
        check_no_signals(signals)
        return model(inputs, times)

    def on_train_start(self) -> None:
        super().on_train_start()
        self._started = time.monotonic()

    def on_train_end(self) -> None:
        self._seconds += time.monotonic() - self._started

    @exclusive_job()
    def save(self, path: str | os.PathLike[str]) -> Any:
        """Test the present weights, fit their error estimate, and write them.

        Parameters
        ----------
        path : path
            A .safetensors file, or a folder.

        Returns
        -------
        Surrogate
            The saved surrogate, as `load` returns it.
        """
        data, file = self._data, Path(path).expanduser()
        file = file if file.suffix == ".safetensors" else file / FILE_NAME
        make_folder(file.parent, "another path")
        data._task.save(weights_of(self.network.state_dict()), file, self.global_step, self._seconds)
        return load(file, self.objective.model.architecture.own_network)

"""A job that learns whole trajectories."""

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import torch
from matplotlib.figure import Figure

from data_gen.dataset import Trajectories
from lilan.evaluation.metrics import Case, evaluate, relative_errors
from lilan.evaluation.plots import case_figure
from lilan.evaluation.report import trajectory_page
from lilan.jobs.folder import RunFolder
from lilan.jobs.tasks.base import Result, Task
from lilan.saved.file import Metadata, Weights
from lilan.scaling.describe import describe
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import write_csv


class TrajectoryTask(Task):
    @cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        header, model = self.data.header, self.training.model
        return Metadata(
            architecture=model.architecture,
            scaling=model.scaling,
            input_names=header.input_names,
            state_names=header.state_names,
            times=header.times[self.settings.hparams.skip_times :].tolist(),
            units=header.units,
            domain=header.grid.domain if header.grid else None,
            origin=self._origin(),
        )

    def describe(self) -> list[str]:
        return describe(self.metadata.scaling, self.metadata.input_names, self.metadata.state_names)

    @torch.no_grad()
    def picture(self, step: int) -> Figure:
        model, data = self.training.model, self.training.data.val
        inputs, times, unit = data.inputs[0], data.times[0], model.states.unit
        batch = (torch.tensor(values[None], device=unit.device) for values in (inputs, times))
        predicted, truth = model(*batch)[0].cpu().numpy(), data.states[0] * unit.cpu().numpy()
        case = Case(inputs, times, truth, predicted, float(np.nanmean(relative_errors(predicted, truth))))
        return case_figure(case, f"Step {step}", self.metadata)

    def explore(self, step: int) -> Trajectories:
        raise NotImplementedError

    def assess(self, weights: Weights, folder: RunFolder) -> Result:
        metadata, threads = self.metadata, self.training.threads
        predict = partial(Surrogate(metadata, weights).predict, backend="torch", threads=threads, out_of_range="ignore")
        evaluation = evaluate(predict, self.data, "test", metadata.scaling.totals, self.settings.hparams.skip_times)
        over_time = zip(evaluation.times, evaluation.error_over_time, strict=True)
        write_csv(folder.error_over_time, [{"time": time, "R1": error} for time, error in over_time])
        return Result(metadata, weights, evaluation.metrics, partial(trajectory_page, metadata, evaluation))

    @staticmethod
    def summary(metrics: Mapping[str, float]) -> tuple[str, str]:
        errors = (
            f"Test relative error (R2) {metrics['test/relative_error']:.2e}; "
            f"by component {metrics['test/component_error']:.2e}; over the spread {metrics['test/spread_error']:.2e}."
        )
        return errors, "predict(inputs, times)"

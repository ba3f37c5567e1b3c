"""A job that learns single steps."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from matplotlib.figure import Figure

from data_gen.dataset import Trajectories
from data_gen.processes import available_cores
from data_gen.steps.system import StepSystem
from data_gen.steps.systems import step_system
from data_gen.steps.visits import LOOKS, solve_cells, visited_cells
from lilan.evaluation.plots import error_by_component
from lilan.evaluation.step_report import step_page
from lilan.evaluation.steps import evaluate_runs, evaluate_steps, state_errors
from lilan.jobs.data import find_problem
from lilan.jobs.folder import RunFolder
from lilan.jobs.tasks.base import Result, Task
from lilan.saved.file import StepMetadata, Weights
from lilan.surrogate.stepper import Stepper, advance_cells

log = logging.getLogger("lilan")
VISITED_SHARE = 0.15  # of the training steps, added in each round
MAX_RUN = 2000  # steps of a run that looks for new states
RUN_SEED = 1  # added to data.seed, so that the long runs start from conditions that no split has


class StepTask(Task):
    @cached_property
    def metadata(self) -> StepMetadata:  # type: ignore[override]
        header, model = self.data.header, self.training.model
        return StepMetadata(
            architecture=model.architecture,
            scaling=model.scaling,
            input_names=header.input_names[len(header.state_names) :],
            state_names=header.state_names,
            units=header.units,
            origin=self._origin(),
        )

    @cached_property
    def system(self) -> StepSystem:
        return step_system(self.given_problem or find_problem(self.settings), self.metadata.scaling.law.dt)

    @property
    def test_steps(self) -> int:
        assert self.settings.step
        return self.settings.step.test_steps

    def describe(self) -> list[str]:
        return self.metadata.scaling.describe(self.metadata.column_names)

    def picture(self, step: int) -> Figure:
        steps = self.training.data.val.steps
        predicted = advance_cells(Stepper(self.metadata, self.present_weights()), steps.cells, steps.dt, "torch")
        errors = state_errors(predicted, steps.after, self.metadata.scaling.sizes)
        return error_by_component({"mean": errors.mean(axis=0), "max": errors.max(axis=0)}, self.metadata.state_names)

    def explore(self, step: int) -> Trajectories:
        rng, known = np.random.default_rng([self.settings.seed, 2, step]), self.training.data.cells
        runs = max(4, round(VISITED_SHARE * len(known) / LOOKS))
        sampling = replace(
            self.settings.data.to_sampling(), train=runs // 4, method="random", seed=int(rng.integers(2**62))
        )
        fresh = self.system.starts(sampling, "train")
        starts = np.vstack([fresh, known[rng.integers(len(known), size=runs - len(fresh))]])
        advance = partial(advance_cells, Stepper(self.metadata, self.present_weights()))
        cells = visited_cells(advance, self.system, starts, min(MAX_RUN, self.test_steps), rng)
        low, high = (self.metadata.scaling.column(name) for name in ("low", "high"))
        steps = solve_cells(self.system, cells[((cells >= low) & (cells <= high)).all(axis=1)], available_cores(), rng)
        log.debug("Added %d of the %d states that the stepper visited", len(steps), len(cells))
        return steps.to_store()

    def assess(self, weights: Weights, folder: RunFolder) -> Result:
        assert self.settings.step
        metadata, scaling, sampling = self.metadata, self.metadata.scaling, self.settings.data.to_sampling()
        advance = partial(advance_cells, Stepper(metadata, weights))
        single = evaluate_steps(advance, self.data, "test", scaling.law, scaling.sizes)
        sampling = replace(sampling, test=self.settings.step.test_runs, seed=sampling.seed + RUN_SEED)
        long = evaluate_runs(advance, self.system, self.system.starts(sampling, "test"), self.test_steps, scaling.sizes)
        return Result(metadata, weights, single.metrics | long.metrics, partial(step_page, metadata, single, long))

    @staticmethod
    def summary(metrics: Mapping[str, float]) -> tuple[str, str]:
        parts = [f"Test error of one step {metrics['test/relative_error']:.2e}"]
        if "test/delay_error_max" in metrics:
            parts.append(f"worst ignition delay {metrics['test/delay_error_max']:.2%} off")
        if "test/run_temperature_error" in metrics:
            parts.append(f"temperature after a long run within {metrics['test/run_temperature_error']:.2g} K")
        elif "test/run_error" in metrics:
            parts.append(f"worst error after a long run {metrics['test/run_error']:.2e}")
        return "; ".join(parts) + ".", "step(states, dt)"

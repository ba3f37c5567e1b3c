"""A job that learns single steps."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from data_gen.base.processes import available_cores
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import DataSet, Trajectories
from data_gen.steps.law import Steps
from data_gen.steps.system import StepSystem
from data_gen.steps.visits import LOOKS, solve_cells, upset_cells, visited_cells
from lilan.evaluation.plots import error_by_component
from lilan.jobs.definition import Job
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Result, Task
from lilan.models.network import NetworkEstimator
from lilan.saved.file import OWN_STATES, Weights
from lilan.scaling.error_measure import ErrorEstimate, state_errors
from lilan.steppers.evaluation.against_solver import advice, race_long_runs
from lilan.steppers.evaluation.metrics import evaluate_runs, evaluate_steps
from lilan.steppers.evaluation.report import step_page
from lilan.steppers.nets.model import StepModel
from lilan.steppers.saved import StepMetadata
from lilan.steppers.surrogate.stepper import Stepper, advance_cells
from lilan.steppers.training.observe_errors import WIDTHS, observe_steps
from lilan.steppers.training.training_setup import StepSetup
from lilan.surrogate.torch_backend import with_weights
from lilan.training.error_estimate import calibrate, fit_error_network

log = logging.getLogger("lilan")
VISITED_SHARE = 0.15  # of the training steps, added in each round
MAX_RUN = 2000  # steps of a run that looks for new states
RUN_STREAM = 1  # of the long runs' conditions, which no split has
BOUND_CELLS = 30_000  # of each split, that the bound is fitted to
UPSET_MARGIN = 2.0  # on the errors of cells unlike the training ones, for which nothing is calibrated
MOST_OWN_STATES = 5000  # of a user's, that the file keeps for a later refit


class StepTask(Task):
    def __init__(self, job: Job, dataset: DataSet, checkpoint: Path, scratch: Path, earlier: Any = None) -> None:
        super().__init__(job, dataset, checkpoint, scratch)
        self.estimator = NetworkEstimator(StepSetup(dataset, self.context.config), self.context)

    @staticmethod
    def digest(settings: Settings, dataset: DataSet) -> str:
        return StepSetup(dataset, settings.fit_config).digest

    @cached_property
    def metadata(self) -> StepMetadata:  # type: ignore[override]
        header, model = self.dataset.header, self.training.model
        return StepMetadata(
            architecture=model.architecture,
            scaling=model.scaling,
            input_names=header.input_names[len(header.state_names) :],
            state_names=header.state_names,
            units=header.units,
            origin=self._origin(),
        )

    @property
    def system(self) -> StepSystem:
        return self.source.system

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
        rng, known = np.random.default_rng([self.settings.seed, 2, step]), self.training.data.steps.cells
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

    def calibrated(self, weights: Weights) -> tuple[StepMetadata, Weights]:
        metadata, weights = self._with_calibrated_bound(weights)
        if (own := self.source.sources.states) is not None:
            weights[OWN_STATES] = own[:: 1 + len(own) // MOST_OWN_STATES].astype(np.float32)
        return metadata, weights

    def tested(self, metadata: StepMetadata, weights: Weights) -> Result:
        assert self.settings.step
        stepper = Stepper(metadata, weights)
        single = evaluate_steps(stepper, self.dataset, "test")
        starts = self.system.starts(self.source.sampling.unseen(self.settings.step.test_runs, RUN_STREAM), "test")
        long = evaluate_runs(
            partial(advance_cells, stepper), self.system, starts, self.test_steps, metadata.scaling.sizes
        )
        log.info("Timing the stepper against the solver")
        raced = race_long_runs(stepper, self.system, starts, self.test_steps)
        metrics = single.metrics | long.metrics | raced
        return Result(metadata, weights, metrics, partial(step_page, metadata, single, long, raced))

    def _first_and_last_fractions(self, mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
        first = mechanism.initial_cells(np.vstack([mechanism.corners, mechanism.centre]))[0]
        last = mechanism.cells.advance(first, np.full(len(first), mechanism.times[-1]), mechanism.cells.control())
        return first[:, 2:], last[:, 2:]

    def _with_calibrated_bound(self, weights: Weights) -> tuple[StepMetadata, Weights]:
        model = with_weights(StepModel, self.metadata, weights)
        seen, val = (
            self.training.data.steps[:BOUND_CELLS],
            Steps.stored_as(self.dataset.read("val", slice(BOUND_CELLS))),
        )
        # A bound that had seen only cells like the training ones would promise too much just beyond them.
        rng = np.random.default_rng([self.settings.seed, 3])
        cells = upset_cells(self.system, seen.cells[: len(val)], model.scaling.sizes, rng)
        upset = solve_cells(self.system, cells, available_cores(), rng)
        sets = [observe_steps(model, steps) for steps in (val, seen)]
        if len(upset):
            beyond = observe_steps(model, upset)
            sets.append(beyond._replace(errors=UPSET_MARGIN * beyond.errors))
        network = fit_error_network(
            sets, WIDTHS, 2 * self.error_network_steps, self.settings.seed, self.settings.trainer.fused
        )
        unseen = self.source.calibration(self.settings.data.calibration, available_cores())
        count = calibrate(network, observe_steps(model, *unseen))
        return self.with_error_estimate(
            weights, network, ErrorEstimate(widths=WIDTHS, trajectories=count, sizes=model.scaling.sizes)
        )

    @staticmethod
    def summary(metrics: Mapping[str, float]) -> list[str]:
        parts = [f"Test error of one step {metrics['test/relative_error']:.2e}"]
        if "test/delay_error_max" in metrics:
            parts.append(f"worst ignition delay {metrics['test/delay_error_max']:.2%} off")
        if "test/run_temperature_error" in metrics:
            parts.append(f"temperature after a long run within {metrics['test/run_temperature_error']:.2g} K")
        if "test/run_error" in metrics:
            parts.append(f"error at the worst time of a long run {metrics['test/run_error']:.2e}")
        return ["; ".join(parts) + "."]

    @staticmethod
    def advice(metrics: Mapping[str, float], settings: Settings, run: Path) -> list[str]:
        choice = settings.problem
        named = choice.name if choice.is_builtin else choice.source or choice.file
        if choice.thermo or choice.phase:  # which a file's name alone does not carry
            named = None
        return advice(
            metrics,
            run=repr(str(run)),
            problem=repr(named) if named else "problem",
            needs_problem=choice.name == "custom",
        )

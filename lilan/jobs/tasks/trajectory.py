"""A job that learns whole trajectories."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from data_gen.base.processes import available_cores
from data_gen.chemistry.delays import MANY, default_delay_doubt
from data_gen.problems.mechanism import Mechanism
from data_gen.sets.dataset import Trajectories
from data_gen.sets.duplicates import run_groups
from lilan.evaluation.input_survey import survey_inputs
from lilan.evaluation.metrics import Case
from lilan.evaluation.plots import case_figure
from lilan.evaluation.report import score
from lilan.evaluation.runs import how_tested
from lilan.jobs.generators import trajectory_generator
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.base import Result, Task
from lilan.nets.error_network import ErrorNetwork, trajectory_error_features
from lilan.nets.model import Model, torch_threads
from lilan.saved.file import DELAY_DOUBT, Metadata, Weights
from lilan.scaling.describe import describe, describe_front, describe_unenforced
from lilan.scaling.error_measure import ErrorEstimate, relative_errors
from lilan.scaling.fronts import each_trajectory, front_of_data, unresolved
from lilan.scaling.input_design import InputDesign
from lilan.scaling.invariants import unenforced_invariants
from lilan.scaling.knots import Knots
from lilan.surrogate.surrogate import Surrogate
from lilan.surrogate.torch_backend import build_module
from lilan.training.error_estimate import calibrate, fit_error_network
from lilan.training.training_setup import LessonKind
from lilan.training.trajectories.knots import MOST_INPUTS, choose_knots
from lilan.training.trajectories.observe_errors import design_error_estimate, observe
from lilan.training.trajectories.training_setup import TrajectorySetup

log = logging.getLogger("lilan")
ADDED_SHARE = 0.125  # of the training trajectories, in each round
CANDIDATES = 32  # for each trajectory that is added
GREED = 3  # the power of its bound, to which a candidate's odds are in proportion
MOST_HELD_BACK = 2048
OVERFIT = 1.5  # errors on new inputs over those on the training ones, from which more data is advised


class TrajectoryTask(Task):
    lesson_kind: LessonKind = TrajectorySetup
    generator = staticmethod(trajectory_generator)

    @cached_property
    def metadata(self) -> Metadata:  # type: ignore[override]
        header, model = self.data.header, self.training.model
        metadata = Metadata(
            architecture=model.architecture,
            scaling=model.scaling,
            input_names=header.input_names,
            state_names=header.state_names,
            times=header.times[self.settings.hparams.skip_times :].tolist(),
            units=header.units,
            choices=header.choices,
            domain=header.grid.domain if header.grid else None,
            origin=self._origin(),
            input_design=self.survey_inputs(),
        )
        return self.with_front(metadata)

    def survey_inputs(self) -> InputDesign | None:
        """Describe how the inputs of imported runs were distributed, and what their test cannot see."""
        return survey_inputs(self.data.header, self.data.inputs("train"), self.data.inputs("test"), self.sample)

    def warn_of_the_design(self) -> None:
        """Log each reason why the test's figures will be too good for new runs."""
        for caution in self.metadata.input_design.cautions() if self.metadata.input_design else ():
            log.warning(caution)

    def with_front(self, metadata: Metadata) -> Metadata:
        """With the one definition that the report, `front_time` and inference then share."""
        if metadata.has_fields:
            return metadata
        front = metadata.scaling.front or front_of_data(self.data.header, self.sample)
        origin, problem = dict(metadata.origin), self.given_problem
        has_default_delay = isinstance(problem, Mechanism) and not problem.named_front and not self.idle_reason()
        if has_default_delay and (doubt := default_delay_doubt(front, each_trajectory(self.sample))):
            origin[DELAY_DOUBT] = doubt
        return metadata.model_copy(
            update={"scaling": metadata.scaling.model_copy(update={"front": front}), "origin": origin}
        )

    @property
    def sample(self) -> Trajectories:
        """Some of the training trajectories, as the network sees them."""
        return self.training.data.selection.sample

    def describe(self) -> list[str]:
        metadata, sample = self.metadata, self.sample
        if caution := unresolved(sample, metadata.state_names):
            log.warning(caution)
        if doubt := metadata.origin.get(DELAY_DOUBT):
            log.warning(doubt)
        self.warn_of_the_design()
        lines = describe(metadata.scaling, metadata.input_names, metadata.state_names, metadata.layout)
        if self.settings.scaling.totals == "auto" and not metadata.has_fields:
            unkept = unenforced_invariants(sample, metadata.scaling.invariants)
            lines += [describe_unenforced(weights.tolist(), metadata.state_names) for weights in unkept]
        if front := metadata.scaling.front:
            lines.append(describe_front(front, metadata.state_names))
        if (named := self.data.header.front) and not doubt:
            missing = np.mean([np.isinf(named.time(*one)) for one in each_trajectory(sample)])
            if missing >= MANY:
                what = named.describe(metadata.state_names)
                log.warning(f"{missing:.0%} of the trajectories end before {what}, and have no front.")
        return [*lines, "clock: follows each trajectory's front"] if metadata.architecture.front_marks else lines

    def _first_and_last_fractions(self, mechanism: Mechanism) -> tuple[np.ndarray, np.ndarray]:
        block = next(iter(self.data.blocks("train")))
        fractions = block.states[:, :, 1:]  # without the temperature
        last = block.present.sum(axis=1) - 1
        return fractions[:, 0], fractions[np.arange(len(block)), last]

    @torch.no_grad()
    def picture(self, step: int) -> Figure:
        """The first validation trajectory, as the present weights predict it."""
        model, data = self.training.model, self.training.data.val
        inputs, times = data.inputs[0], data.times[0]
        device = model.states.unit.device
        batch = (torch.tensor(values[None], device=device) for values in (inputs, times))
        predicted = model(*batch)[0].cpu().numpy()
        truth = model.states.physical(torch.tensor(data.parts.states[0], device=device)).cpu().numpy()
        case = Case(inputs, times, truth, predicted, float(np.nanmean(relative_errors(predicted, truth))))
        return case_figure(case, f"Step {step}", self.metadata)

    def explore(self, step: int) -> Trajectories:
        """From many new inputs, those are solved whose bound is large, and the larger the likelier."""
        model = build_module(self.metadata, self.present_weights())
        rng = np.random.default_rng([self.settings.seed, 2, step])
        network, error_estimate = self._fitted_bound(model, self.error_network_steps // 3)
        count = max(1, round(ADDED_SHARE * len(self.training.data.selection.rows["train"])))
        sampling = replace(self.maker.sampling.unseen(count, step).of(CANDIDATES * count), method="sobol")
        inputs = self.maker.problem.sample(sampling, "train")
        stride = 1 + len(self.metadata.times) // 32
        times = torch.tensor(self.metadata.times[::stride], dtype=torch.float64)
        means = []
        for block in torch.tensor(inputs).split(256):
            clues = trajectory_error_features(model, error_estimate, block, times, model(block, times))
            means.append(network(clues).mean(dim=1))
        bounds = torch.cat(means).numpy()
        odds = (bounds / float(bounds.max())) ** GREED + 1e-12
        chosen = rng.choice(len(inputs), count, replace=False, p=odds / odds.sum())
        return self.maker.solve(inputs[chosen], available_cores())

    def _fitted_bound(self, model: Model, steps: int) -> tuple[ErrorNetwork, ErrorEstimate]:
        """It learns from training and validation errors alike, and is not yet calibrated."""
        selection = self.training.data.selection
        seen, val = selection.sample, list(selection.blocks("val"))
        error_estimate = design_error_estimate(model, selection.sizes, val[0])
        sets = [observe(model, error_estimate, val), observe(model, error_estimate, [seen])]
        return fit_error_network(
            sets, error_estimate.widths, steps, self.settings.seed, self.settings.trainer.fused
        ), error_estimate

    def _overfit(self, model: Model, error_estimate: ErrorEstimate) -> dict[str, float]:
        """How much larger the errors are on new inputs than on the training ones, at the problem's own times."""
        selection = self.training.data.selection
        seen, val = selection.sample, next(iter(selection.blocks("val")))
        shared = seen.times[np.isin(seen.times, self.data.header.times[1:])]

        def geometric_mean_error(block: Trajectories) -> float:
            errors = observe(model, error_estimate, [block]).errors.numpy()[np.isin(block.times, shared)]
            return np.exp(np.log(errors.clip(1e-9)).mean()) if len(errors) else 1.0

        return {"val/overfit": float(geometric_mean_error(val) / geometric_mean_error(seen))}

    def _unseen(self) -> list[Trajectories]:
        """Trajectories that neither the weights nor their selection saw, if there are any."""
        selection, skip = self.training.data.selection, self.settings.hparams.skip_times
        is_given = self.settings.data.path is not None
        if self.settings.problem.name != "data" and (
            not is_given or self.maker.key == self.data.header.origin.get("key")
        ):
            blocks = [self.maker.calibration(self.settings.data.calibration, available_cores())]
        else:
            blocks = list(self.data.blocks("val", selection.held_back[:MOST_HELD_BACK]))
        return [block.without_first(skip) for block in blocks]

    def _count_independent(self, blocks: list[Trajectories]) -> int:
        """Count the trajectories of these blocks, taking imported ones that nearly repeat each other as one."""
        inputs = np.vstack([block.inputs for block in blocks])
        if self.data.header.input_bounds or self.data.header.grid:
            return len(inputs)
        # A few groups are recognised only beside the others, so the training runs take part.
        return len(np.unique(run_groups(np.vstack([inputs, self.sample.inputs]))[: len(inputs)]))

    def _knots(self, model: Model) -> Knots | None:
        selection = self.training.data.selection
        if not self.settings.hparams.interpolate:
            return None
        inputs = np.vstack([self.training.data.val.inputs, self.training.data.train.inputs[:MOST_INPUTS]])
        return choose_knots(model, next(iter(selection.blocks("val"))), inputs, selection.sizes)

    def calibrated(self, weights: Weights) -> tuple[Metadata, Weights]:
        model = build_module(self.metadata, weights)
        with torch_threads(self.training.threads):
            network, error_estimate = self._fitted_bound(model, self.error_network_steps)
            unseen = self._unseen()
            count = calibrate(
                network, observe(model, error_estimate, unseen or self.training.data.selection.blocks("val"))
            )
            knots = self._knots(model)
        if unseen:  # validation data has chosen the weights, and so does not count as calibration
            error_estimate = error_estimate.model_copy(
                update={"trajectories": min(count, self._count_independent(unseen))}
            )
        metadata, weights = self.with_error_estimate(weights, network, error_estimate)
        return metadata.model_copy(update={"knots": knots}), weights

    def tested(self, metadata: Metadata, weights: Weights) -> Result:
        scores = score(
            Surrogate(metadata, weights), self.data, "test", self.settings.hparams.skip_times, self.training.threads
        )
        if scores.caution:
            log.warning(scores.caution)
        metrics = scores.metrics
        if metadata.error_estimate and not metadata.architecture.gp:  # which has no error on its own runs
            metrics = metrics | self._overfit(build_module(metadata, weights), metadata.error_estimate)
        return Result(metadata, weights, metrics, scores.page, scores.over_time)

    @staticmethod
    def summary(metrics: Mapping[str, float]) -> list[str]:
        def pair(name: str, form: str) -> str:
            worst = metrics.get(f"test/{name}_max")  # a run of an earlier lilan has none
            return f"{metrics[f'test/{name}']:{form}}" + ("" if worst is None else f" (worst {worst:{form}})")

        lines = [
            f"Test relative error {pair('relative_error', '.2e')}; "
            f"by component {metrics['test/component_error']:.2e}; over the spread {pair('spread_error', '.2e')}."
        ]
        if "test/peak_error" in metrics:
            line = f"A trajectory's worst peak is {pair('peak_error', '.2%')} off"
            if "test/front_time_error" in metrics:
                line += f", and the time of its front {pair('front_time_error', '.3%')}"
            lines.append(f"{line}.")
        if "test/direct_front_error" in metrics:
            lines.append(f"front_time is {pair('direct_front_error', '.3%')} off.")
        if metrics.get("val/overfit", 1) > OVERFIT:
            lines.append(
                f"More data would help: errors on new inputs are {metrics['val/overfit']:.1f} times those on the "
                "training ones. Raise data.train, or import more trajectories."
            )
        return lines + how_tested(metrics)

    @staticmethod
    def advice(metrics: Mapping[str, float], settings: Settings, run: Path) -> list[str]:
        return [f"Predict with: lilan.load({str(run)!r}).predict(inputs, times)"]

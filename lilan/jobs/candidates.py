"""The candidates of a job that selects its model: which they are, how they compare, and which are kept."""

import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from data_gen.base.shapes import places_of
from data_gen.sets.dataset import Trajectories
from lilan.evaluation.outputs import numbered_by_output, output_numbers, output_sizes
from lilan.jobs.candidate_table import COMBINATION, candidate_metrics
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.combination import Fit, combined_fit
from lilan.jobs.tasks.surrogate import SurrogateTask
from lilan.models.estimator import FitResult
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL
from lilan.saved.file import count_weights
from lilan.surrogate.surrogate import Surrogate
from lilan.training.polynomial.accuracy import UNSEEN_FRACTION, with_times_between
from lilan.training.settings import Baseline
from lilan.validation.combination import GroupComparison, output_groups
from lilan.validation.selection import Comparison, ErrorMeasure

CHEAP_MODELS = (POLYNOMIAL, GAUSSIAN_PROCESS)  # They are fitted in this order, before any network.
# A network is not trained once a candidate's error is below the first of these, which float32 training hardly reaches.
# With few runs the second applies, below which a network would only be distilled from the Gaussian process.
ENOUGH, ENOUGH_WITH_FEW_RUNS = 5e-5, 5e-4
EXACT = 1e-6  # Below this error, no further candidate is fitted at all.
CLOSE = 3  # A winner whose error is this many times smaller than another's did not beat that one by luck.
JUDGED_RUNS = 512  # Candidates are compared on at most this many held-out runs, which resolves far less than a tie.
NETWORK_ALONE = "To train one, pass select=false."
TIMED_VALUES = 2_000_000  # A candidate's prediction is timed on runs with up to this many values in all.


def as_candidate(settings: Settings, name: str) -> Settings:
    """Return the settings with which a job would fit this cheap model alone."""
    return settings.changed({"baseline": Baseline(name=name, network=name)})


@dataclass
class Candidates:
    """The models that a job has fitted so far, with their errors on the same unseen runs."""

    first: SurrogateTask  # Its data gives the runs and the measure for all candidates.
    fits: list[Fit] = field(default_factory=list)
    errors: list[np.ndarray] = field(default_factory=list)
    on_target: list[int] = field(default_factory=list)  # These candidates meet hparams.target_error.
    _runs: list[Trajectories] = field(default_factory=list)

    def add(self, task: SurrogateTask, fitted: FitResult) -> None:
        """Score a fitted model, and add it to the candidates."""
        self._runs, target = self._runs or _validation_runs(task), task.settings.hparams.target_error
        self.errors.append(self._measure(task.held_out(fitted.weights | task.data.bases, "val"), self._runs))
        self.fits.append((task, fitted))
        if target and task.error_for_target(fitted) <= target:
            self.on_target.append(len(self.fits) - 1)

    @property
    def comparison(self) -> Comparison:
        n_times = len(self.first.data.selection.times)
        work = [count_weights(fit.weights) * (n_times if task.estimator.training else 1) for task, fit in self.fits]
        return Comparison(np.array(self.errors), work)

    @property
    def are_final(self) -> bool:
        """Whether no further candidate of any kind can be needed."""
        return bool(self.on_target) or self._worst_output_error() < EXACT

    def reason_to_skip_network(self) -> str | None:
        """Return the reason why no output can need a network, with the way to train one anyway, if there is one."""
        if self.first.settings.hparams.target_error:
            return f"the target is met. {NETWORK_ALONE}" if self.on_target else None
        kind = self.first.kind
        if self.fits and kind.is_steady and kind.is_cross_validated and self.first.settings.select == "auto":
            return "on few steady runs it takes far longer, and gains little. To try one too, pass select=true."
        enough = ENOUGH_WITH_FEW_RUNS if self.first.kind.is_cross_validated else ENOUGH
        return f"it could not do better. {NETWORK_ALONE}" if self._worst_output_error() < enough else None

    def choose(self) -> Fit:
        """Return the best candidate or combination of them, or the fastest candidate that meets a target."""
        owners = self._owners()
        state_outputs = _state_outputs(self.fits[owners[0]][0])
        task, fitted = combined_fit(self.fits, self._by_output(owners)[state_outputs])
        if (folds := self.first.data.folds) is not None:
            nested = (self._owners_without(folds == fold, owners) for fold in range(folds.max() + 1))
            by_fold = np.array([self._by_output(own)[state_outputs] for own in nested])
            task.stand_ins = [
                (other, fit.weights | other.data.bases, by_fold == place)
                for place, (other, fit) in enumerate(self.fits)
                if other.estimator is not task.estimator and place in by_fold
            ]
        return task, fitted

    def metrics(self, chosen: SurrogateTask, chosen_fit: FitResult) -> dict[str, float]:
        """Return each candidate's error, its time to fit, its time to predict, and what it was chosen for."""
        owners, metrics = self._owners(), dict[str, float]()
        names, is_combined = np.array(list(output_sizes(chosen.metadata))), bool(chosen.metadata.members)
        for place, ((task, fitted), error) in enumerate(zip(self.fits, self.comparison.scores(), strict=True)):
            outputs = names[self._by_output(owners) == place] if is_combined else ()
            seconds = fitted.seconds, _seconds_to_predict(task, fitted)
            metrics |= candidate_metrics(task.settings.method, error, *seconds, place in owners, outputs)
        if is_combined:
            seconds = sum(self.fits[place][1].seconds for place in set(owners)), _seconds_to_predict(chosen, chosen_fit)
            metrics |= candidate_metrics(COMBINATION, self._by_group.combined(owners).scores()[0], *seconds, True)
        return metrics

    def _owners(self) -> np.ndarray:
        """Return the candidate that predicts each group of outputs."""
        by_group = self._by_group
        if self.on_target:
            return np.full(by_group.groups.max() + 1, min(self.on_target, key=by_group.whole.work.__getitem__))
        return by_group.owners()

    def _owners_without(self, is_in_fold: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Return the candidates that score a fold, which the other folds choose as in nested cross-validation.

        One that is far worse on all runs leaves its group to that group's owner.
        """
        if self.on_target:
            return owners
        by_group, groups = self._by_group, np.arange(len(owners))
        theirs, scores = by_group.owners(~is_in_fold), by_group.scores()
        return np.where(scores[theirs, groups] < CLOSE * scores[owners, groups], theirs, owners)

    def _worst_output_error(self) -> float:
        """Return the mean error of the least accurate output of the model that would be chosen now."""
        return float(self._by_group.combined(self._owners()).errors.mean(axis=1).max()) if self.fits else np.inf

    @property
    def _groups(self) -> np.ndarray:
        """The group of each output. Candidates whose fields are decoded differently cannot be combined at all."""
        first, *others = (task for task, _ in self.fits)
        if any(task.metadata.layout != first.metadata.layout for task in others):
            return np.zeros(len(self._places), int)
        invariants = (one for task, _ in self.fits for one in task.metadata.scaling.invariants)
        return output_groups(_state_outputs(first), invariants)

    @property
    def _is_judged(self) -> np.ndarray:
        """A flag for each output, which is false for a constant one, since the measure leaves those out."""
        return np.array([place in self._measure.outputs for place in self._places])

    @property
    def _by_group(self) -> GroupComparison:
        return GroupComparison(self.comparison, np.unique(self._groups[self._is_judged], return_inverse=True)[1])

    def _by_output(self, owners: np.ndarray) -> np.ndarray:
        """Return each output's candidate from each judged group's. A group of constants follows the first one."""
        groups = self._groups
        by_group = np.full(groups.max() + 1, owners[0])
        by_group[np.unique(groups[self._is_judged])] = owners
        return by_group[groups]

    @cached_property
    def _places(self) -> list[slice]:
        """The place of each output among the user's states."""
        header = self.first.dataset.header
        return [slice(0, len(header.state_names))] if header.grid else list(places_of(header.outputs).values())

    @cached_property
    def _measure(self) -> ErrorMeasure:
        return ErrorMeasure(self.first.data.selection.sample, self._places, bool(self.first.data.noisy))


def _state_outputs(task: SurrogateTask) -> np.ndarray:
    """Return the number of the output that each of the inner model's states belongs to."""
    if layout := task.metadata.layout:
        return numbered_by_output(part.inner.stop - part.inner.start for part in layout.parts())
    return output_numbers(task.metadata)


def _validation_runs(task: SurrogateTask) -> list[Trajectories]:
    """Return the validation runs. Where solves are cheap, they also hold a time between each two stored ones."""
    data, solve = task.data, task.context.solve_quickly
    rows = data.selection.rows["val"][:JUDGED_RUNS] if data.folds is None else np.arange(len(data.folds))
    blocks = list(data.selection.blocks("val", rows))
    if solve is None or data.dataset.header.origin.get("own_times"):  # Runs with their own times have such already.
        return blocks
    times = with_times_between(task.metadata.scaling, data.selection.times, UNSEEN_FRACTION)
    return [solve(block.inputs, times) for block in blocks]


def _seconds_to_predict(task: SurrogateTask, fitted: FitResult) -> float:
    """Time one trajectory in a batch, on one thread."""
    surrogate = Surrogate(task.metadata, fitted.weights | task.data.bases)
    count = int(np.clip(TIMED_VALUES // (len(surrogate.times) * len(surrogate.state_names)), 1, 1000))
    inputs, seconds = np.resize(task.dataset.inputs("train"), (count, len(surrogate.input_names))), []
    for _ in range(3):  # The first call compiles the kernel.
        started = time.perf_counter()
        surrogate.predict(inputs, threads=1, out_of_range="ignore")
        seconds.append(time.perf_counter() - started)
    return min(seconds) / count

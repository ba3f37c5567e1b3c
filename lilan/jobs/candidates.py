"""The candidates of a job that selects its model: which they are, how they compare, and the table that shows it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from data_gen.base.shapes import places_of
from data_gen.sets.dataset import Trajectories
from lilan.benchmark.present import duration
from lilan.jobs.settings import Settings
from lilan.jobs.tasks.surrogate import SurrogateTask
from lilan.models.estimator import FitResult
from lilan.nets.architecture import GAUSSIAN_PROCESS, POLYNOMIAL
from lilan.saved.file import count_weights
from lilan.scaling.error_measure import MAX_RELATIVE
from lilan.surrogate.surrogate import Surrogate
from lilan.tables import markdown
from lilan.training.polynomial.accuracy import with_times_between
from lilan.training.settings import Baseline
from lilan.validation.selection import Comparison, ErrorMeasure

CHEAP_MODELS = (POLYNOMIAL, GAUSSIAN_PROCESS)  # They are fitted in this order, before any network.
# A network is not trained once a candidate's error is below the first of these, which float32 training hardly reaches.
# With few runs the second applies, below which a network would only be distilled from the Gaussian process.
ENOUGH, ENOUGH_WITH_FEW_RUNS = 5e-5, 5e-4
EXACT = 1e-6  # Below this error, no further candidate is fitted at all.
CLOSE = 3  # A winner whose error is this many times smaller than another's did not beat that one by luck.
JUDGED_RUNS = 512  # Candidates are compared on at most this many held-out runs, which resolves far less than a tie.
BETWEEN = 1 / 3  # They are also compared at this fraction of each gap, where no halving of it puts a polynomial's time.
TIMED_VALUES = 2_000_000  # A candidate's prediction is timed on runs with up to this many values in all.
PREFIX = "candidate/"  # The metrics of the candidates begin with this.


def as_candidate(settings: Settings, name: str) -> Settings:
    """Return the settings with which a job would fit this cheap model alone."""
    return settings.changed({"baseline": Baseline(name=name, network=name)})


@dataclass
class Candidates:
    """The models that a job has fitted so far, with their errors on the same unseen runs."""

    first: SurrogateTask  # Its data gives the runs and the measure for all candidates.
    fits: list[tuple[SurrogateTask, FitResult]] = field(default_factory=list)
    errors: list[np.ndarray] = field(default_factory=list)
    _runs: list[Trajectories] = field(default_factory=list)

    def add(self, task: SurrogateTask, fitted: FitResult) -> None:
        """Score a fitted model, and add it to the candidates."""
        self._runs = self._runs or _validation_runs(task)
        self.errors.append(self._measure(task.held_out(fitted.weights | task.data.bases, "val"), self._runs))
        self.fits.append((task, fitted))

    @property
    def comparison(self) -> Comparison:
        n_times = len(self.first.data.selection.times)
        work = [count_weights(fit.weights) * (n_times if task.estimator.training else 1) for task, fit in self.fits]
        return Comparison(np.array(self.errors), work)

    def suffice(self, for_a_network: bool) -> bool:
        """Return whether some candidate is so accurate in every output that the next one cannot be needed."""
        enough = ENOUGH_WITH_FEW_RUNS if self.first.kind.is_cross_validated else ENOUGH
        return any(errors.mean(axis=0).max() < (enough if for_a_network else EXACT) for errors in self.errors)

    def choose(self, among: list[int] | None = None) -> tuple[SurrogateTask, FitResult]:
        """Return the best candidate, or the fastest `among` some. Its cross-validation is kept free of the choice.

        For that, each fold is scored by the candidate that the other folds choose, as in nested cross-validation,
        unless that candidate is far worse on all runs.
        """
        comparison, folds = self.comparison, self.first.data.folds
        if among:
            return self.fits[min(among, key=lambda place: comparison.work[place])]
        best, scores = comparison.best(), comparison.scores()
        for fold in np.unique(folds) if folds is not None else ():
            place = comparison.best(folds != fold)
            if place != best and scores[place] < CLOSE * scores[best]:
                other, fitted = self.fits[place]
                self.fits[best][0].stand_ins[fold] = other.held_out(fitted.weights | other.data.bases, "val")
        return self.fits[best]

    def metrics(self, chosen: SurrogateTask) -> dict[str, float]:
        """Return each candidate's error, its time to fit and its time to predict, and mark the chosen one."""
        metrics: dict[str, float] = {}
        for (task, fitted), error in zip(self.fits, self.comparison.scores(), strict=True):
            own = {"error": min(error, MAX_RELATIVE), "fit_seconds": fitted.seconds, "chosen": int(task is chosen)}
            own["predict_seconds"] = _seconds_to_predict(task, fitted)
            metrics |= {f"{PREFIX}{task.settings.method}/{name}": value for name, value in own.items()}
        return metrics

    @cached_property
    def _measure(self) -> ErrorMeasure:
        header = self.first.dataset.header
        outputs = [slice(0, len(header.state_names))] if header.grid else list(places_of(header.outputs).values())
        return ErrorMeasure(self.first.data.selection.sample, outputs)


def _validation_runs(task: SurrogateTask) -> list[Trajectories]:
    """Return the validation runs. Where solves are cheap, they also hold a time between each two stored ones."""
    data, solve = task.data, task.context.solve_quickly
    rows = data.selection.rows["val"][:JUDGED_RUNS] if data.folds is None else np.arange(len(data.folds))
    blocks = list(data.selection.blocks("val", rows))
    if solve is None or data.dataset.header.origin.get("own_times"):  # Runs with their own times have such already.
        return blocks
    times = with_times_between(task.metadata.scaling, data.selection.times, BETWEEN)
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


def _names(metrics: Mapping[str, float]) -> list[str]:
    return [key.split("/")[1] for key in metrics if key.startswith(PREFIX) and key.endswith("/chosen")]


def selection_remark(metrics: Mapping[str, float], chosen: str) -> str:
    errors = ", ".join(f"{name} {metrics[f'{PREFIX}{name}/error']:.2e}" for name in _names(metrics))
    return f"The model {chosen} was selected by these validation errors: {errors}."


def candidate_table(metrics: Mapping[str, float]) -> list[str]:
    """Return the lines that show a job's candidates, or none if it did not select its model."""
    rows = [
        {
            "candidate": name + " (chosen)" * int(metrics[f"{PREFIX}{name}/chosen"]),
            "validation error": f"{metrics[f'{PREFIX}{name}/error']:.2e}",
            "time to fit": duration(metrics[f"{PREFIX}{name}/fit_seconds"]),
            "time for a trajectory": duration(metrics[f"{PREFIX}{name}/predict_seconds"]),
        }
        for name in _names(metrics)
    ]
    return [markdown(rows).rstrip()] if rows else []

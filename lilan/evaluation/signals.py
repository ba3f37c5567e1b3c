"""Scoring a surrogate of signals: on a split, on the same runs in finer steps, and on runs that are longer."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from data_gen.sets.dataset import LONGER, DataSet, Histories, Trajectories
from lilan.evaluation.coverage import CoverageCheck
from lilan.evaluation.metrics import Case, Evaluation, evaluate
from lilan.evaluation.page import Page
from lilan.evaluation.report import MOST_BLOCKS, Scores, knees_of
from lilan.evaluation.signal_plots import history_figure
from lilan.scaling.error_measure import state_errors
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.signals.surrogate import DrivenSurrogate, follow_into
from lilan.surrogate.surrogate import metadata_of
from lilan.tables import percent
from lilan.training.signals.data import filled

PARTS = 8  # into which each step is cut for the finer runs
LABELS = {
    "finer_error": f"relative error in steps that are {PARTS} times finer",
    "finer_spread_error": f"error over the spread in steps that are {PARTS} times finer",
    "longer_error": "relative error of the longer runs",
    "longer_spread_error": "error over the spread of the longer runs",
    "longer_out_of_range": "share of the longer runs that are flagged",
}


@dataclass(frozen=True)
class SignalScores(Scores):
    finer: Evaluation | None = None
    longer: Evaluation | None = None
    longer_flagged: float = 0.0

    @property
    def metrics(self) -> dict[str, float]:
        metrics, split = super().metrics, self.split
        for name, own, part in (("finer", split, self.finer), ("longer", LONGER, self.longer)):
            if part:
                metrics[f"{split}/{name}_error"] = part.metrics[f"{own}/relative_error"]
                metrics[f"{split}/{name}_spread_error"] = part.metrics[f"{own}/spread_error"]
        if self.longer:
            metrics[f"{split}/longer_out_of_range"] = self.longer_flagged
        return metrics

    def case_figure(self, case: Case, title: str) -> Figure:
        return history_figure(case, title, self.metadata)

    def page(self) -> Page:
        page = super().page()
        if self.longer:
            page.figures["A longer run"] = self.case_figure(self.longer.cases["median"], "Median of the longer runs")
        remarks = [beyond_training(self.metrics, self.split), *page.verdict.remarks]
        return replace(page, labels={**page.labels, **LABELS}, verdict=replace(page.verdict, remarks=remarks))


def beyond_training(metrics: dict[str, float], split: str = "test") -> str:
    line = f"In steps that are {PARTS} times finer it is {percent(metrics[f'{split}/finer_error'])} off"
    if f"{split}/longer_error" not in metrics:
        return f"{line}. The data holds no longer runs to score."
    line += f", and in runs that are longer than the trained ones {percent(metrics[f'{split}/longer_error'])}"
    if flagged := metrics[f"{split}/longer_out_of_range"]:
        line += f"; {percent(flagged)} of those are flagged as out of range"
    return f"{line}."


def score_histories(surrogate: DrivenSurrogate, data: DataSet, split: str, threads: int | None = None) -> SignalScores:
    metadata = metadata_of(surrogate)

    def scored(own: str, parts: int = 1) -> Evaluation:
        predict = partial(_predicted, surrogate, threads, parts)
        return evaluate(predict, data, own, metadata.scaling.invariants, knees=knees_of(metadata))

    check = None
    if metadata.error_estimate:
        pairs, sizes = [], np.array(metadata.error_estimate.sizes)
        for block in itertools.islice(data.blocks(split), MOST_BLOCKS):
            runs, states, bounds = filled(block), np.empty(block.states.shape), np.empty(block.times.shape)
            follow_into(surrogate, History(runs.inputs, runs.times, runs.signals), states, bounds, threads)
            pairs.append((state_errors(states, block.states, sizes).max(axis=2)[block.present], bounds[block.present]))
        check = CoverageCheck(*map(np.concatenate, zip(*pairs, strict=True)))
    scores = SignalScores(metadata, split, scored(split), None, check, finer=scored(split, PARTS))
    if LONGER not in data.shapes:
        return scores
    return replace(scores, longer=scored(LONGER), longer_flagged=float(flagged_runs(surrogate, data, LONGER).mean()))


def flagged_runs(surrogate: DrivenSurrogate, data: DataSet, split: str) -> np.ndarray:
    runs = map(filled, data.blocks(split))
    return np.concatenate(
        [surrogate.out_of_range(one.inputs, one.times, signals=_named(surrogate, one)) for one in runs]
    )


def _named(surrogate: DrivenSurrogate, runs: Histories) -> dict[str, np.ndarray]:
    return dict(zip(surrogate.signal_names, runs.signals.transpose(2, 0, 1), strict=True))


def _predicted(surrogate: DrivenSurrogate, threads: int | None, parts: int, block: Trajectories) -> np.ndarray:
    """At the stored times, after each step was taken in so many equal parts."""
    runs = filled(block)
    count = parts * (runs.times.shape[1] - 1) + 1
    before, share = np.divmod(np.arange(count), parts)
    steps = np.diff(runs.times, append=runs.times[:, -1:])
    times = np.maximum.accumulate(runs.times[:, before] + steps[:, before] * share / parts, axis=1)
    signals = _named(surrogate, replace(runs, signals=runs.signals[:, before]))
    return surrogate.predict(runs.inputs, times, signals=signals, threads=threads, out_of_range="ignore")[:, ::parts]

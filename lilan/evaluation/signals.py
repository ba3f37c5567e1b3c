"""Score a surrogate under signals: on a split, on the same runs in finer steps, and on longer runs."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from data_gen.sets.dataset import LONGER, DataSet, Histories, Trajectories
from lilan.evaluation.coverage import CoverageCheck
from lilan.evaluation.metrics import Case, Evaluation
from lilan.evaluation.page import Page
from lilan.evaluation.report import MAX_BLOCKS, Scores, error_sizes, evaluate_with
from lilan.evaluation.signal_plots import history_figure
from lilan.scaling.error_measure import state_errors
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.signals.surrogate import DrivenSurrogate, follow_into
from lilan.surrogate.surrogate import metadata_of
from lilan.tables import percent
from lilan.training.signals.data import filled, refined

# The finer runs cut each step into this many parts, enough to show an error that depends on the step's length.
PARTS = 8
PredictHistories = Callable[..., np.ndarray]  # It takes runs, and optionally the number of parts of each step.
LABELS = {
    "finer_error": f"relative error in steps that are {PARTS} times finer",
    "finer_spread_error": f"error over the spread in steps that are {PARTS} times finer",
    "longer_error": "relative error of the longer runs",
    "longer_spread_error": "error over the spread of the longer runs",
    "longer_out_of_range": "share of the longer runs that are flagged",
}


@dataclass(frozen=True)
class SignalScores(Scores):
    """The scores under signals, which add the errors in finer steps and on longer runs."""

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


def beyond_training(metrics: Mapping[str, float], split: str = "test") -> str:
    line = f"In steps that are {PARTS} times finer it is {percent(metrics[f'{split}/finer_error'])} off"
    if f"{split}/longer_error" not in metrics:
        return f"{line}. The data holds no longer runs to score."
    line += f", and in runs that are longer than the trained ones {percent(metrics[f'{split}/longer_error'])}"
    if flagged := metrics[f"{split}/longer_out_of_range"]:
        line += f"; {percent(flagged)} of those are flagged as out of range"
    return f"{line}."


def score_histories(
    surrogate: DrivenSurrogate,
    data: DataSet,
    split: str,
    threads: int | None = None,
    check: CoverageCheck | None = None,
    out_of_fold: PredictHistories | None = None,
) -> SignalScores:
    """Score a surrogate under signals. Cross-validation gives its `out_of_fold` predictor and its coverage `check`."""
    metadata, own_predictor = metadata_of(surrogate), partial(_predicted, surrogate, threads)

    def scored(own: str, parts: int = 1) -> Evaluation:
        predict = out_of_fold if out_of_fold and own == split else own_predictor
        return evaluate_with(lambda block: predict(block, parts), metadata, data, own)

    if metadata.error_estimate and check is None:
        pairs, sizes = [], error_sizes(metadata)
        for block in itertools.islice(data.blocks(split), MAX_BLOCKS):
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


def _predicted(surrogate: DrivenSurrogate, threads: int | None, block: Trajectories, parts: int) -> np.ndarray:
    """Predict runs at their stored times, taking each step in this many equal parts."""
    runs = refined(block, parts)
    states = surrogate.predict(
        runs.inputs, runs.times, signals=_named(surrogate, runs), threads=threads, out_of_range="ignore"
    )
    return states[:, ::parts]

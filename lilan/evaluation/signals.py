"""Score a surrogate under signals: on a split, on the same runs in finer steps, and on longer runs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from data_gen.sets.dataset import LONGER, DataSet, Histories, Trajectories
from lilan.evaluation.coverage import CoverageCheck
from lilan.evaluation.intervals import interval_coverage
from lilan.evaluation.metrics import Evaluation
from lilan.evaluation.report import Scores, check_coverage, evaluate_with
from lilan.evaluation.summary import SUBSTEPS
from lilan.surrogate.signals.arguments import History
from lilan.surrogate.signals.surrogate import DrivenSurrogate, follow_into
from lilan.surrogate.surrogate import metadata_of
from lilan.training.signals.data import filled, refined

PredictHistories = Callable[..., np.ndarray]  # It takes runs, and optionally the number of parts of each step.


def score_histories(
    surrogate: DrivenSurrogate,
    data: DataSet,
    split: str,
    threads: int | None = None,
    check: CoverageCheck | None = None,
    out_of_fold: PredictHistories | None = None,
) -> Scores:
    """Score a surrogate under signals. Cross-validation gives its `out_of_fold` predictor and its coverage `check`."""
    metadata, own_predictor = metadata_of(surrogate), partial(_predicted, surrogate, threads)

    def scored(own: str, parts: int = 1) -> Evaluation:
        predict = out_of_fold if out_of_fold and own == split else own_predictor
        return evaluate_with(lambda block: predict(block, parts), metadata, data, own)

    def with_estimates(block: Trajectories) -> tuple[np.ndarray, np.ndarray]:
        runs, states, estimates = filled(block), np.empty(block.states.shape), np.empty(block.times.shape)
        follow_into(surrogate, History(runs.inputs, runs.times, runs.signals), states, estimates, threads)
        return states, np.where(np.isnan(estimates), np.inf, estimates)  # A failed estimate counts as out of range.

    intervals = interval_coverage(metadata, None if check else lambda block: own_predictor(block, 1), data, split)
    check = check or check_coverage(with_estimates, metadata, data.blocks(split))
    further, longer_case = _renamed(scored(split, SUBSTEPS), split, "finer"), None
    if LONGER in data.shapes:
        longer = scored(LONGER)
        further |= _renamed(longer, LONGER, "longer")
        further["longer_out_of_range"] = float(flagged_runs(surrogate, data, LONGER).mean())
        longer_case = longer.cases["median"]
    return Scores(metadata, split, scored(split), check, further, longer=longer_case, intervals=intervals)


def _renamed(evaluation: Evaluation, split: str, prefix: str) -> dict[str, float]:
    names = {"relative_error": "error", "spread_error": "spread_error", "measured_error": "measured_error"}
    return {f"{prefix}_{new}": evaluation.metrics[f"{split}/{old}"] for old, new in names.items()}


def flagged_runs(surrogate: DrivenSurrogate, data: DataSet, split: str) -> np.ndarray:
    """Return which runs of a split the surrogate flags as out of range."""
    runs = map(filled, data.blocks(split))
    flags = [surrogate.out_of_range(one.inputs, one.times, signals=_named(surrogate, one)) for one in runs]
    return np.concatenate(flags)


def _named(surrogate: DrivenSurrogate, runs: Histories) -> dict[str, np.ndarray]:
    return dict(zip(surrogate.signal_names, runs.signals.transpose(2, 0, 1), strict=True))


def _predicted(surrogate: DrivenSurrogate, threads: int | None, block: Trajectories, parts: int) -> np.ndarray:
    """Predict runs at their stored times, taking each step in this many equal parts."""
    runs = refined(block, parts)
    signals = _named(surrogate, runs)
    states = surrogate.predict(runs.inputs, runs.times, signals=signals, threads=threads, out_of_range="ignore")
    return states[:, ::parts]

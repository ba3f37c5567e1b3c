"""Decide, once for each job, which stages of the pipeline it uses."""

from dataclasses import dataclass, replace
from typing import Literal

from data_gen.base.errors import InputError
from data_gen.problems.base import Problem
from data_gen.sets.dataset import MOST_POOLED, RECORD, SPLITS, DataSet
from lilan.jobs.settings import Settings

NETWORK_SIZES = ("hparams.width", "hparams.latent", "hparams.depth")


@dataclass(frozen=True)
class JobKind:
    """The kind of a job. Later modules read this record, and do not inspect the data to find out.

    Attributes
    ----------
    source
        Where the runs come from: an equation that lilan solves, the user's simulator, or a given data set.
    is_stepper
        Whether the job learns single steps (task=step) instead of whole runs.
    has_signals
        Whether the runs are driven by signals that change in time.
    is_cross_validated
        Whether the model is fitted to all runs and validated by k-fold cross-validation, instead of on held-out runs.
    is_transformed
        Whether the runs pass through the transform pipeline: PCA of fields, time normalisation and the failure region.
    selects
        Whether the job fits several candidate models, and keeps the best.
    is_steady
        Whether the runs have no times.
    is_record
        Whether the data is a measured record, which is learnt in windows and tested by a free run through its end.
    """

    source: Literal["equation", "simulator", "data"]
    is_stepper: bool = False
    has_signals: bool = False
    is_cross_validated: bool = False
    is_transformed: bool = False
    selects: bool = False
    is_steady: bool = False
    is_record: bool = False


def decide_kind(settings: Settings, problem: Problem | None, data: DataSet | None) -> JobKind:
    """Return the kind of a job. `data` is the data set at data.path, or None if the problem has yet to produce it."""
    kind = _kind_of_data(settings, problem, data)
    kind = replace(kind, is_steady=problem.is_steady if problem else bool(data and data.header.is_steady))
    can_select = not (kind.is_stepper or kind.has_signals or settings.trainer.ranks > 1)
    return replace(kind, selects=can_select and (settings.select is True or _selects_by_default(settings)))


def _selects_by_default(settings: Settings) -> bool:
    """Return whether select=auto selects, which it does for a user's own problem unless they ask for a network."""
    is_named = settings.variant.chosen or settings.baseline.name != "none" or "baseline" in settings.given
    has_size = not settings.defaulted.issuperset(NETWORK_SIZES) or settings.hparams.parameters is not None
    is_usual = settings.hparams.name in ("default", "best")
    return settings.select == "auto" and is_usual and not (settings.problem.is_builtin or is_named or has_size)


def _kind_of_data(settings: Settings, problem: Problem | None, data: DataSet | None) -> JobKind:
    source: Literal["equation", "data"] = "equation" if problem else "data"
    folds = settings.data.folds
    if settings.step:
        return JobKind(source, is_stepper=True)
    if problem and problem.is_simulator:
        # A default budget never exceeds the limit, so this is known before any run is made.
        is_few = (settings.data.runs or 0) <= MOST_POOLED
        return JobKind("simulator", False, bool(problem.signals), bool(folds) and is_few, is_transformed=True)
    if data is None:
        return JobKind(source, has_signals=bool(problem and problem.signals))

    header = data.header
    if RECORD in header.origin:
        return JobKind(source, has_signals=True, is_record=True)
    if data.count("val") == 0 and folds is None:
        raise InputError(f"{data.path} holds no runs back, so it must be cross-validated. Give data.folds=4.")
    # An import is cross-validated if it has few runs and nobody chose its splits. Imported histories are not, since
    # they may be overlapping windows of one record, which would leak from one fold into another.
    may_merge_splits = bool(header.origin.get("pooled")) and not header.signal_names
    is_few = sum(map(data.count, SPLITS)) <= MOST_POOLED
    is_cross_validated = data.count("val") == 0 or bool(folds and may_merge_splits and is_few)
    is_transformed = is_cross_validated or bool("runs" in header.origin or header.shapes or header.ends_early)
    return JobKind(source, False, bool(header.signal_names), is_cross_validated, is_transformed)

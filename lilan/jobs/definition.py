"""Turn a job's settings into its problem, its kind and the defaults that suit them."""

from dataclasses import dataclass
from pathlib import Path

from data_gen.importers.codes import open_any
from data_gen.problems.base import Problem
from data_gen.sets.dataset import RECORD, DataSet
from lilan.jobs.applicability import check_keys
from lilan.jobs.kind import JobKind, decide_kind
from lilan.jobs.problems import find_problem
from lilan.jobs.settings import Settings
from lilan.jobs.sizing import sized_for_inputs, sized_for_record, sized_for_runs, sized_for_signals


@dataclass(frozen=True)
class Job:
    """A training job before any of it has run. `problem` is None if it trains on a given data set."""

    settings: Settings
    problem: Problem | None
    kind: JobKind


def define_job(settings: Settings, given: Problem | None = None) -> Job:
    """Find the job's problem, decide its kind, check its keys, and adapt the defaults that the user left alone."""
    problem = None if settings.problem.name == "data" else given or find_problem(settings)
    if problem:
        problem.refresh()
    data = _existing_data(settings, problem)
    kind = decide_kind(settings, problem, data)
    check_keys(settings, kind, problem or (data.header if data else None))
    if kind.is_record and data:
        settings = sized_for_record(settings, data.header.origin[RECORD])
    elif kind.has_signals and problem:
        n_runs = (settings.data.runs or 0) if kind.source == "simulator" else settings.data.train
        settings = sized_for_signals(settings, len(problem.times), n_runs)
    elif kind.has_signals and data:
        settings = sized_for_signals(settings, data.shapes["train"][1], data.count("train"))
    elif kind.is_cross_validated:
        settings = sized_for_runs(settings)
    elif kind.source == "equation" and not kind.is_stepper:
        settings = sized_for_inputs(settings, problem)
    return Job(settings, problem, kind)


def _existing_data(settings: Settings, problem: Problem | None) -> DataSet | None:
    if settings.data.path is None:
        return None
    path = Path(settings.data.path).expanduser()
    if problem is None:
        return open_any(path, Path(settings.data_dir).expanduser())
    return DataSet(path) if path.exists() else None

"""The source and the data set that a job's settings name."""

from collections.abc import Callable
from pathlib import Path

from data_gen.base.errors import InputError
from data_gen.base.processes import available_cores
from data_gen.importers.codes import open_any
from data_gen.problems.base import Problem
from data_gen.sets.dataset import DataSet
from data_gen.sets.generate import EquationSource
from data_gen.sets.source import Source
from data_gen.simulators.generate import SimulatorSource
from data_gen.simulators.simulator import Simulator
from lilan.jobs.problems import find_problem
from lilan.jobs.settings import Settings

SMOKE_RUNS = 24  # hparams=smoke makes this many runs of a simulator, which is cheap and still fills every fold.


def source_of(settings: Settings, problem: Problem | None = None) -> Source:
    """Return the source of a job's data set. Without a `problem`, it is the one that the settings name."""
    problem = problem or find_problem(settings)
    if settings.step:
        from lilan.steppers.jobs.data import step_source  # No other job loads the steppers.

        return step_source(settings, problem)
    data, folder, pace = settings.data, Path(settings.data_dir).expanduser(), settings.data.to_pace()
    if isinstance(problem, Simulator):
        runs = data.runs or (SMOKE_RUNS if settings.hparams.name == "smoke" else None)
        has_folds, checks = data.folds is not None, data.audit > 0
        return SimulatorSource(problem, runs, data.sampling, data.seed, has_folds, folder, checks, pace)
    own_times = None if data.own_times == "auto" else data.own_times
    return EquationSource(problem, data.to_sampling(), data.solver, folder, own_times, data.audit, pace)


def prepare_data(
    settings: Settings, problem: Problem | None = None, begun_with: Callable[[DataSet], bool] | None = None
) -> DataSet:
    """Return the data set at `data.path` if there is one, or else the generated and cached data set.

    A resumed run passes `begun_with`, which recognises its data. An earlier lilan may have cached it under another key.
    """
    path = None if settings.data.path is None else Path(settings.data.path).expanduser()
    if settings.data.shard:
        raise InputError("data.shard is an option of `lilan generate`. Leave it out to train.")
    if path and settings.problem.name == "data":
        return _checked_for_task(open_any(path, Path(settings.data_dir).expanduser()), settings)
    source = source_of(settings, problem)
    if path and path.exists():
        data = _checked_for_task(DataSet(path), settings)
        source.check_usable(data)
        return data
    earlier = source.find_cached(begun_with) if begun_with and path is None else None
    return earlier or source.generate(available_cores(), path)


def _checked_for_task(data: DataSet, settings: Settings) -> DataSet:
    if bool(data.header.step) != bool(settings.step):
        held, task = ("single steps", "step") if data.header.step else ("trajectories", "trajectory")
        raise InputError(f"{data.path} holds {held}. Train on it with task={task} and the problem that made it.")
    return data

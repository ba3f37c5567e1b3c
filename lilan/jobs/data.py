"""The data set that a job's settings name."""

import logging
from collections.abc import Callable
from pathlib import Path

from data_gen.base.errors import InputError, listing
from data_gen.base.processes import available_cores
from data_gen.importers.codes import open_any
from data_gen.problems.base import Problem
from data_gen.sets.cache import CachedData
from data_gen.sets.dataset import MOST_POOLED, DataSet
from data_gen.simulators.generate import RunMaker
from data_gen.simulators.simulator import Simulator
from lilan.few_runs.pool import is_pooled
from lilan.jobs.problems import find_problem
from lilan.jobs.settings import Settings
from lilan.jobs.signals import check_with_signals, check_without_signals, sized_for_signals
from lilan.jobs.sizing import sized_for, sized_for_runs
from lilan.jobs.tasks.table import TASKS

log = logging.getLogger("lilan")
NOT_SOLVED = (
    "which an earlier lilan made, and which does not solve the equation: that solver was wrong, or the equation has "
    "changed."
)


def with_problem(settings: Settings, given: Problem | None = None) -> tuple[Settings, Problem | None]:
    """The job's equation, if it has one, and the settings with the sizes that suit it."""
    problem = None if settings.problem.name == "data" else given or find_problem(settings)
    if problem:
        problem.refresh()
    _check_budget(settings, problem)
    if sizes := _sizes_of_histories(settings, problem):
        check_with_signals(settings)
        return sized_for_signals(settings, *sizes), problem
    check_without_signals(settings)
    if _has_few_runs(settings, problem):
        return sized_for_runs(settings), problem
    return settings if isinstance(problem, Simulator) else sized_for(settings, problem), problem


def _sizes_of_histories(settings: Settings, problem: Problem | None) -> tuple[int, int] | None:
    """Of a job with signals: the times of a run, and about how many runs it has."""
    if problem is None:
        data = _given_data(settings)
        return (data.shapes["train"][1], data.count("train")) if data and data.header.signal_names else None
    if settings.step or not problem.signals:
        return None
    return len(problem.times), (settings.data.runs or 0) if problem.is_simulator else settings.data.train


def _given_data(settings: Settings) -> DataSet | None:
    try:
        return DataSet(Path(settings.data.path).expanduser()) if settings.data.path else None
    except InputError:  # a CODES file, or a fault that `prepare_data` reports
        return None


def _check_budget(settings: Settings, problem: Problem | None) -> None:
    if not isinstance(problem, Simulator):
        if settings.data.runs and problem:
            raise InputError(f"data.runs is a Simulator's budget, and {problem.name} is none. Use data.train.")
        return
    unused = {f"data.{key}" for key in ("train", "val", "test", "calibration", "solver")}
    if not problem.signals:
        unused.add("data.own_times")
    if keys := sorted(unused & settings.given) or (settings.hparams.rounds and ["hparams.rounds"]):
        raise InputError(f"{keys[0]} is not for a Simulator, whose whole budget is data.runs. Leave it out.")


def _has_few_runs(settings: Settings, problem: Problem | None) -> bool:
    if isinstance(problem, Simulator):
        return settings.data.folds is not None and (settings.data.runs or 0) <= MOST_POOLED
    data = _given_data(settings) if problem is None else None
    return data is not None and is_pooled(data, settings.recipe)


def generator(settings: Settings, problem: Problem | None = None) -> CachedData | RunMaker:
    return TASKS[settings.task.name].generator(settings, problem or find_problem(settings))


def prepare_data(
    settings: Settings, problem: Problem | None = None, begun_with: Callable[[DataSet], bool] | None = None
) -> DataSet:
    """The file at `data.path` if there is one, or else the generated and cached data set.

    A resumed run says which data it has `begun_with`. An earlier lilan may have cached that under another key.
    """
    path = None if settings.data.path is None else Path(settings.data.path).expanduser()
    if settings.data.shard:
        raise InputError("data.shard is an option of `lilan generate`. Leave it out to train.")
    if path and settings.problem.name == "data":
        return _of_task(open_any(path, Path(settings.data_dir).expanduser()), settings)
    maker = generator(settings, problem)
    if isinstance(maker, RunMaker):
        return _runs_of(maker, path)
    if path is None and begun_with:
        for data in map(DataSet, maker.data_dir.glob(f"{maker.cached.name.partition('-')[0]}-*.h5")):
            has_same_names = (data.header.input_names, data.header.state_names) == maker.names
            if has_same_names and begun_with(data):
                if data.path == maker.cached or maker.resembles(data):
                    return data
                if _is_of_unchecked_solver(data):
                    raise InputError(f"this run began on {data.path}, {NOT_SOLVED} Start again with overwrite=true.")
    if path is None or not path.exists():
        return maker.generate(available_cores(), path)

    data, problem = _of_task(DataSet(path), settings), maker.problem
    has_its_signals = settings.step or data.header.signal_names == list(problem.signals)
    if (data.header.input_names, data.header.state_names) != maker.names or not has_its_signals:
        raise InputError(
            f"{path} holds the states {listing(data.header.state_names, 4)}, not those of {problem.name}. "
            "Use problem=data to train on it."
        )
    if _is_of_unchecked_solver(data) and not maker.resembles(data):
        raise InputError(
            f"data.path is {path}, {NOT_SOLVED} Delete it to have it made again, or train on it with problem=data."
        )
    if problem.named_front and not settings.step and data.header.front != problem.named_front:
        raise InputError(
            f"{path} was made for another front than {problem.named_front.describe(problem.state_names)}. "
            "Choose another data.path."
        )
    if not maker.has_made(data):
        log.warning("%s was made with other data settings or another equation. It is used as it is.", path)
    return data


def _runs_of(maker: RunMaker, path: Path | None) -> DataSet:
    if path is None or not path.exists():
        return maker.generate(available_cores(), path)
    if not maker.has_made(data := DataSet(path)):
        raise InputError(
            f"{path} holds the runs of another function or another budget. Choose another data.path, or train on it "
            "with problem=data."
        )
    return data


def _is_of_unchecked_solver(data: DataSet) -> bool:
    """Whether a lilan made it whose solver could be wrong in silence. Those did not store their recipe."""
    return "equation" in data.header.origin and "recipe" not in data.header.origin


def _of_task(data: DataSet, settings: Settings) -> DataSet:
    if bool(data.header.step) != bool(settings.step):
        held, task = ("single steps", "step") if data.header.step else ("trajectories", "trajectory")
        raise InputError(f"{data.path} holds {held}. Train on it with task={task} and the problem that made it.")
    return data

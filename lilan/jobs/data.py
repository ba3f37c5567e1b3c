"""The data set that a job's settings name."""

import logging
from collections.abc import Callable
from pathlib import Path

from data_gen.base.errors import InputError, listing
from data_gen.base.processes import available_cores
from data_gen.importers.codes import open_any
from data_gen.problems.base import Problem
from data_gen.sets.cache import CachedData
from data_gen.sets.dataset import DataSet
from data_gen.simulators.generate import RunMaker
from lilan.jobs.generators import trajectory_generator
from lilan.jobs.problems import find_problem
from lilan.jobs.settings import Settings

log = logging.getLogger("lilan")
NOT_SOLVED = (
    "which an earlier lilan made, and which does not solve the equation: that solver was wrong, or the equation has "
    "changed."
)


def source_of(settings: Settings, problem: Problem | None = None) -> CachedData | RunMaker:
    if settings.step:
        from lilan.steppers.jobs.data import step_generator

        return step_generator(settings, problem or find_problem(settings))
    return trajectory_generator(settings, problem or find_problem(settings))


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
    maker = source_of(settings, problem)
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

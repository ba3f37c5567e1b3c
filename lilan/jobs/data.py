"""The data set that a job's settings name."""

import logging
from pathlib import Path

from data_gen.dataset import DataSet
from data_gen.errors import InputError, listing
from data_gen.generate import Generator
from data_gen.importers.codes import open_any
from data_gen.problems import builtin_problem, load_problem
from data_gen.problems.base import Problem
from data_gen.processes import available_cores
from lilan.jobs.settings import Settings

log = logging.getLogger("lilan")


def find_problem(settings: Settings) -> Problem:
    name, source = settings.problem.name, settings.problem.source
    problem = load_problem(source) if source else builtin_problem(name)
    if problem is None:
        raise InputError(f"problem={name} has no equation. Use problem=custom problem.source=FILE.py:NAME.")
    return problem


def generator(settings: Settings, problem: Problem | None = None) -> Generator:
    data = settings.data
    return Generator(
        problem or find_problem(settings), data.to_sampling(), data.solver, Path(settings.data_dir).expanduser()
    )


def prepare_data(settings: Settings, problem: Problem | None = None) -> DataSet:
    """The file at `data.path` if there is one, or else the generated and cached data set."""
    path = None if settings.data.path is None else Path(settings.data.path).expanduser()
    if settings.data.shard:
        raise InputError("data.shard is an option of `lilan generate`. Leave it out to train.")
    if path and settings.problem.name == "data":
        return open_any(path, Path(settings.data_dir).expanduser())
    maker = generator(settings, problem)
    if path is None or not path.exists():
        return maker.generate(available_cores(), path)

    data, problem = DataSet(path), maker.problem
    if (data.header.input_names, data.header.state_names) != (problem.input_names, problem.state_names):
        raise InputError(
            f"{path} holds the states {listing(data.header.state_names, 4)}, not those of {problem.name}. "
            "Use problem=data to train on it."
        )
    if data.header.origin.get("key") != maker.key:
        log.warning("%s was made with other data settings or another equation. It is used as it is.", path)
    return data

"""Training from Python."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from data_gen.errors import InputError
from data_gen.problems.base import Problem
from lilan.jobs.config import compose_settings, path_override
from lilan.jobs.console import show_progress
from lilan.jobs.job import run_job, summary
from lilan.surrogate.surrogate import Surrogate, load


def fit(problem: Problem | str | os.PathLike[str], overrides: Sequence[str] = ()) -> Surrogate:
    """Train on a problem, a built-in problem's name or a data set's path, and return the saved surrogate.

    `overrides` are those of the command line, such as ["hparams=smoke", "run_dir=my_run"].
    """
    if isinstance(overrides, str):
        raise InputError(f"overrides is one string. Give a list, such as {overrides.split()!r}.")
    if isinstance(problem, Problem):
        choice = ["problem=custom"]
    elif isinstance(problem, str) and problem.isidentifier() and not Path(problem).is_file():
        choice = [f"problem={problem}"]
    elif isinstance(problem, str | os.PathLike):
        choice = ["problem=data", path_override("data.path", os.fspath(problem))]
    else:
        raise InputError(f"fit got a {type(problem).__name__}. Give a problem, a problem's name or a data set's path.")
    show_progress()
    folder = run_job(compose_settings([*choice, *overrides]), problem if isinstance(problem, Problem) else None)
    if folder is None:  # a further rank under torchrun or srun: the first one goes on with the script
        raise SystemExit(0)
    logging.getLogger("lilan").info(summary(folder))
    return load(folder.path)

"""Training from Python."""

import hashlib
import io
import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.errors import InputError
from data_gen.files import make_folder, write_file
from data_gen.problems.base import Problem, as_vector
from data_gen.problems.mechanism import Mechanism
from lilan.jobs.config import compose_settings, path_override
from lilan.jobs.console import show_progress
from lilan.jobs.job import run_job, summary
from lilan.surrogate.calls import real_array
from lilan.surrogate.load import load
from lilan.surrogate.stepper import Stepper
from lilan.surrogate.surrogate import Surrogate

Named = Problem | str | os.PathLike[str]


def fit(problem: Named, overrides: Sequence[str] = ()) -> Surrogate:
    """Train on a problem, a built-in problem's name or a data set's path, and return the saved surrogate.

    `overrides` are those of the command line, such as ["hparams=smoke", "run_dir=my_run"].
    """
    return _run(problem, [*_choice(problem), *_listed(overrides)])


def fit_stepper(
    problem: Problem | str,
    dt: float | tuple[float, float] | None = None,
    states: ArrayLike | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
) -> Stepper:
    """Train on single steps of a Mechanism, an autonomous ODEProblem or a built-in problem, and return the stepper.

    `dt` is the (shortest, longest) step; a mechanism's default is (1e-7, 2e-6). `states` are cells from your own
    simulation to train on too, as a file or as rows of the stepper's states and then an ODE's inputs.
    """
    lines = [*_choice(problem), "task=step"]
    if dt is not None:
        limits = as_vector(dt, "dt").tolist()
        lines.append(f"step.dt={limits * 2 if len(limits) == 1 else limits}".replace(" ", ""))
    lines += _listed(overrides)
    if states is not None:
        file = states if isinstance(states, str | os.PathLike) else _stored(states, compose_settings(lines).data_dir)
        lines.append(path_override("step.states", os.fspath(file)))
    return _run(problem, lines)


def _choice(problem: Named) -> list[str]:
    if isinstance(problem, Problem):
        return ["problem=mechanism" if isinstance(problem, Mechanism) else "problem=custom"]
    if isinstance(problem, str) and problem.isidentifier() and not Path(problem).is_file():
        return [f"problem={problem}"]
    if isinstance(problem, str | os.PathLike):
        return ["problem=data", path_override("data.path", os.fspath(problem))]
    raise InputError(f"fit got a {type(problem).__name__}. Give a problem, a problem's name or a data set's path.")


def _listed(overrides: Sequence[str]) -> Sequence[str]:
    if isinstance(overrides, str):
        raise InputError(f"overrides is one string. Give a list, such as {overrides.split()!r}.")
    return overrides


def _stored(states: ArrayLike, data_dir: str) -> Path:
    """As a file that is named after its content, so that the run's config says what it was trained on."""
    content = io.BytesIO()
    np.save(content, real_array(states, "states"))
    folder = make_folder(Path(data_dir).expanduser(), "data_dir=DIR")
    file = folder / f"states-{hashlib.sha256(content.getvalue()).hexdigest()[:16]}.npy"
    write_file(file, content.getvalue())
    return file


def _run(problem: Named, overrides: Sequence[str]) -> Any:
    show_progress()
    settings = compose_settings(overrides)
    folder = run_job(settings, problem if isinstance(problem, Problem) else None)
    if folder is None:  # a further rank under torchrun or srun: the first one goes on with the script
        raise SystemExit(0)
    logging.getLogger("lilan").info(summary(settings, folder))
    return load(folder.path)

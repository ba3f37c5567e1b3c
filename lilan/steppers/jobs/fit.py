"""Training a stepper from Python."""

import csv
import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder, write_file
from data_gen.problems.base import Problem
from data_gen.problems.inputs import as_vector
from lilan.jobs.config import compose_settings, path_override
from lilan.jobs.fit import choice_of, train_and_load
from lilan.jobs.overrides import Overrides, listed
from lilan.saved.file import OWN_STATES, digest, write_surrogate
from lilan.steppers.surrogate.problems import stepped_problem
from lilan.steppers.surrogate.stepper import Stepper, contents_of
from lilan.surrogate.calls import by_name, column_keys, is_table, real_array


def fit_stepper(
    problem: Problem | str,
    dt: float | tuple[float, float] | None = None,
    states: ArrayLike | os.PathLike[str] | None = None,
    overrides: Overrides = (),
) -> Stepper:
    """Train a network on single time steps.

    Parameters
    ----------
    problem : Mechanism, an ODEProblem that does not read t, or a built-in problem's name
        The system whose cells are stepped.
    dt : float or (float, float), optional
        The shortest and the longest step. A mechanism's default is (1e-7, 2e-6) s.
    states : path, array or data frame, optional
        Cells of your own simulation to train on too: the stepper's states, and then an ODE's inputs.
    overrides : list of str, or dict
        Those of the command line, as ["hparams=smoke", "seed=1"] or {"hparams": "smoke", "seed": 1}.

    Returns
    -------
    Stepper
    """
    lines = [*choice_of(problem), "task=step"]
    if dt is not None:
        limits = as_vector(dt, "dt").tolist()
        if len(limits) == 1:
            limits += limits
        lines.append(f"step.dt={limits}".replace(" ", ""))
    lines += listed(overrides)
    if states is not None:
        file = states if isinstance(states, str | os.PathLike) else _stored(states, compose_settings(lines).data_dir)
        lines.append(path_override("step.states", os.fspath(file)))
    return train_and_load(problem, lines)


def refit(
    stepper: Stepper, problem: Problem | None = None, states: ArrayLike | None = None, overrides: Overrides = ()
) -> Stepper:
    """Train on from a stepper's weights with more cells. Its conditions and the cells of earlier rounds are kept.

    Parameters
    ----------
    stepper : Stepper
        One that has handed cells to the solver.
    problem : Mechanism or ODEProblem, optional
        A built-in one needs none.
    states : array (N, n + n_in) or data frame, optional
        By default its `missed_states`.
    overrides : list of str, or dict
        Those of the command line, as ["hparams=smoke", "seed=1"] or {"hparams": "smoke", "seed": 1}.

    Returns
    -------
    Stepper
    """
    if not isinstance(stepper, Stepper):
        raise InputError(f"refit got a {type(stepper).__name__}. Give a stepper, as lilan.load returns it.")
    metadata, weights = contents_of(stepper)
    origin, overrides = metadata.origin, listed(overrides)
    added = stepper.missed_states
    if states is not None:
        added = real_array(by_name(states, metadata.column_names, "states"), "states")
    if added.ndim != 2 or added.shape[1] != len(metadata.column_names) or len(added) == 0:
        raise InputError(
            f"there are no new states of shape (N, {len(metadata.column_names)}) to learn from. "
            "Step with tolerance= first, or give states=."
        )
    earlier = weights.get(OWN_STATES, added[:0])
    if 0 < len(earlier) < len(added) // 2:  # repeated, so that the new cells do not crowd them out
        earlier = np.resize(earlier, (len(added) // 2, added.shape[1]))

    named = problem or origin["builtin_problem"] or stepped_problem(metadata, None, "Pass it as problem=.")
    groups = ["step", "data"] if problem else ["step", "data", "problem"]
    kept = {f"{group}.{key}": value for group in groups for key, value in origin["settings"][group].items()}
    kept |= {f"hparams.{key}": origin["hparams"][key] for key in ("batch_size", "rounds")}
    kept |= {
        "hparams.steps": max(1, origin["steps"] // 3),
        "hparams.learning_rate": origin["hparams"]["learning_rate"] / 2,
    }
    given = {line.partition("=")[0] for line in overrides}
    skipped = {"problem.name", "data.solver", "data.own_times", "data.runs", "data.folds", "step.dt", *given}
    skipped |= {"data.shortest_step", "data.longest_step"}
    if "hparams.epochs" in given:
        skipped.add("hparams.steps")
    lines = [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in kept.items() if key not in skipped]
    lines += overrides

    folder = make_folder(Path(compose_settings(["task=step", *overrides]).data_dir).expanduser(), "data_dir=DIR")
    start = folder / f"stepper-{digest(weights)[:16]}.safetensors"
    write_surrogate(start, metadata, weights)
    return fit_stepper(
        named, stepper.dt_range, np.vstack([added, earlier]), [*lines, path_override("step.start", start)]
    )


def _stored(states: Any, data_dir: str) -> Path:
    """As a file that is named after its content, so that the run's config says what it was trained on.

    A dict or a frame with named columns becomes a table, whose columns are then matched by name.
    """
    keys = column_keys(states) if is_table(states) else []
    if any(isinstance(key, str) for key in keys):
        text = io.StringIO()
        rows = real_array(by_name(states, list(map(str, keys)), "states"), "states").tolist()
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([list(map(str, keys)), *rows])
        content, suffix = text.getvalue().encode(), "csv"
    else:
        buffer = io.BytesIO()
        np.save(buffer, real_array(states, "states"))
        content, suffix = buffer.getvalue(), "npy"
    folder = make_folder(Path(data_dir).expanduser(), "data_dir=DIR")
    file = folder / f"states-{hashlib.sha256(content).hexdigest()[:16]}.{suffix}"
    write_file(file, content)
    return file

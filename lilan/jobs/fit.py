"""Training from Python."""

import csv
import hashlib
import io
import json
import logging
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError
from data_gen.base.files import make_folder, write_file
from data_gen.importers.memory import store_arrays
from data_gen.problems.base import Problem, as_vector
from data_gen.problems.mechanism import Mechanism
from data_gen.simulators.running import executor_of
from data_gen.simulators.simulator import Simulator
from lilan.jobs.config import compose_settings, path_override
from lilan.jobs.console import show_progress
from lilan.jobs.job import run_job, summary
from lilan.saved.file import OWN_STATES, digest, write_surrogate
from lilan.surrogate.calls import by_name, column_keys, is_table, real_array
from lilan.surrogate.fallback import problem_of
from lilan.surrogate.load import load
from lilan.surrogate.stepper import Stepper
from lilan.surrogate.surrogate import Surrogate

Named = Problem | str | os.PathLike[str]


def fit(
    problem: Named | None = None,
    overrides: Sequence[str] = (),
    *,
    states: ArrayLike | Mapping[str, ArrayLike] | None = None,
    times: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    input_names: Sequence[str] | None = None,
    state_names: Sequence[str] | None = None,
    signals: Mapping[str, ArrayLike] | None = None,
    executor: Executor | None = None,
) -> Surrogate:
    """Train on a problem or on arrays, and return the saved surrogate.

    Parameters
    ----------
    problem : ODEProblem, PDEProblem, Mechanism, Simulator, a built-in problem's name or a data set's path
    overrides : list of str
        Those of the command line, such as ["hparams=smoke", "run_dir=my_run"].
    states : array (N, T, n_x) or (N, T, ...) of a field, or a dict by name of arrays (N, T, ...)
        In the place of a problem. A run that ends early has trailing NaN.
    times : array (T,) or (N, T)
    inputs : array (N, n_in), dict or data frame, optional
        By default the initial values that vary.
    input_names, state_names : list of str, optional
    signals : dict of arrays (N, T), optional
        Conditions that change in time, by name. The value at index k holds from times[k] to times[k + 1].
    executor : concurrent.futures.Executor or a Dask client, optional
        Where a Simulator's runs are made. By default that is on every core of this machine.
    """
    if executor is not None:
        if not isinstance(problem, Simulator):
            raise InputError("an executor makes the runs of a lilan.Simulator, and this is none. Leave it out.")
        problem = problem.on(executor_of(executor))
    if isinstance(problem, np.ndarray) and states is None:
        problem, states = None, problem
    arrays = (states, times, inputs, input_names, state_names, signals)
    if problem is None and states is not None and times is not None:
        if is_table(inputs):
            if input_names is None:
                input_names = [str(key) for key in column_keys(inputs)]
            inputs = by_name(inputs, list(input_names), "inputs")
        cache = Path(compose_settings(["problem=data", "data.path=unknown", *listed(overrides)]).data_dir).expanduser()
        given = None if inputs is None else real_array(inputs, "inputs")
        show_progress()
        if isinstance(states, Mapping):
            outputs: Any = {str(name): real_array(values, f"states['{name}']") for name, values in states.items()}
        else:
            outputs = real_array(states, "states")
        problem = store_arrays(
            outputs, real_array(times, "times"), given, input_names, state_names, cache, _signal_arrays(signals)
        )
    elif problem is None or any(array is not None for array in arrays):
        raise InputError("fit needs a problem, or else states= and times=. Give one or the other.")
    return _run(problem, [*choice_of(problem), *listed(overrides)])


def _signal_arrays(signals: Any) -> dict[str, np.ndarray]:
    if signals is not None and not isinstance(signals, Mapping):
        raise InputError(f"signals is a {type(signals).__name__}. Give a dict, as in signals={{'current': array}}.")
    return {str(name): real_array(values, f"signals['{name}']") for name, values in (signals or {}).items()}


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
    return _run(problem, lines)


def refit(
    stepper: Stepper, problem: Problem | None = None, states: ArrayLike | None = None, overrides: Sequence[str] = ()
) -> Stepper:
    """Train on from a stepper's weights with `states` added, by default its `missed_states`, and return the new one.

    The conditions and the cells of earlier rounds are kept. `problem` is needed unless it is built in.
    """
    if not isinstance(stepper, Stepper):
        raise InputError(f"refit got a {type(stepper).__name__}. Give a stepper, as lilan.load returns it.")
    metadata, origin = stepper._metadata, stepper._metadata.origin
    added = stepper.missed_states
    if states is not None:
        added = real_array(by_name(states, metadata.column_names, "states"), "states")
    if added.ndim != 2 or added.shape[1] != len(metadata.column_names) or len(added) == 0:
        raise InputError(
            f"there are no new states of shape (N, {len(metadata.column_names)}) to learn from. "
            "Step with tolerance= first, or give states=."
        )
    earlier = stepper._weights.get(OWN_STATES, added[:0])
    if 0 < len(earlier) < len(added) // 2:  # repeated, so that the new cells do not crowd them out
        earlier = np.resize(earlier, (len(added) // 2, added.shape[1]))

    named = problem or origin["builtin_problem"] or problem_of(metadata, None, "Pass it as problem=.")
    groups = ["step", "data"] if problem else ["step", "data", "problem"]
    kept = {f"{group}.{key}": value for group in groups for key, value in origin["settings"][group].items()}
    kept |= {f"hparams.{key}": origin["hparams"][key] for key in ("batch_size", "rounds")}
    kept |= {
        "hparams.steps": max(1, origin["steps"] // 3),
        "hparams.learning_rate": origin["hparams"]["learning_rate"] / 2,
    }
    given = {line.partition("=")[0] for line in listed(overrides)}
    skipped = {"problem.name", "data.solver", "data.own_times", "data.runs", "data.folds", "step.dt", *given}
    skipped |= {"data.shortest_step", "data.longest_step"}
    if "hparams.epochs" in given:
        skipped.add("hparams.steps")
    lines = [f"{key}={json.dumps(value, separators=(',', ':'))}" for key, value in kept.items() if key not in skipped]
    lines += overrides

    folder = make_folder(Path(compose_settings(["task=step", *overrides]).data_dir).expanduser(), "data_dir=DIR")
    start = folder / f"stepper-{digest(stepper._weights)[:16]}.safetensors"
    write_surrogate(start, metadata, stepper._weights)
    return fit_stepper(
        named, stepper.dt_range, np.vstack([added, earlier]), [*lines, path_override("step.start", start)]
    )


def choice_of(problem: Named) -> list[str]:
    if isinstance(problem, Problem):
        return ["problem=mechanism" if isinstance(problem, Mechanism) else "problem=custom"]
    if isinstance(problem, str) and problem.isidentifier() and not Path(problem).is_file():
        return [f"problem={problem}"]
    if isinstance(problem, str | os.PathLike):
        return ["problem=data", path_override("data.path", os.fspath(problem))]
    raise InputError(f"fit got a {type(problem).__name__}. Give a problem, a problem's name or a data set's path.")


def listed(overrides: Sequence[str]) -> Sequence[str]:
    if isinstance(overrides, str):
        raise InputError(f"overrides is one string. Give a list, such as {overrides.split()!r}.")
    return overrides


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


def _run(problem: Named, overrides: Sequence[str]) -> Any:
    show_progress()
    settings = compose_settings(overrides)
    folder = run_job(settings, problem if isinstance(problem, Problem) else None)
    if folder is None:  # a further rank under torchrun or srun: the first one goes on with the script
        raise SystemExit(0)
    logging.getLogger("lilan").info(summary(settings, folder))
    return load(folder.path, settings.baseline.own_network)

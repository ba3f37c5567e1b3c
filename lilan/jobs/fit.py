"""Train from Python."""

import logging
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.durations import durations_as_numbers
from data_gen.base.errors import InputError
from data_gen.importers.memory import store_arrays
from data_gen.problems.base import Problem
from data_gen.problems.mechanism import Mechanism
from data_gen.simulators.running import executor_of
from data_gen.simulators.simulator import Simulator
from lilan.console import show_progress
from lilan.jobs.config import compose_settings, path_override
from lilan.jobs.exclusive import exclusive_job
from lilan.jobs.job import run_job, summary
from lilan.jobs.overrides import Overrides, listed
from lilan.jobs.record_arrays import is_ragged, padded_records
from lilan.jobs.steady_arrays import output_arrays, store_steady_arrays
from lilan.surrogate.calls import by_name, column_keys, is_table, real_array
from lilan.surrogate.load import load
from lilan.surrogate.surrogate import Surrogate

Named = Problem | str | os.PathLike[str]


def fit(
    problem: Named | None = None,
    overrides: Overrides = (),
    *,
    states: ArrayLike | Mapping[str, ArrayLike] | None = None,
    times: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    outputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
    input_names: Sequence[str] | None = None,
    state_names: Sequence[str] | None = None,
    signals: Mapping[str, ArrayLike] | None = None,
    coordinates: Mapping[str, ArrayLike] | None = None,
    executor: Executor | None = None,
    record: bool | None = None,
) -> Surrogate:
    """Train on a problem or on arrays, and return the saved surrogate. Fits from several threads take turns.

    Parameters
    ----------
    problem : ODEProblem, PDEProblem, Mechanism, Simulator, a built-in problem's name or a data set's path
        What to learn. Leave it out to learn from `states` or `outputs`.
    overrides : list of str, or dict
        The command line's overrides, as ["hparams=smoke", "seed=1"] or {"hparams": "smoke", "seed": 1}.
    states : array (N, T, n_x) or (N, T, ...) of a field, or a dict by name of arrays (N, T, ...)
        The runs to learn from, in the place of a problem. A run that ends early has trailing NaN. Under signals, this,
        `times` and each signal may also be lists of arrays of several lengths.
    times : array (T,) or (N, T)
        The times of `states`. Durations become seconds.
    inputs : array (N, n_in), dict or data frame, optional
        The constant inputs of each run. By default they are the initial values that vary.
    outputs : array (N, n_out), dict or data frame, optional
        The results of runs without times, in which NaN marks a run that failed. Beside `states`, they are the per-run
        numbers that `Surrogate.scalars` predicts.
    input_names, state_names : list of str, optional
        The names of the columns of `inputs` and of `states`, or of `outputs` if there are no states.
    signals : dict of arrays (N, T), optional
        Conditions that change in time, by name. The value at index k holds from times[k] to times[k + 1].
    coordinates : dict of arrays (n_values, 1 to 3), optional
        The positions of the values of a field in `states`, by its name. A network of the position is then tried too.
    executor : concurrent.futures.Executor or a Dask client, optional
        Where a Simulator's runs are made. By default that is on every core of this machine.
    record : bool, optional
        Whether the rows of `states` are measured records, which start from unknown states, may have NaN anywhere, and
        are split in time. By default they are if there are signals, and fewer than 4 rows or lists of several lengths.

    Returns
    -------
    Surrogate
    """
    if executor is not None:
        if not isinstance(problem, Simulator):
            raise InputError("an executor makes the runs of a lilan.Simulator, and this is none. Leave it out.")
        problem = problem.on(executor_of(executor))
    if isinstance(problem, np.ndarray) and states is None:
        problem, states = None, problem
    arrays = (states, times, inputs, outputs, input_names, state_names, signals, record)
    if problem is None and states is not None and times is not None:
        if is_table(inputs):
            if input_names is None:
                input_names = [str(key) for key in column_keys(inputs)]
            inputs = by_name(inputs, list(input_names), "inputs")
        cache = _data_dir(overrides)
        given = None if inputs is None else real_array(inputs, "inputs")
        show_progress()
        if isinstance(signals, Mapping) and is_ragged(times):
            states, times, signals = padded_records(states, times, signals)
            record = record is not False
        if isinstance(states, Mapping):
            series: Any = {str(name): real_array(values, f"states['{name}']") for name, values in states.items()}
        else:
            series = real_array(states, "states")
        seconds = real_array(durations_as_numbers(times, "times"), "times")
        further = (_signal_arrays(signals), coordinates, None if outputs is None else output_arrays(outputs))
        problem = store_arrays(series, seconds, given, input_names, state_names, cache, *further, record)
    elif all(one is None for one in (problem, states, times, signals)) and inputs is not None and outputs is not None:
        show_progress()
        problem = store_steady_arrays(inputs, outputs, input_names, state_names, _data_dir(overrides), coordinates)
    elif problem is not None and coordinates is not None:
        raise InputError("fit takes coordinates= only with states=. Give a simulator's to lilan.Simulator itself.")
    elif problem is None or any(array is not None for array in arrays):
        raise InputError(
            "fit needs a problem, or else arrays: states= and times=, or inputs= and outputs=. Give one or the other."
        )
    return train_and_load(problem, [*choice_of(problem), *listed(overrides)])


def _data_dir(overrides: Overrides) -> Path:
    return Path(compose_settings(["problem=data", "data.path=unknown", *listed(overrides)]).data_dir).expanduser()


def _signal_arrays(signals: Any) -> dict[str, np.ndarray]:
    if signals is not None and not isinstance(signals, Mapping):
        raise InputError(f"signals is a {type(signals).__name__}. Give a dict, as in signals={{'current': array}}.")
    return {str(name): real_array(values, f"signals['{name}']") for name, values in (signals or {}).items()}


def choice_of(problem: Named) -> list[str]:
    """Return the overrides that select this problem, name or data set."""
    if isinstance(problem, Problem):
        return ["problem=mechanism" if isinstance(problem, Mechanism) else "problem=custom"]
    if isinstance(problem, str) and problem.isidentifier() and not Path(problem).is_file():
        return [f"problem={problem}"]
    if isinstance(problem, str | os.PathLike):
        return ["problem=data", path_override("data.path", os.fspath(problem))]
    raise InputError(f"fit got a {type(problem).__name__}. Give a problem, a problem's name or a data set's path.")


def train_and_load(problem: Named, overrides: Sequence[str]) -> Any:
    """Run one training job, and open the surrogate or stepper that it saved."""
    show_progress()
    with exclusive_job():
        settings = compose_settings(overrides)
        folder = run_job(settings, problem if isinstance(problem, Problem) else None)
        if folder is None:  # Under torchrun or srun, only the first rank goes on with the script.
            raise SystemExit(0)
        logging.getLogger("lilan").info(summary(settings, folder))
        return load(folder.path, settings.baseline.own_network)

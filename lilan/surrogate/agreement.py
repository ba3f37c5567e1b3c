"""Notice that the equation which a caller passes as `problem=` is no longer the one that a surrogate has learnt."""

import warnings
from collections.abc import Callable
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from data_gen.problems.base import Problem
from lilan.saved.file import Metadata
from lilan.scaling.error_measure import state_errors
from lilan.scaling.fields import example_inputs
from lilan.surrogate.predictor import Predictor
from lilan.surrogate.solver_trajectories import solve_arrays

# The two disagree at a time if a state differs by this relative error and by this many error estimates. A surrogate
# can do so within a front, so a warning also needs this fraction of the times.
MIN_ERROR, MIN_ESTIMATES, MIN_FRACTION = 0.05, 10, 0.25
_compared: WeakKeyDictionary[Problem, WeakSet[Predictor]] = WeakKeyDictionary()


def warn_of_another_equation(
    problem: Problem, metadata: Metadata, predictor: Predictor, predict: Callable[..., np.ndarray]
) -> None:
    """Solve one trajectory, once for each problem and surrogate, and warn if the surrogate is far from it.

    A simulator is left to its store's own check, since a run is costly. A PDE is left out too, since the comparison
    gave a false alarm on an example field.
    """
    if problem.is_simulator or problem.signals or problem.grid or metadata.error_estimate is None:
        return
    if predictor in (compared := _compared.setdefault(problem, WeakSet())):
        return
    compared.add(predictor)
    arrays = example_inputs(metadata.scaling), np.clip(problem.times, *metadata.scaling.time.limits)
    solved = np.empty((1, len(problem.times), len(problem.state_names)))
    if solve_arrays(problem, arrays, None, solved, threads=1):
        return  # A failed solve shows nothing.
    predicted = predict(*arrays, out_of_range="ignore")
    errors = state_errors(predicted, solved, np.abs([predicted, solved]).max(axis=(0, 1, 2)).clip(1e-300))[0]
    limits = np.maximum(MIN_ERROR, MIN_ESTIMATES * predictor.error_estimates(arrays, "auto", 1)[0])
    differs = errors > limits[:, None]
    if differs.any(axis=1).mean() >= MIN_FRACTION:
        warnings.warn(
            f"the problem '{problem.name}' gives another {problem.state_names[differs.sum(axis=0).argmax()]} than the "
            "surrogate has learnt, far beyond its error estimate. If you have edited the problem, train again.",
            RuntimeWarning,
            stacklevel=4,
        )

"""The suite's fresh runs, its scores of errors and intervals, and scikit-learn's Gaussian process as a reference."""

import warnings
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.shapes import places_of
from data_gen.sets.dataset import DataSet, Trajectories
from data_gen.sets.sampling import Sampling
from data_gen.sets.views import MergedSplits
from lilan.scaling.error_measure import RATE
from lilan.studies.suite.problems import Simulate, SuiteProblem
from lilan.surrogate.surrogate import Surrogate, metadata_of

FRESH_RUNS, FRESH_SEED = 128, 314159  # Every model is scored on these runs, which no job has seen.
KERNEL_RUNS, KERNEL_COMPONENTS = 256, 24  # The reference's kernel is chosen on this much, since its search is slow.
STARTS = ((3.0, 1e-3), (2.0, 0.3))  # It starts from these length scales and noises, as one start can find only noise.


def fresh_runs(entry: SuiteProblem) -> Trajectories:
    """Return new runs at the problem's times. Those of a noisy simulator hold its mean."""
    problem, sampling = entry.problem, Sampling(train=1, val=1, test=FRESH_RUNS, method="random", seed=FRESH_SEED)
    inputs, times = problem.sample(sampling, "test"), problem.times
    return Trajectories(inputs, np.tile(times, (len(inputs), 1)), _simulated(entry, entry.truth, inputs))


def suite_error(predicted: np.ndarray, truth: np.ndarray, data: DataSet) -> float:
    """Return each output's root mean square error over its standard deviation, in the mean over the outputs."""
    places = places_of(data.header.outputs).values()
    variances, squares = truth.var(axis=(0, 1)), np.mean((predicted - truth) ** 2, axis=(0, 1))
    return float(np.mean([np.sqrt(squares[own].sum() / variances[own].sum()) for own in places]))


def interval_scores(surrogate: Surrogate, entry: SuiteProblem, fresh: Trajectories) -> list[dict[str, Any]]:
    """Return each output's coverage by its 95 % interval, and the median half-width over its error's 0.95 quantile.

    An interval is for a new run of the problem, so it is judged with a simulator's noise and with a solver's own error.
    """
    if entry.noisy:
        truth = _simulated(entry, entry.noisy, fresh.inputs)
    else:
        truth = fresh.states if entry.runs else entry.problem.solve(fresh.inputs, entry.problem.times)
    (low, high), predicted = surrogate.interval(fresh.inputs), surrogate.predict(fresh.inputs, out_of_range="ignore")
    is_within, half_widths, errors = (low <= truth) & (truth <= high), (high - low) / 2, np.abs(predicted - truth)
    return [
        {
            "output": name,
            "within the interval": f"{is_within[:, :, own].mean():.1%}",
            "half-width over error": f"{np.median(half_widths[..., own]) / np.quantile(errors[..., own], RATE):.2f}",
        }
        for name, own in places_of(metadata_of(surrogate).outputs).items()
    ]


def _simulated(entry: SuiteProblem, simulate: Simulate, inputs: np.ndarray) -> np.ndarray:
    problem = entry.problem
    runs = [simulate(dict(zip(problem.input_names, row, strict=True)), problem.times) for row in inputs]
    return np.array([np.column_stack(list(run.values())) for run in runs])


def reference_prediction(entry: SuiteProblem, data: DataSet, inputs: np.ndarray) -> np.ndarray:
    """Predict by scikit-learn's Gaussian process, fitted to each output of the same training runs.

    Its kernel is a Matern 5/2 with a length scale for each input, plus white noise. Logarithmic inputs stay so.
    """
    try:
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    except ImportError:
        raise InputError(
            "the suite compares with scikit-learn, which is missing. Install lilan's extra 'peers'."
        ) from None

    runs, is_log = (MergedSplits(data) if entry.runs else data).read("train"), entry.problem.logarithmic
    known, new = (np.where(is_log, np.log(np.abs(rows).clip(1e-300)), rows) for rows in (runs.inputs, inputs))
    known, new = ((rows - known.mean(axis=0)) / known.std(axis=0) for rows in (known, new))
    states = runs.states[np.isin(runs.times, entry.problem.times)].reshape(len(runs), len(entry.problem.times), -1)
    outputs = []
    for place in places_of(data.header.outputs).values():
        values = states[:, :, place].reshape(len(runs), -1)
        mean, spread = values.mean(axis=0), (values - values.mean(axis=0)).std()
        left, singular, directions = np.linalg.svd((values - mean) / spread, full_matrices=False)
        scores = left * singular / np.sqrt(values.shape[1] / KERNEL_COMPONENTS)
        searches = []
        for length, noise in STARTS:
            kernel = kernels.Matern(np.full(known.shape[1], length), (1e-2, 1e4), nu=2.5)
            search = GaussianProcessRegressor(1.0 * kernel + kernels.WhiteKernel(noise, (1e-12, 10)))
            with warnings.catch_warnings(action="ignore"):  # It warns whenever a length scale reaches its limit.
                searches.append(search.fit(known[:KERNEL_RUNS], scores[:KERNEL_RUNS, :KERNEL_COMPONENTS]))
        chosen = max(searches, key=lambda one: one.log_marginal_likelihood_value_).kernel_
        jitter = max(1e-10, 1e-12 * chosen.diag(known).max())  # More runs may need it, for a Cholesky factor to exist.
        found = GaussianProcessRegressor(chosen, alpha=jitter, optimizer=None).fit(known, left * singular).predict(new)
        outputs.append((mean + spread * found @ directions).reshape(len(inputs), states.shape[1], -1))
    return np.concatenate(outputs, axis=2)

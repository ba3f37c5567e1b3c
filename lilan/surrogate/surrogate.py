"""The public interface of a trained surrogate, and its policy for rows that are out of range or inaccurate."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from data_gen.base.display import Displayed, View
from data_gen.base.errors import InputError, listing
from data_gen.base.fronts import Front
from lilan.native.trajectories.kernel import Kernel
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import example_inputs
from lilan.surrogate.calls import (
    NO_ROWS,
    Arrays,
    Backend,
    HandedOver,
    Policy,
    check_error_estimate,
    check_finite,
    check_options,
    result_array,
)
from lilan.surrogate.labelled import as_dataset
from lilan.surrogate.predictor import Predictor, TrajectoryPredictor
from lilan.surrogate.ranges import warn_between_levels, warn_of_rows
from lilan.surrogate.runs import metrics_of, save_copy

if TYPE_CHECKING:
    import torch
    from matplotlib.figure import Figure

    from lilan.surrogate.signals.stream import Stream

Inputs = ArrayLike | Mapping[str, Any] | None  # A data frame is accepted too. A problem with signals may have none.


class Surrogate(Displayed):
    """A trained model that maps inputs and times to states, in physical units. `fit` and `load` return one.

    Attributes
    ----------
    input_names, signal_names, state_names : list of str
        The names of the arrays' columns, in their order.
    times : array (T,)
        The problem's own times, at which `predict` gives the states by default.
    metrics : dict
        The test errors, such as "test/relative_error". If it was loaded from a run's folder, all of metrics.json.
    run_dir : pathlib.Path or None
        The folder of the run that trained it, if it was loaded from there.
    """

    _predictor_type: Callable[[Metadata, Weights], Predictor] = TrajectoryPredictor

    def __init__(self, metadata: Metadata, weights: Weights, run_dir: Path | None = None) -> None:
        self._metadata, self._weights = metadata, weights
        self.run_dir, self.metrics = run_dir, metrics_of(metadata, run_dir)
        self.input_names, self.state_names = list(metadata.input_names), list(metadata.predicted_names)
        self.signal_names, self.times = list(metadata.signal_names), np.array(metadata.times)
        self._n_states = len(self.state_names)
        self._predictor = self._predictor_type(metadata, weights)
        self._last = HandedOver()

    def __repr__(self) -> str:
        given = listing([*self.input_names, *(f"{name}(t)" for name in self.signal_names)], 4)
        return f"<lilan.Surrogate of ({given}) -> ({listing(self.state_names, 4)})>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._metadata, self._weights), {"run_dir": self.run_dir, "metrics": self.metrics}

    def _view(self) -> View:
        from lilan.surrogate.view import surrogate_view

        return surrogate_view(self._metadata, self.metrics)

    @cached_property
    def module(self) -> "torch.nn.Module":
        """A differentiable torch module, whose call `module(inputs, times, signals)` is `predict` on tensors."""
        from lilan.surrogate.torch_backend import users_module

        return users_module(self._metadata, self._weights)

    @property
    def handed_over(self) -> np.ndarray:
        """The rows that the solver answered in this thread's last call of `predict`."""
        return self._last.rows

    def predict(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        signals: Any = None,
        backend: Backend = "auto",
        threads: int | None = None,
        out_of_range: Literal["warn", "raise", "ignore", "solve"] = "warn",
        problem: Any = None,
        tolerance: float | None = None,
        out: np.ndarray | None = None,
        dtype: DTypeLike | None = None,
    ) -> np.ndarray:
        """Predict the states at some times, for each row of inputs. It is safe to call this from many threads.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            The inputs, in the order of `input_names` or by name. A single row may have the shape (n_in,).
        times : array (T,) or (N, T), or one number, optional
            The times of the result, by default `self.times`.
        signals : dict, optional
            An array (T,) or (N, T) for each of `signal_names`. Its value k holds from times[k] to times[k + 1].
        backend : "auto", "native" or "torch"
            "native" is generated C, and "torch" is PyTorch. "auto" uses C where there is a compiler.
        threads : int, optional
            The number of threads. By default, a large batch uses every core.
        out_of_range : "warn", "raise", "ignore" or "solve"
            What to do about rows outside the trained range. With "solve", the solver answers them.
        problem : ODEProblem, PDEProblem, Mechanism or Simulator, optional
            The problem to solve for "solve" and `tolerance`. A built-in problem need not be given.
        tolerance : float, optional
            The solver answers each row whose `error` is larger at any time, and `handed_over` lists them.
        out : array (N, T, n_x), optional
            An array in C order for the result. It saves allocating memory, which can take as long as predicting.
        dtype : numpy.float64 or numpy.float32, optional
            The type of the result. The largest number in float32 is 3e38.

        Returns
        -------
        array (N, T, n_x)
            The states, with all three axes even for one row or one time. They are NaN after a run's `end_time`.
        """
        check_options(out_of_range, threads)
        predictor = self._predictor
        arrays = predictor.arrays(inputs, self.times if times is None else times, signals)
        kernel = predictor.native.choose(backend)
        self._last.rows = NO_ROWS
        states = result_array((len(arrays[0]), arrays[1].shape[-1], self._n_states), out, dtype, arrays)
        estimates = None
        if tolerance is not None:
            check_error_estimate(self._metadata.error_estimate, tolerance)
            warn_between_levels(self._metadata, arrays[0])
            problem, estimates = self._problem(problem), np.empty(states.shape[:2])
        if states.size == 0:
            return states
        target = states
        if out is not None:  # A call that is refused must leave the caller's array as it was.
            if not self.signal_names:  # A history has been checked already.
                check_finite(arrays[0], arrays[1], self.input_names)
            if tolerance is not None or out_of_range in ("raise", "solve"):
                target = np.empty_like(states)

        outside, message = predictor.fill(kernel, arrays, target, estimates, threads, out_of_range == "ignore")
        if len(outside) and out_of_range == "raise":
            raise InputError(f"{message}. Train on a wider range, or pass out_of_range='solve'.")
        if estimates is not None and tolerance is not None:
            inaccurate = np.flatnonzero(self._exceeds(estimates, tolerance, arrays))
            target[inaccurate] = self._solve(problem, arrays, inaccurate, tolerance, threads)
        elif len(outside) and out_of_range == "solve":
            target[outside] = self._solve(self._problem(problem), arrays, outside, 0.0, threads)
            warn_of_rows(f"{message}. The solver answered them.", outside, stacklevel=2)
        elif len(outside) and out_of_range == "warn":
            warn_of_rows(f"{message}. Their states are extrapolated.", outside, stacklevel=2)
        if target is not states:
            states[...] = target
        return states

    def error(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        signals: Any = None,
        backend: Backend = "auto",
        threads: int | None = None,
    ) -> np.ndarray:
        """Estimate the error. On inputs like the training ones, 95 % of predictions err by less than their estimate.

        The error is the largest |predicted - true| / (|true| + floor) over the states, where a state's floor is 1e-3 of
        its largest size in training.

        Parameters
        ----------
        inputs, times, signals, backend, threads
            As for `predict`.

        Returns
        -------
        array (N, T)
            The estimates, which are infinite out of range and NaN after a run's end.
        """
        check_options("ignore", threads)
        check_error_estimate(self._metadata.error_estimate)
        arrays = self._predictor.arrays(inputs, self.times if times is None else times, signals)
        warn_between_levels(self._metadata, arrays[0])
        return self._predictor.error_estimates(arrays, backend, threads)

    def start(self, inputs: Inputs = None, *, backend: Backend = "auto", out_of_range: Policy = "warn") -> "Stream":
        """Create cells in their initial states, to be advanced step by step under signals.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            If there are no inputs, None gives one cell, and `numpy.empty((N, 0))` gives N.
        backend : "auto", "native" or "torch"
            As for `predict`.
        out_of_range : "warn", "raise" or "ignore"
            What to do if these inputs, or any later step, are outside the trained range.

        Returns
        -------
        Stream
        """
        raise InputError("this surrogate has no signals, and gives any time at once. Use predict.")

    def front_time(
        self, inputs: Inputs, *, backend: Backend = "auto", threads: int | None = None, out_of_range: Policy = "warn"
    ) -> np.ndarray:
        """Predict the time from the start to each trajectory's `front`. For a gas, that is the ignition delay.

        A surrogate that follows fronts has a small network for this time. Any other reads it off its predicted
        trajectories, which is slower and no finer than its times.

        Parameters
        ----------
        inputs, backend, threads
            As for `predict`.
        out_of_range : "warn", "raise" or "ignore"
            As for `predict`.

        Returns
        -------
        array (N,)
            The times, in the unit of `times`. They are infinite where there is no front by the last time.
        """
        check_options(out_of_range, threads, "front_time has no out_of_range='solve'")
        predictor, architecture = self._trajectory_predictor(), self._metadata.architecture
        inputs, _ = predictor.arrays(inputs, predictor.first_time, None)
        if architecture.learns_front_time:
            return predictor.front_times(predictor.native.choose(backend), inputs, threads, out_of_range)
        predictor.check_inputs(inputs, out_of_range, "fronts")
        from lilan.surrogate.fronts import predicted_fronts

        times_of = predictor.torch.own_times if architecture.front_marks else lambda row: self.times
        predict = partial(self.predict, out_of_range="ignore")
        return predicted_fronts(front_of(self), self._metadata, predict, times_of, inputs)

    @property
    def front(self) -> str:
        """A description of the event that `front_time` predicts, such as "the steepest rise of T"."""
        return front_of(self).describe(self.state_names)

    def end_time(self, inputs: Inputs, *, out_of_range: Policy = "warn") -> np.ndarray:
        """Predict the time at which each run ends, as a battery's does at its cut-off voltage.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            As for `predict`.
        out_of_range : "warn", "raise" or "ignore"
            As for `predict`.

        Returns
        -------
        array (N,)
            The times, in the unit of `times`. They are infinite for a run that reaches the last time.
        """
        check_options(out_of_range, None, "end_time has no out_of_range='solve'")
        predictor = self._trajectory_predictor()
        inputs, _ = predictor.arrays(inputs, predictor.first_time, None)
        predictor.check_inputs(inputs, out_of_range, "ends")
        return predictor.end_times(inputs)

    def to_xarray(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> Any:
        """Return the result of `predict` as a labelled data set, with the names, the units and each field's shape.

        Parameters
        ----------
        inputs, times, **options
            As for `predict`.

        Returns
        -------
        xarray.Dataset
            A variable (run, time, ...) for each output. The inputs are coordinates along `run`. A name that is taken
            gets its role as a prefix: `state_time`, `input_T`, `signal_T`, or `axis_T_0` for the first axis of T.
        """
        times = self.times if times is None else times
        inputs, times, *signals = self._predictor.arrays(inputs, times, options.get("signals"))
        return as_dataset(self._metadata, inputs, times, self.predict(inputs, times, **options), *signals)

    def plot(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        states: str | Sequence[str] | None = None,
        **options: Any,
    ) -> "Figure":
        """Draw predictions over time, with a panel for each state and a curve for each row of inputs.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame, optional
            Up to 200 rows, by default the middle of the trained ranges. A field is drawn for the first row only.
        times : array (T,) or (N, T), optional
            The times of the result, by default `self.times`.
        states : str or list of str, optional
            The names of up to 12 states. By default all are drawn, or 12 that are evenly spread over them.
        **options
            The keywords of `predict`. Signals are by default held at the middle of their ranges.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lilan.surrogate import plots

        names, scaling = plots.chosen_outputs(self._metadata, states), self._metadata.scaling
        if self.signal_names:
            middles = [(scale.low + scale.high) / 2 for scale in scaling.signals]
            options.setdefault("signals", dict(zip(self.signal_names, middles, strict=True)))
        inputs, times = example_inputs(scaling) if inputs is None else inputs, self.times if times is None else times
        inputs, times, *_ = self._predictor.arrays(inputs, times, options.get("signals"))
        if not (0 < len(inputs) <= plots.MAX_RUNS and times.size):
            raise InputError(
                f"plot got {len(inputs)} rows and {times.shape[-1]} times. Give 1 to {plots.MAX_RUNS} rows."
            )
        return plots.prediction_figure(self._metadata, names, inputs, times, self.predict(inputs, times, **options))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the one file that `lilan.load` needs.

        Parameters
        ----------
        path : path
            A name that ends with .safetensors, or else a folder, which gets surrogate.safetensors.
        overwrite : bool
            Whether another surrogate there may be replaced.

        Returns
        -------
        pathlib.Path
            The file.
        """
        return save_copy(self._metadata, self._weights, path, overwrite)

    def out_of_range(self, inputs: Inputs = None, times: ArrayLike | None = None, *, signals: Any = None) -> np.ndarray:
        """Tell which rows lie outside the trained range, by their inputs, any of their times, or their history.

        Parameters
        ----------
        inputs, times, signals
            As for `predict`.

        Returns
        -------
        array (N,) of bool
        """
        times = self.times if times is None else times
        return self._predictor.out_of_range(self._predictor.arrays(inputs, times, signals))

    def _trajectory_predictor(self) -> TrajectoryPredictor:
        """Return the predictor for a call that asks when something happens, which the inputs alone must decide."""
        if not isinstance(self._predictor, TrajectoryPredictor):
            raise InputError(
                f"the states follow {listing(self.signal_names)}, so no input decides a time. Use predict."
            )
        return self._predictor

    def _exceeds(self, estimates: np.ndarray, tolerance: float, arrays: Arrays) -> np.ndarray:
        """Return a mask of the rows whose error estimate exceeds the tolerance at any time."""
        layout = self._metadata.layout
        if layout is None or layout.end_time_network is None:
            return ~(estimates.max(axis=1) <= tolerance)
        # NaN after the end of a run is a valid answer, unless that end is itself extrapolated.
        return (estimates > tolerance).any(axis=1) | self._predictor.out_of_range(arrays)

    def _problem(self, given: Any) -> Any:
        from lilan.surrogate.fallback import problem_of

        return problem_of(self._metadata, given, "Pass it as problem=.")

    def _solve(
        self, problem: Any, arrays: Arrays, rows: np.ndarray, tolerance: float, threads: int | None
    ) -> np.ndarray:
        from lilan.surrogate.fallback import solve_rows

        states = solve_rows(problem, arrays, rows, tolerance, threads)
        self._last.rows = rows
        return states


# The functions below serve lilan's own packages. As methods, they would become part of the public interface.


def metadata_of(surrogate: Surrogate) -> Metadata:
    return surrogate._metadata


def weights_of(surrogate: Surrogate) -> Weights:
    return surrogate._weights


def kernel_of(surrogate: Surrogate) -> Kernel | None:
    return surrogate._predictor.native.choose("auto")


def torch_backend_of(surrogate: Surrogate) -> Any:
    return surrogate._trajectory_predictor().torch


def states_and_estimates(
    surrogate: Surrogate, inputs: np.ndarray, times: np.ndarray, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `predict` and `error` do at times (N, T), by one pass through PyTorch."""
    states, estimates = np.empty((*times.shape, len(surrogate.state_names))), np.empty(times.shape)
    surrogate._predictor.fill(None, (inputs, times), states, estimates, threads, ignores_range=True)
    return states, estimates


def error_estimates(surrogate: Surrogate, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return what `error` does, for checked arrays and without its warnings."""
    return surrogate._predictor.error_estimates((inputs, times), "auto", None)


def front_of(surrogate: Surrogate) -> Front:
    """Return the definition of a surrogate's front. For an old file that stores none, it is found by predicting."""
    metadata = surrogate._metadata
    if metadata.has_fields:
        raise InputError("a field has no front's time. Ask for one of its states.")
    if metadata.scaling.front:
        return metadata.scaling.front
    from lilan.surrogate.fronts import front_in_the_middle  # It is slow to import, and `predict` does not need it.

    return front_in_the_middle(metadata, partial(surrogate.predict, out_of_range="ignore"))

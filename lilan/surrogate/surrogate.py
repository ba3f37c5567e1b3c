"""The public interface of a trained surrogate."""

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
from lilan.surrogate.calls import (
    NO_ROWS,
    Arrays,
    Backend,
    HandedOver,
    Policy,
    check_error_estimate,
    check_options,
    result_array,
)
from lilan.surrogate.intervals import Intervals, Limits, check_intervals
from lilan.surrogate.labelled import as_dataset
from lilan.surrogate.policy import answer_rows
from lilan.surrogate.predictor import Predictor, TrajectoryPredictor
from lilan.surrogate.ranges import warn_between_levels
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
    times : array (T,) or None
        The problem's own times, at which `predict` gives the states by default. A steady surrogate has none, takes no
        `times`, and returns every result without that axis.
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
        self._intervals, self._last = Intervals(self._predictor), HandedOver()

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
        """A differentiable torch module, whose call `module(inputs, times, signals)` is `predict` on tensors.

        With signals, `module.start(inputs)` gives a latent, and `module.step(latent, dt, signals)` the next latent and
        the states.
        """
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
        observed: ArrayLike | None = None,
        equilibrium: bool = False,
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
        observed : array (K, n_x) or (N, K, n_x), optional
            Under signals, the measured states at the first K times, with NaN where one is missing. The starting state
            is estimated from them.
        equilibrium : bool
            Under signals, whether to start from the steady state under the first signals.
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
            A steady surrogate returns (N, n_out).
        """
        check_options(out_of_range, threads)
        predictor = self._predictor
        arrays = predictor.arrays(inputs, self.times if times is None else times, signals)
        if (observed is not None or equilibrium) and (tolerance is not None or out_of_range == "solve"):
            raise InputError(
                "the solver starts only from the initial state. With observed= or equilibrium=True, leave out "
                "tolerance and out_of_range='solve'."
            )
        arrays = predictor.started(arrays, observed, equilibrium, backend, out_of_range != "ignore")
        kernel = predictor.native.choose(backend)
        self._last.rows = NO_ROWS
        states = result_array((len(arrays[0]), arrays[1].shape[-1], self._n_states), out, dtype, arrays)
        if tolerance is not None:
            check_error_estimate(self._metadata.error_estimate, tolerance)
            warn_between_levels(self._metadata, arrays[0])
            problem = self._problem(problem)
        if states.size:
            solve = partial(self._solve, problem, arrays, tolerance, threads)
            answer_rows(predictor, kernel, arrays, states, out is not None, out_of_range, tolerance, threads, solve)
        return states

    def error(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        signals: Any = None,
        observed: ArrayLike | None = None,
        equilibrium: bool = False,
        backend: Backend = "auto",
        threads: int | None = None,
    ) -> np.ndarray:
        """Estimate the error. On inputs like the training ones, 95 % of predictions err by less than their estimate.

        The error is the largest |predicted - true| / (|true| + floor) over the states, where a state's floor is 1e-3 of
        its largest size in training.

        Parameters
        ----------
        inputs, times, signals, observed, equilibrium, backend, threads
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
        arrays = self._predictor.started(arrays, observed, equilibrium, backend)
        return self._predictor.error_estimates(arrays, backend, threads)

    def interval(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        *,
        signals: Any = None,
        observed: ArrayLike | None = None,
        equilibrium: bool = False,
        backend: Backend = "auto",
        threads: int | None = None,
    ) -> Limits:
        """Give each state a prediction interval in its own unit, which is wider where the surrogate is less accurate.

        Parameters
        ----------
        inputs, times, signals, observed, equilibrium, backend, threads
            As for `predict`.
        level : float
            The fraction of each output's true values that should lie within it, on inputs like the training ones.

        Returns
        -------
        low, high : arrays (N, T, n_x)
            The limits, which are infinite out of range and NaN after a run's end.
        """
        check_options("ignore", threads)
        check_intervals(self._metadata.intervals, level)
        arrays = self._predictor.arrays(inputs, self.times if times is None else times, signals)
        warn_between_levels(self._metadata, arrays[0])
        arrays = self._predictor.started(arrays, observed, equilibrium, backend, warns=True)
        return self._intervals(arrays, level, backend, threads)

    def scalars(self, inputs: Inputs = None, *, level: float | None = None, **options: Any) -> dict[str, np.ndarray]:
        """Predict the per-run numbers that the runs had beside their time series, or a steady surrogate's outputs.

        Parameters
        ----------
        inputs, **options
            As for `predict`.
        level : float, optional
            With a level such as 0.95, each name m also gets the limits `m_low` and `m_high` of its `interval`.

        Returns
        -------
        dict
            An array (N,) for each name. A steady field keeps its shape, as (N, ...).
        """
        raise InputError(f"all outputs of this surrogate ({listing(self.state_names)}) are time series. Use predict.")

    def start(
        self,
        inputs: Inputs = None,
        *,
        times: ArrayLike | None = None,
        signals: Any = None,
        observed: ArrayLike | None = None,
        equilibrium: bool = False,
        backend: Backend = "auto",
        out_of_range: Policy = "warn",
    ) -> "Stream":
        """Create cells in their initial states, to be advanced step by step under signals.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            If there are no inputs, None gives one cell, and `numpy.empty((N, 0))` gives N.
        times, signals, observed, equilibrium : optional
            A history and its starting state, as for `predict`. The cells are then at the last of those times. Without
            `times`, `equilibrium` takes a number or an array (N,) for each signal.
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
        predictor = self._trajectory_predictor()
        inputs, _ = predictor.arrays(inputs, predictor.first_time, None)
        if self._metadata.architecture.learns_front_time:
            return predictor.front_times(predictor.native.choose(backend), inputs, threads, out_of_range)
        predictor.check_inputs(inputs, out_of_range, "fronts")
        from lilan.surrogate.fronts import predicted_fronts

        return predicted_fronts(front_of(self), predictor, partial(self.predict, out_of_range="ignore"), inputs)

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

    def to_xarray(
        self, inputs: Inputs = None, times: ArrayLike | None = None, *, level: float | None = None, **options: Any
    ) -> Any:
        """Return the result of `predict` as a labelled data set, with the names, the units and each field's shape.

        Parameters
        ----------
        inputs, times, **options
            As for `predict`.
        level : float, optional
            With a level such as 0.95, each output T also gets the variables `T_low` and `T_high` of its `interval`.

        Returns
        -------
        xarray.Dataset
            A variable (run, time, ...) for each output. The inputs are coordinates along `run`. A name that is taken
            gets its role as a prefix: `state_time`, `input_T`, `signal_T`, or `axis_T_0` for the first axis of T.
        """
        if level is not None:
            check_intervals(self._metadata.intervals, level)
        arrays = self._predictor.arrays(inputs, self.times if times is None else times, options.get("signals"))
        states, limits = self._with_limits(arrays, level, options)
        return as_dataset(self._metadata, arrays[0], arrays[1], states, *arrays[2:], limits=limits, level=level)

    def plot(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        states: str | Sequence[str] | None = None,
        level: float | None = 0.95,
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
        level : float or None
            The level of the `interval` that is shaded around up to 20 curves. None, or an older file, draws none.
        **options
            The keywords of `predict`. Signals are by default held at the middle of their ranges.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lilan.surrogate import plots

        names, level = plots.chosen_outputs(self._metadata, states), plots.drawn_level(self._metadata, level)
        arrays, options = plots.drawn_arrays(self._predictor, inputs, times, options)
        return plots.prediction_figure(self._metadata, names, arrays, *self._with_limits(arrays, level, options), level)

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

    def out_of_range(
        self,
        inputs: Inputs = None,
        times: ArrayLike | None = None,
        *,
        signals: Any = None,
        observed: ArrayLike | None = None,
        equilibrium: bool = False,
    ) -> np.ndarray:
        """Tell which rows lie outside the trained range, by their inputs, any of their times, or their history.

        Parameters
        ----------
        inputs, times, signals, observed, equilibrium
            As for `predict`.

        Returns
        -------
        array (N,) of bool
        """
        arrays = self._predictor.arrays(inputs, self.times if times is None else times, signals)
        return self._predictor.out_of_range(self._predictor.started(arrays, observed, equilibrium, "auto"))

    def _trajectory_predictor(self) -> TrajectoryPredictor:
        """Return the predictor for a call that asks when something happens, which the inputs alone must decide."""
        if not isinstance(self._predictor, TrajectoryPredictor):
            raise InputError(
                f"the states follow {listing(self.signal_names)}, so no input decides a time. Use predict."
            )
        return self._predictor

    def _with_limits(
        self, arrays: Arrays, level: float | None, options: Mapping[str, Any]
    ) -> tuple[np.ndarray, Limits | None]:
        """Predict with these options, and also return the limits of the result if there is a `level`."""
        states = self.predict(*arrays[:2], **options)
        if len(states) != len(arrays[0]):
            raise InputError(f"observed has {len(states)} rows, and inputs {len(arrays[0])}. Give as many of each.")
        if level:
            start = options.get("observed"), options.get("equilibrium", False), options.get("backend", "auto")
            arrays = self._predictor.started(arrays, *start)
        return states, self._intervals.around(states, self.handed_over, arrays, level, options) if level else None

    def _problem(self, given: Any) -> Any:
        from lilan.surrogate.agreement import warn_of_another_equation
        from lilan.surrogate.fallback import problem_of

        problem = problem_of(self._metadata, given, "Pass the one that it was trained on as problem=.", self.run_dir)
        if given is not None:
            warn_of_another_equation(problem, self._metadata, self._predictor, partial(Surrogate.predict, self))
        return problem

    def _solve(
        self, problem: Any, arrays: Arrays, tolerance: float | None, threads: int | None, rows: np.ndarray
    ) -> np.ndarray:
        from lilan.surrogate.fallback import solve_rows

        problem = self._problem(problem) if tolerance is None else problem  # With a tolerance, `predict` has found it.
        states = solve_rows(problem, arrays, rows, tolerance or 0.0, threads)
        self._last.rows = rows
        return states


# The functions below serve lilan's own packages. As methods, they would become part of the public interface.


def metadata_of(surrogate: Surrogate) -> Metadata:
    return surrogate._metadata


def weights_of(surrogate: Surrogate) -> Weights:
    return surrogate._weights


def kernel_of(surrogate: Surrogate) -> Kernel | None:
    return surrogate._predictor.native.choose("auto")


def predictor_of(surrogate: Surrogate) -> TrajectoryPredictor:
    return surrogate._trajectory_predictor()


def error_estimates(surrogate: Surrogate, *arrays: np.ndarray) -> np.ndarray:
    """Return what `error` does, for checked arrays and without its warnings."""
    return surrogate._predictor.error_estimates(arrays, "auto", None)


def flagged_rows(surrogate: Surrogate, *arrays: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the rows of checked arrays that are out of range, and the message that `predict` has about them."""
    return surrogate._predictor.fill(kernel_of(surrogate), arrays, None, None, None, ignores_range=False)


def front_of(surrogate: Surrogate) -> Front:
    """Return the definition of a surrogate's front. For an old file that stores none, it is found by predicting."""
    metadata = surrogate._metadata
    if metadata.is_steady:
        raise InputError("a steady surrogate has no front's time. Ask for one of its outputs.")
    if metadata.has_fields:
        raise InputError("a field has no front's time. Ask for one of its states.")
    if metadata.scaling.front:
        return metadata.scaling.front
    from lilan.surrogate.fronts import front_in_the_middle  # It is slow to import, and `predict` does not need it.

    return front_in_the_middle(metadata, partial(surrogate.predict, out_of_range="ignore"))

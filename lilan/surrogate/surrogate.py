"""A trained surrogate, as its users call it."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from data_gen.base.display import Displayed, View
from data_gen.base.errors import InputError, listing
from data_gen.base.fronts import Front
from data_gen.base.precision import warn_of_single_precision
from lilan.native.library import NOT_FINITE
from lilan.native.trajectories.kernel import Kernel
from lilan.saved.file import Metadata, Weights
from lilan.scaling.fields import example_inputs
from lilan.scaling.layout import LEAST_LOG_SHARE
from lilan.scaling.spec import input_features
from lilan.surrogate.calls import (
    NO_ROWS,
    Backend,
    HandedOver,
    LazyKernel,
    check_error_estimate,
    check_finite,
    check_no_signals,
    check_options,
    result_array,
    trajectory_arrays,
)
from lilan.surrogate.labelled import as_dataset
from lilan.surrogate.ranges import find_out_of_range, warn_between_levels, warn_of_rows
from lilan.surrogate.runs import metrics_of, save_copy

if TYPE_CHECKING:
    import torch
    from matplotlib.figure import Figure

    from lilan.surrogate.signals.stream import Stream

Inputs = ArrayLike | Mapping[str, Any] | None  # or a data frame. Signals need no inputs


class Surrogate(Displayed):
    """A trained network that maps inputs and times to states, in physical units. `fit` and `load` return one.

    Attributes
    ----------
    input_names, signal_names, state_names : list of str
        In the order of the arrays' columns.
    times : array (T,)
        The problem's own, which are the default ones.
    metrics : dict
        Its test errors, such as "test/relative_error", and with a run's folder all of metrics.json.
    run_dir : pathlib.Path or None
        The folder of the run that trained it, if it was loaded from there.
    """

    def __init__(self, metadata: Metadata, weights: Weights, run_dir: Path | None = None) -> None:
        self._metadata, self._weights = metadata, weights
        self.run_dir, self.metrics = run_dir, metrics_of(metadata, run_dir)
        self.input_names, self.state_names = list(metadata.input_names), list(metadata.predicted_names)
        self.signal_names: list[str] = []
        self.times = np.array(metadata.times)
        self._n_states = len(self.state_names)
        self._native = LazyKernel(partial(Kernel, metadata, weights))
        self._last = HandedOver()
        self._lost_in_float32 = metadata.scaling.lost_in_float32

    def __repr__(self) -> str:
        return f"<lilan.Surrogate of ({listing(self.input_names, 4)}) -> ({listing(self.state_names, 4)})>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._metadata, self._weights), {"run_dir": self.run_dir, "metrics": self.metrics}

    def _view(self) -> View:
        from lilan.surrogate.view import surrogate_view

        return surrogate_view(self._metadata, self.metrics)

    @cached_property
    def module(self) -> "torch.nn.Module":
        """A differentiable torch module: `module(inputs, times, signals)` on tensors gives what `predict` does."""
        from lilan.surrogate.torch_backend import users_module

        return users_module(self._metadata, self._weights)

    @cached_property
    def _torch(self) -> Any:
        from lilan.surrogate.torch_backend import TorchSurrogate

        return TorchSurrogate.saved(self._metadata, self._weights)

    @property
    def handed_over(self) -> np.ndarray:
        """The rows that the solver answered in this thread's last call of `predict`."""
        return self._last.rows

    def predict(
        self,
        inputs: Inputs,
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
        """The states at some times, for each row of inputs. It is safe to call from many threads.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            In the order of `input_names`, or by name. One row may be (n_in,).
        times : array (T,) or (N, T), or one number, optional
            By default `self.times`.
        signals : dict, optional
            An array (T,) or (N, T) for each of `signal_names`. Its value k holds from times[k] to times[k + 1].
        backend : "auto", "native" or "torch"
            Generated C where there is a compiler, or PyTorch.
        threads : int, optional
            By default every core, on a large batch.
        out_of_range : "warn", "raise", "ignore" or "solve"
            For rows outside the trained range. With "solve" the solver answers them.
        problem : ODEProblem, PDEProblem, Mechanism or Simulator, optional
            For "solve" and `tolerance`. A built-in problem needs none.
        tolerance : float, optional
            The solver answers each row whose `error` is larger at any time, and `handed_over` lists them.
        out : array (N, T, n_x), optional
            For the result, in C order. It saves getting fresh memory, which can take as long as predicting.
        dtype : numpy.float64 or numpy.float32, optional
            float32 ends at 3e38.

        Returns
        -------
        array (N, T, n_x)
            With all three axes, even for one row or one time. It is NaN after a run's `end_time`.
        """
        check_options(out_of_range, threads)
        check_no_signals(signals)
        inputs, times = self._arrays(inputs, times)
        kernel = self._native.choose(backend)
        self._last.rows = NO_ROWS
        states = result_array((len(inputs), times.shape[-1], self._n_states), out, dtype, (inputs, times))
        bounds = None
        if tolerance is not None:
            check_error_estimate(self._metadata.error_estimate, tolerance)
            warn_between_levels(self._metadata, inputs)
            problem = self._problem(problem)
            bounds = np.empty(states.shape[:2])
        if states.size == 0:
            return states
        # The caller's own array is written only once nothing can be refused any more.
        may_fail_late = tolerance is not None or out_of_range in ("raise", "solve")
        target = np.empty_like(states) if out is not None and may_fail_late else states
        if out is not None:
            check_finite(inputs, times, self.input_names)

        outside, message = self._run(kernel, target, inputs, times, threads, bounds, quietly=out_of_range == "ignore")
        if len(outside) and out_of_range == "raise":
            raise InputError(f"{message}. Train on a wider range, or pass out_of_range='solve'.")
        if bounds is not None and tolerance is not None:
            doubtful = np.flatnonzero(self._are_doubtful(bounds, tolerance, inputs, times))
            target[doubtful] = self._solve(problem, inputs, times, doubtful, tolerance, threads)
        elif len(outside) and out_of_range != "ignore":
            outcome = "The solver answered them." if out_of_range == "solve" else "Their states are extrapolated."
            if out_of_range == "solve":
                target[outside] = self._solve(self._problem(problem), inputs, times, outside, 0.0, threads)
            warn_of_rows(f"{message}. {outcome}", outside, stacklevel=2)
        if target is not states:
            states[...] = target
        return states

    def error(
        self,
        inputs: Inputs,
        times: ArrayLike | None = None,
        *,
        signals: Any = None,
        backend: Backend = "auto",
        threads: int | None = None,
    ) -> np.ndarray:
        """An estimate that the error stays below in 95 % of predictions, on inputs like the training ones.

        The error is the largest |predicted - true| / (|true| + floor) over the states, where a state's floor is 1e-3 of
        its largest size in training.

        Parameters
        ----------
        inputs, times, signals, backend, threads
            As for `predict`.

        Returns
        -------
        array (N, T)
            Infinite out of range, and NaN after a run's end.
        """
        check_options("ignore", threads)
        check_error_estimate(self._metadata.error_estimate)
        check_no_signals(signals)
        inputs, times = self._arrays(inputs, times)
        warn_between_levels(self._metadata, inputs)
        return error_estimates(self, inputs, times, backend, threads)

    def start(
        self, inputs: Inputs, *, backend: Backend = "auto", out_of_range: Literal["warn", "raise", "ignore"] = "warn"
    ) -> "Stream":
        """New cells in their initial states, to be advanced step by step under signals.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            If there are no inputs, None gives one cell, and `numpy.empty((N, 0))` gives N.
        backend : "auto", "native" or "torch"
            As for `predict`.
        out_of_range : "warn", "raise" or "ignore"
            For these inputs, and for each later step.

        Returns
        -------
        Stream
        """
        raise InputError("this surrogate has no signals, and gives any time at once. Use predict.")

    def front_time(
        self,
        inputs: Inputs,
        *,
        backend: Backend = "auto",
        threads: int | None = None,
        out_of_range: Literal["warn", "raise", "ignore"] = "warn",
    ) -> np.ndarray:
        """The time from the start to each trajectory's front, as `front` defines it. A gas's is its ignition delay.

        A surrogate that follows fronts has a small network for it. Any other reads it off its trajectories, which is
        slower and no finer than its times.

        Parameters
        ----------
        inputs, backend, threads
            As for `predict`.
        out_of_range : "warn", "raise" or "ignore"
            As for `predict`.

        Returns
        -------
        array (N,)
            In the unit of `times`. It is infinite where there is no front by the last time.
        """
        check_options(out_of_range, threads)
        if str(out_of_range) == "solve":
            raise InputError("front_time has no out_of_range='solve'. Use 'warn', 'raise' or 'ignore'.")
        inputs, start = self._arrays(inputs, self.times[:1])
        has_network = self._metadata.architecture.learns_front_time
        kernel = self._native.choose(backend) if has_network else None
        fronts, needs_check = None, True
        if kernel:  # which has looked at the inputs itself
            fronts, status = kernel.front_times(inputs, threads)
            needs_check = bool(status & NOT_FINITE or (status and out_of_range != "ignore"))
        if needs_check:
            self._judge_range(inputs, start, out_of_range, "fronts")
        if fronts is not None:
            return fronts
        if has_network:
            return self._torch.front_times(inputs)
        from lilan.surrogate.fronts import predicted_fronts

        times_of = self._torch.own_times if self._metadata.architecture.front_marks else lambda row: self.times
        predict = partial(self.predict, out_of_range="ignore")
        return predicted_fronts(front_of(self), self._metadata, predict, times_of, inputs)

    @property
    def front(self) -> str:
        """What `front_time` times, in words, such as "the steepest rise of T"."""
        return front_of(self).describe(self.state_names)

    def end_time(self, inputs: Inputs, *, out_of_range: Literal["warn", "raise", "ignore"] = "warn") -> np.ndarray:
        """When each run ends, as a battery's does at its cut-off.

        Parameters
        ----------
        inputs : array (N, n_in), dict or data frame
            As for `predict`.
        out_of_range : "warn", "raise" or "ignore"
            As for `predict`.

        Returns
        -------
        array (N,)
            In the unit of `times`. It is infinite for a run that reaches the last time.
        """
        check_options(out_of_range, None)
        if str(out_of_range) == "solve":
            raise InputError("end_time has no out_of_range='solve'. Use 'warn', 'raise' or 'ignore'.")
        inputs, start = self._arrays(inputs, self.times[:1])
        self._judge_range(inputs, start, out_of_range, "ends")
        layout, scaling = self._metadata.layout, self._metadata.scaling
        if layout is None or layout.end_time_network is None:
            return np.full(len(inputs), np.inf)
        log_shares = layout.end_time_network(input_features(scaling.inputs, inputs.astype(float)))
        durations = (scaling.time.end - scaling.time.start) * np.exp(log_shares.clip(LEAST_LOG_SHARE, 0))
        return np.where(log_shares < 0, scaling.time.start + durations, np.inf)

    def to_xarray(self, inputs: Inputs, times: ArrayLike | None = None, **options: Any) -> Any:
        """`predict`, with the names, the units and each field's shape.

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
        inputs, times = self._arrays(inputs, times)
        return as_dataset(self._metadata, inputs, times, self.predict(inputs, times, **options))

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
            Up to 200 rows. By default the middle of the trained ranges. A field is drawn for the first row.
        times : array (T,) or (N, T), optional
            By default `self.times`.
        states : str or list of str, optional
            Up to 12. By default all, or 12 that are spread over them.
        **options
            The keywords of `predict`. Signals are by default held at the middle of their ranges.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lilan.surrogate import plots

        names = plots.chosen_outputs(self._metadata, states)
        if inputs is None:
            inputs = example_inputs(self._metadata.scaling)
        inputs, times, options = self._to_draw(inputs, times, options)
        if not (0 < len(inputs) <= plots.MOST_RUNS and times.size):
            raise InputError(
                f"plot got {len(inputs)} rows and {times.shape[-1]} times. Give 1 to {plots.MOST_RUNS} rows."
            )
        return plots.prediction_figure(self._metadata, names, inputs, times, self.predict(inputs, times, **options))

    def _to_draw(
        self, inputs: Inputs, times: ArrayLike | None, options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """The arguments of `predict`, as arrays."""
        return *self._arrays(inputs, times), options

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

    def _are_doubtful(self, bounds: np.ndarray, tolerance: float, inputs: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A NaN after a run's end is an answer, unless that end itself is extrapolated."""
        layout = self._metadata.layout
        if layout is None or layout.end_time_network is None:
            return ~(bounds.max(axis=1) <= tolerance)
        return (bounds > tolerance).any(axis=1) | self.out_of_range(inputs, times)

    def _judge_range(self, inputs: np.ndarray, times: np.ndarray, policy: str, what: str) -> None:
        outside, message = self._outside(inputs, times)
        if len(outside) and policy == "raise":
            raise InputError(f"{message}. Train on a wider range.")
        if len(outside) and policy == "warn":
            warn_of_rows(f"{message}. Their {what} are extrapolated.", outside, stacklevel=3)

    def _run(
        self,
        kernel: Kernel | None,
        states: np.ndarray | None,
        inputs: np.ndarray,
        times: np.ndarray,
        threads: int | None,
        bounds: np.ndarray | None,
        quietly: bool,
    ) -> tuple[np.ndarray, str]:
        """Fill the arrays. Returns the rows that are out of range and why, which it may skip `quietly`."""
        if kernel:
            status = kernel.predict_into(states, inputs, times, threads, bounds)
            if status == 0 or (quietly and not status & NOT_FINITE):
                return NO_ROWS, ""
        found = self._outside(inputs, times)
        if not kernel:
            self._torch.predict_into(states, inputs, times, threads, bounds)
            if bounds is not None:
                earliest, latest = self._metadata.scaling.time.limits
                strange = self.out_of_range(inputs, self.times[:1])
                is_outside = strange[:, None] | (times < np.float64(earliest)) | (times > np.float64(latest))
                bounds[is_outside & ~np.isnan(bounds)] = np.inf
        return found

    def _outside(self, inputs: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, str]:
        mask, reasons = find_out_of_range(self._metadata, inputs, times)
        rows = np.flatnonzero(mask)
        some = listing(rows[:8]) + (", ..." if len(rows) > 8 else "")
        return rows, f"{len(rows)} of {len(mask)} rows ({some}) are outside the trained range: {reasons}"

    def _problem(self, given: Any) -> Any:
        from lilan.surrogate.fallback import problem_of

        return problem_of(self._metadata, given, "Pass it as problem=.")

    def _solve(
        self,
        problem: Any,
        inputs: np.ndarray,
        times: np.ndarray,
        rows: np.ndarray,
        tolerance: float,
        threads: int | None,
    ) -> np.ndarray:
        from lilan.surrogate.fallback import solve_rows

        states = solve_rows(problem, inputs[rows], times[rows] if times.ndim == 2 else times, tolerance, threads)
        self._last.rows = rows
        return states

    def out_of_range(self, inputs: Inputs, times: ArrayLike | None = None, *, signals: Any = None) -> np.ndarray:
        """Which rows lie outside what was trained on, by their inputs, any of their times, or their history.

        Parameters
        ----------
        inputs, times, signals
            As for `predict`.

        Returns
        -------
        array (N,) of bool
        """
        check_no_signals(signals)
        return find_out_of_range(self._metadata, *self._arrays(inputs, times))[0]

    def _arrays(self, inputs: Inputs, times: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        inputs, times = trajectory_arrays(
            inputs, self.times if times is None else times, self.input_names, self._metadata.choices
        )
        if self._lost_in_float32:
            warn_of_single_precision(self._lost_in_float32, inputs=inputs, times=times)
        return inputs, times


# What lilan's own packages need of a surrogate. As attributes, these would be part of the public interface.


def metadata_of(surrogate: Surrogate) -> Metadata:
    return surrogate._metadata


def weights_of(surrogate: Surrogate) -> Weights:
    return surrogate._weights


def kernel_of(surrogate: Surrogate) -> Kernel | None:
    return surrogate._native.choose("auto")


def torch_backend_of(surrogate: Surrogate) -> Any:
    return surrogate._torch


def with_torch_backend(metadata: Metadata, weights: Weights, backend: Any) -> Surrogate:
    """One whose PyTorch predictions come from another model, such as the folds' of a cross-validation."""
    surrogate = Surrogate(metadata, weights)
    surrogate._torch = backend
    return surrogate


def error_estimates(
    surrogate: Surrogate, inputs: np.ndarray, times: np.ndarray, backend: Backend = "auto", threads: int | None = None
) -> np.ndarray:
    """Return what `error` does, for checked arrays and without its warnings."""
    bounds = np.empty((len(inputs), times.shape[-1]))
    if bounds.size:
        surrogate._run(surrogate._native.choose(backend), None, inputs, times, threads, bounds, quietly=True)
    return bounds


def states_and_estimates(
    surrogate: Surrogate, inputs: np.ndarray, times: np.ndarray, threads: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """What `predict` and `error` give at times (N, T), by one pass through PyTorch."""
    states, estimates = np.empty((*times.shape, len(surrogate.state_names))), np.empty(times.shape)
    surrogate._run(None, states, inputs, times, threads, estimates, quietly=True)
    return states, estimates


def front_of(surrogate: Surrogate) -> Front:
    metadata = surrogate._metadata
    if metadata.has_fields:
        raise InputError("a field has no front's time. Ask for one of its states.")
    if metadata.scaling.front:
        return metadata.scaling.front
    from lilan.surrogate.fronts import front_in_the_middle  # slow to import, and prediction does not need it

    return front_in_the_middle(metadata, partial(surrogate.predict, out_of_range="ignore"))

"""The part of a surrogate that depends on what it predicts: trajectories of fixed inputs, or histories of signals."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError, listing
from data_gen.base.precision import warn_of_single_precision
from lilan.native.library import NOT_FINITE
from lilan.native.trajectories.kernel import Kernel
from lilan.saved.file import Metadata, Weights
from lilan.scaling.layout import MIN_LOG_DURATION
from lilan.scaling.spec import input_features
from lilan.surrogate.calls import NO_ROWS, Arrays, LazyKernel, check_no_signals, trajectory_arrays
from lilan.surrogate.ranges import find_out_of_range, warn_of_rows


class Predictor(ABC):
    """The back ends of a surrogate. `Surrogate` decides what to do about rows that are out of range or inaccurate."""

    before_alternative = ". Train on a wider range, or"  # This text leads from the reasons of a refusal to the solver.

    def __init__(self, metadata: Metadata, weights: Weights, kernel_type: type, first_time: float) -> None:
        self.metadata, self.weights, self.first_time = metadata, weights, np.array([first_time])
        self.input_names, self.lost_in_float32 = list(metadata.input_names), metadata.scaling.lost_in_float32
        self.native: LazyKernel[Any] = LazyKernel(partial(kernel_type, metadata, weights))

    @abstractmethod
    def arrays(self, inputs: Any, times: ArrayLike, signals: Any) -> Arrays:
        """Check the arguments of a call, and return them as arrays."""

    @abstractmethod
    def fill(
        self,
        kernel: Any,
        arrays: Arrays,
        states: np.ndarray | None,
        estimates: np.ndarray | None,
        threads: int | None,
        ignores_range: bool,
    ) -> tuple[np.ndarray, str]:
        """Write the states and their error estimates into the arrays that are given, by PyTorch if `kernel` is None.

        Return the rows that are out of range, and a message with the reasons. With `ignores_range`, both may be empty.
        """

    @abstractmethod
    def out_of_range(self, arrays: Arrays) -> np.ndarray:
        """Return a mask of the rows that are out of range."""

    def started(self, arrays: Arrays, observed: Any, equilibrium: bool, backend: str, warns: bool = False) -> Arrays:
        """Return the arrays with the starting state that the call asks for. With `warns`, a guessed one is reported."""
        if observed is not None or equilibrium:
            raise InputError(
                "this surrogate has no signals, so its inputs set its start. Leave out observed and equilibrium."
            )
        return arrays

    def error_estimates(self, arrays: Arrays, backend: str, threads: int | None) -> np.ndarray:
        kernel, estimates = self.native.choose(backend), np.empty((len(arrays[0]), arrays[1].shape[-1]))
        if estimates.size:
            self.fill(kernel, arrays, None, estimates, threads, ignores_range=True)
        return estimates

    def exceeds(self, estimates: np.ndarray, tolerance: float, arrays: Arrays) -> np.ndarray:
        """Return a mask of the rows whose error estimate exceeds the tolerance at any time."""
        layout = self.metadata.layout
        if layout is None or layout.end_time_network is None:
            return ~(estimates.max(axis=1) <= tolerance)
        # NaN after the end of a run is a valid answer, unless that end is itself extrapolated.
        return (estimates > tolerance).any(axis=1) | self.out_of_range(arrays)

    def check_inputs(self, inputs: np.ndarray, policy: str, results: str, stacklevel: int = 3) -> None:
        """Raise or warn, as `policy` says, if inputs are out of range. The warning calls the output `results`."""
        rows, message = self._rows_outside(inputs, self.first_time)
        if len(rows) and policy == "raise":
            raise InputError(f"{message}. Train on a wider range.")
        if len(rows) and policy == "warn":
            warn_of_rows(f"{message}. Their {results} are extrapolated. Train on a wider range.", rows, stacklevel)

    def _rows_outside(self, inputs: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, str]:
        mask, reasons = find_out_of_range(self.metadata, inputs, times)
        rows = np.flatnonzero(mask)
        some = listing(rows[:8]) + (", ..." if len(rows) > 8 else "")
        return rows, f"{len(rows)} of {len(mask)} rows ({some}) are outside the trained range: {reasons}"


class TrajectoryPredictor(Predictor):
    """The predictor of a surrogate without signals, which evaluates any time directly."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__(metadata, weights, Kernel, metadata.times[0])

    @cached_property
    def torch(self) -> Any:
        from lilan.surrogate.torch_backend import TorchSurrogate

        return TorchSurrogate.saved(self.metadata, self.weights)

    def arrays(self, inputs: Any, times: ArrayLike, signals: Any) -> Arrays:
        check_no_signals(signals)
        arrays = trajectory_arrays(inputs, times, self.input_names, self.metadata.choices)
        if self.lost_in_float32:
            warn_of_single_precision(self.lost_in_float32, inputs=arrays[0], times=arrays[1])
        return arrays

    def fill(
        self,
        kernel: Kernel | None,
        arrays: Arrays,
        states: np.ndarray | None,
        estimates: np.ndarray | None,
        threads: int | None,
        ignores_range: bool,
    ) -> tuple[np.ndarray, str]:
        """Evaluate the network. The kernel checks the range itself, so Python only looks into what it has flagged."""
        inputs, times = arrays
        if kernel:
            status = kernel.predict_into(states, inputs, times, threads, estimates)
            if status == 0 or (ignores_range and not status & NOT_FINITE):
                return NO_ROWS, ""
            return self._rows_outside(inputs, times)
        outside = self._rows_outside(inputs, times)
        self.torch.predict_into(states, inputs, times, threads, estimates)
        if estimates is not None:
            earliest, latest = map(np.float64, self.metadata.scaling.time.limits)
            is_outside = self.out_of_range((inputs, self.first_time))[:, None] | (times < earliest) | (times > latest)
            estimates[is_outside & ~np.isnan(estimates)] = np.inf
        return outside

    def out_of_range(self, arrays: Arrays) -> np.ndarray:
        return find_out_of_range(self.metadata, *arrays)[0]

    def states_and_estimates(self, inputs: np.ndarray, times: np.ndarray, threads: int | None) -> Arrays:
        """Return what `predict` and `error` do at times (N, T), by one pass through PyTorch."""
        states, estimates = np.empty((*times.shape, self.metadata.n_predicted)), np.empty(times.shape)
        self.fill(None, (inputs, times), states, estimates, threads, ignores_range=True)
        return states, estimates

    def front_times(self, kernel: Kernel | None, inputs: np.ndarray, threads: int | None, policy: str) -> np.ndarray:
        """Return the front times by the network that was trained for them, and apply the range policy."""
        if not kernel:
            self.check_inputs(inputs, policy, "fronts", stacklevel=4)
            return self.torch.front_times(inputs)
        fronts, status = kernel.front_times(inputs, threads)
        if status & NOT_FINITE or (status and policy != "ignore"):
            self.check_inputs(inputs, policy, "fronts", stacklevel=4)
        return fronts

    def end_times(self, inputs: np.ndarray) -> np.ndarray:
        """Return the time at which each run ends, which is infinite for a run that reaches the last time."""
        layout, scaling = self.metadata.layout, self.metadata.scaling
        if layout is None or layout.end_time_network is None:
            return np.full(len(inputs), np.inf)
        log_fractions = layout.end_time_network(input_features(scaling.inputs, inputs.astype(float)))
        durations = (scaling.time.end - scaling.time.start) * np.exp(log_fractions.clip(MIN_LOG_DURATION, 0))
        return np.where(log_fractions < 0, scaling.time.start + durations, np.inf)

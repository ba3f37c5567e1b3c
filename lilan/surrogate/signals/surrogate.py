"""A trained surrogate of a system that is driven by signals."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError
from data_gen.base.precision import warn_of_single_precision
from lilan.native.signals.kernel import SignalKernel
from lilan.native.signals.layout import INPUT_OUT_OF_RANGE
from lilan.saved.file import Metadata, Weights
from lilan.surrogate.calls import NO_ROWS, Arrays, Backend, Policy, check_options
from lilan.surrogate.predictor import Predictor
from lilan.surrogate.ranges import find_out_of_range, warn_of_rows
from lilan.surrogate.signals.arguments import History, given_history, given_inputs, held_steps, signal_columns
from lilan.surrogate.signals.flags import explained
from lilan.surrogate.signals.starts import (
    equilibrium_start,
    estimated_start,
    given_observations,
    unknown_start,
    warn_of_gaps,
)
from lilan.surrogate.signals.stream import NO_SOLVER, Engine, Stream
from lilan.surrogate.surrogate import Inputs, Surrogate


class SignalPredictor(Predictor):
    """The predictor of a surrogate with signals, which follows each history step by step from its first time."""

    before_alternative = ", or"  # The reasons already end with their remedies.

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__(metadata, weights, SignalKernel, first_time=0.0)
        self.driven = metadata.scaling.driven

    @cached_property
    def torch(self) -> Engine:
        from lilan.surrogate.signals.torch_cells import TorchCells

        return TorchCells(self.metadata, self.weights)

    def arrays(self, inputs: Any, times: ArrayLike, signals: Any) -> History:
        """Check the arguments of a call, and return them as a history."""
        if self.lost_in_float32:
            warn_of_single_precision(self.lost_in_float32, inputs=inputs, times=times)
            for column in signal_columns(signals, self.driven.names):
                warn_of_single_precision(self.lost_in_float32, signals=column)
        history = given_history(inputs, times, signals, self.input_names, self.driven.names, self.metadata.choices)
        start = self.metadata.times[0]
        if self.driven.is_forced and np.any(history.times[:, :1] != start):
            raise InputError(f"this equation reads the time, so a history must start at {start:g}. Add that.")
        return history

    def started(self, arrays: Arrays, observed: Any, equilibrium: bool, backend: str, warns: bool = False) -> Arrays:
        """Append the cells at the first time to a history, unless they are simply in their initial states."""
        if observed is None and not equilibrium and self.driven.burn_in is None:
            return arrays
        history, engine = History(*arrays), self.native.choose(backend) or self.torch
        if warns and self.driven.burn_in is not None:
            warn_of_gaps(self.metadata, history.times)
        if observed is not None:
            if equilibrium:
                raise InputError("observed= and equilibrium=True each set the starting state. Give one of them.")
            history, values = given_observations(observed, history, self.metadata.predicted_names)
            return *history, estimated_start(self.metadata, engine, history, values)
        if equilibrium and history.times.size and len(history.inputs):
            return *history, equilibrium_start(self.metadata, engine, history)
        return *history, unknown_start(self.metadata, engine, history.inputs, 3 if warns and not equilibrium else None)

    def fill(
        self,
        kernel: Engine | None,
        arrays: Arrays,
        states: np.ndarray | None,
        estimates: np.ndarray | None,
        threads: int | None,
        ignores_range: bool,
    ) -> tuple[np.ndarray, str]:
        """Follow the histories. A row is out of range if its inputs are, or if any of its steps is flagged."""
        engine, (inputs, times, signals, *started) = kernel or self.torch, arrays
        if times.size == 0 or len(inputs) == 0:
            return NO_ROWS, ""
        dt, held = held_steps(times, signals, self.driven.same_row)
        rows, status = engine.start(inputs)
        rows = started[0].copy() if started else rows
        flags, of_inputs = engine.follow(rows, dt, held, states, estimates, threads), ""
        if ignores_range:
            return NO_ROWS, ""
        if status:
            is_outside, of_inputs = find_out_of_range(self.metadata, inputs, self.first_time)
            flags[is_outside] |= INPUT_OUT_OF_RANGE
        outside = flags.nonzero()[0]
        return outside, explained(self.metadata, flags, rows, held, of_inputs) if len(outside) else ""

    def out_of_range(self, arrays: Arrays) -> np.ndarray:
        rows, _ = self.fill(self.native.choose("auto"), arrays, None, None, None, ignores_range=False)
        return np.isin(np.arange(len(arrays[0])), rows)


class DrivenSurrogate(Surrogate):
    """A surrogate with signals, which can also start a `Stream`. `Surrogate` documents its calls."""

    _predictor: SignalPredictor
    _predictor_type = SignalPredictor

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
    ) -> Stream:
        check_options(out_of_range, None, NO_SOLVER)
        predictor, engine, history = self._predictor, self._engine(backend), None
        if times is None and signals is None and observed is None and not equilibrium:
            inputs = given_inputs(inputs, self.input_names, self._metadata.choices)
            rows, status = engine.start(inputs)
            if predictor.driven.burn_in:
                rows = unknown_start(self._metadata, engine, inputs, None if out_of_range == "ignore" else 2)
        else:
            history = self._history_before(inputs, times, signals, observed)
            inputs, _, _, *started = predictor.started(
                history, observed, equilibrium, backend, out_of_range != "ignore"
            )
            rows, status = engine.start(inputs)
            rows = started[0] if started else rows
        if status:
            predictor.check_inputs(inputs, out_of_range, "states")
        if history and history.times.size and len(rows):
            dt, held = held_steps(history.times, history.signals, same_row=False)
            flags = engine.follow(rows, dt, held, None, None, None)
            if flags.any() and out_of_range == "raise":
                raise InputError(f"{explained(self._metadata, flags, rows, held)}.")
            if flags.any() and out_of_range == "warn":
                message = f"{explained(self._metadata, flags, rows, held)}. Their states are extrapolated."
                warn_of_rows(message, flags.nonzero()[0], stacklevel=2)
        return Stream(self._metadata, partial(self._engine, backend), rows, out_of_range)

    def _history_before(self, inputs: Inputs, times: ArrayLike | None, signals: Any, observed: Any) -> History:
        """Check the history that leads up to a stream. Without times, it is one instant with a value for each cell."""
        if times is not None:
            return self._predictor.arrays(inputs, times, signals)
        if observed is not None:
            raise InputError("observed= needs the times of the measurements, and the signals then. Give times=.")
        columns = (column.reshape(-1, 1) for column in signal_columns(signals, self.signal_names))
        return self._predictor.arrays(inputs, self.times[:1], dict(zip(self.signal_names, columns, strict=True)))

    def _engine(self, backend: str) -> Engine:
        return self._predictor.native.choose(backend) or self._predictor.torch


def follow_into(
    surrogate: DrivenSurrogate, history: History, states: np.ndarray, estimates: np.ndarray, threads: int | None
) -> None:
    """Write what `predict` and `error` return into `states` and `estimates`, in one pass."""
    predictor = surrogate._predictor
    predictor.fill(predictor.native.choose("auto"), history, states, estimates, threads, ignores_range=True)


def free_run(
    surrogate: DrivenSurrogate, inputs: np.ndarray, times: np.ndarray, signals: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states (T, n_x) and error estimates (T,) of one history that starts from the `observed` states."""
    predictor, history = surrogate._predictor, History(inputs[None].copy(), times[None].copy(), signals[None].copy())
    states, estimates = np.empty((1, len(times), len(surrogate.state_names))), np.full((1, len(times)), np.inf)
    arrays, has_estimate = predictor.started(history, observed, False, "auto"), predictor.metadata.error_estimate
    predictor.fill(predictor.native.choose("auto"), arrays, states, estimates if has_estimate else None, 1, True)
    return states[0], estimates[0]

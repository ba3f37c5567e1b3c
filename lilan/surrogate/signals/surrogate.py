"""A trained surrogate of signals. It has the calls of any other, which `Surrogate` documents."""

from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from data_gen.base.errors import InputError, listing
from data_gen.base.precision import warn_of_single_precision
from lilan.native.signals.kernel import SignalKernel
from lilan.native.signals.layout import INPUT_OUT_OF_RANGE
from lilan.saved.file import Metadata, Weights
from lilan.surrogate.calls import NO_ROWS, Backend, LazyKernel, check_error_estimate, check_options, result_array
from lilan.surrogate.labelled import as_dataset
from lilan.surrogate.ranges import find_out_of_range, warn_between_levels, warn_of_rows
from lilan.surrogate.signals.arguments import History, given_history, given_inputs, signal_columns
from lilan.surrogate.signals.flags import explained
from lilan.surrogate.signals.stream import Engine, Policy, Stream, check_policy
from lilan.surrogate.surrogate import Inputs, Surrogate

_START = np.zeros(1)


class DrivenSurrogate(Surrogate):
    def __init__(self, metadata: Metadata, weights: Weights, run_dir: Path | None = None) -> None:
        super().__init__(metadata, weights, run_dir)
        self._driven = metadata.scaling.driven
        self.signal_names = list(self._driven.names)
        self._kernel = LazyKernel(partial(SignalKernel, metadata, weights))

    def __repr__(self) -> str:
        given = listing([*self.input_names, *(f"{name}(t)" for name in self.signal_names)], 4)
        return f"<lilan.Surrogate of ({given}) -> ({listing(self.state_names, 4)})>"

    @cached_property
    def _torch(self) -> Any:
        from lilan.surrogate.signals.torch_cells import TorchCells

        return TorchCells(self._metadata, self._weights)

    def _engine(self, backend: str) -> Engine:
        return self._kernel.choose(backend) or self._torch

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
        check_options(out_of_range, threads)
        history = self._history(inputs, times, signals)
        self._last.rows = NO_ROWS
        shape = (len(history.inputs), history.times.shape[1], self._n_states)
        states, bounds = result_array(shape, out, dtype, (history.inputs, history.times)), None
        if tolerance is not None:
            check_error_estimate(self._metadata.error_estimate, tolerance)
            warn_between_levels(self._metadata, history.inputs)
            problem, bounds = self._problem(problem), np.empty(shape[:2])
        # The caller's own array is written only once nothing can be refused any more.
        may_fail_late = tolerance is not None or out_of_range in ("raise", "solve")
        target = np.empty_like(states) if out is not None and may_fail_late else states
        outside, message = self._follow(history, target, bounds, backend, threads)
        if len(outside) and out_of_range == "raise":
            raise InputError(f"{message}. Train on a wider range, or pass out_of_range='solve'.")
        if bounds is not None and tolerance is not None:
            doubtful = np.flatnonzero(~(bounds <= tolerance).all(axis=1))
            target[doubtful] = self._solved(problem, history, doubtful, tolerance, threads)
        elif len(outside) and out_of_range != "ignore":
            outcome = "The solver answered them." if out_of_range == "solve" else "Their states are extrapolated."
            if out_of_range == "solve":
                target[outside] = self._solved(self._problem(problem), history, outside, 0.0, threads)
            warn_of_rows(f"{message}. {outcome}", outside, stacklevel=2)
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
        check_options("ignore", threads)
        check_error_estimate(self._metadata.error_estimate)
        history = self._history(inputs, times, signals)
        warn_between_levels(self._metadata, history.inputs)
        bounds = np.empty((len(history.inputs), history.times.shape[1]))
        self._follow(history, None, bounds, backend, threads)
        return bounds

    def out_of_range(self, inputs: Inputs = None, times: ArrayLike | None = None, *, signals: Any = None) -> np.ndarray:
        history = self._history(inputs, times, signals)
        mask = np.zeros(len(history.inputs), bool)
        mask[self._follow(history, None, None, "auto", None)[0]] = True
        return mask

    def start(self, inputs: Inputs = None, *, backend: Backend = "auto", out_of_range: Policy = "warn") -> Stream:
        check_policy(out_of_range, None)
        inputs = given_inputs(inputs, self.input_names, self._metadata.choices)
        rows, status = self._engine(backend).start(inputs)
        if status:
            self._judge_range(inputs, _START, out_of_range, "states")
        return Stream(self._metadata, partial(self._engine, backend), rows, out_of_range)

    def to_xarray(self, inputs: Inputs = None, times: ArrayLike | None = None, **options: Any) -> Any:
        history, states = self._history(inputs, times, options.get("signals")), self.predict(inputs, times, **options)
        own_times = history.times[0] if len(history.times) == 1 else history.times
        signals = np.broadcast_to(history.signals, (*states.shape[:2], len(self.signal_names)))
        return as_dataset(self._metadata, history.inputs, own_times, states, signals)

    def _to_draw(
        self, inputs: Inputs, times: ArrayLike | None, options: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        scales = zip(self.signal_names, self._metadata.scaling.signals, strict=True)
        options = {"signals": {name: (scale.low + scale.high) / 2 for name, scale in scales}} | options
        history = self._history(inputs, times, options["signals"])
        return history.inputs, history.times, options

    def _arrays(self, inputs: Inputs, times: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
        """Refuses the calls that take no signals, since only those use it."""
        raise InputError(f"the states follow {listing(self.signal_names)}, so no input decides a time. Use predict.")

    def _history(self, inputs: Any, times: ArrayLike | None, signals: Any) -> History:
        times = self.times if times is None else times
        if self._lost_in_float32:
            warn_of_single_precision(self._lost_in_float32, inputs=inputs, times=times)
            for column in signal_columns(signals, self.signal_names):
                warn_of_single_precision(self._lost_in_float32, signals=column)
        history = given_history(inputs, times, signals, self.input_names, self.signal_names, self._metadata.choices)
        if self._driven.is_forced and np.any(history.times[:, :1] != self.times[0]):
            raise InputError(f"this equation reads the time, so a history must start at {self.times[0]:g}. Add that.")
        return history

    def _follow(
        self, history: History, states: np.ndarray | None, bounds: np.ndarray | None, backend: str, threads: int | None
    ) -> tuple[np.ndarray, str]:
        """Fill the arrays. Returns the rows that are out of range, and why."""
        engine, (inputs, times, signals) = self._engine(backend), history
        if times.size == 0 or len(inputs) == 0:
            return NO_ROWS, ""
        # The first states come after a step of no length, and each later step is under the values before its end.
        dt, held = np.zeros(times.shape), np.concatenate([signals[:, :1], signals[:, :-1]], axis=1)
        np.subtract(times[:, 1:], times[:, :-1], out=dt[:, 1:])
        rows, status = engine.start(inputs)
        flags, of_inputs = engine.follow(rows, dt, held, states, bounds, threads), ""
        if status:
            is_outside, of_inputs = find_out_of_range(self._metadata, inputs, _START)
            flags[is_outside] |= INPUT_OUT_OF_RANGE
        outside = flags.nonzero()[0]
        return outside, explained(self._metadata, flags, rows, held, of_inputs) if len(outside) else ""

    def _solved(
        self, problem: Any, history: History, rows: np.ndarray, tolerance: float, threads: int | None
    ) -> np.ndarray:
        from lilan.surrogate.fallback import control_within, report_failures
        from lilan.surrogate.signals.solved import solve_history

        states = np.empty((len(rows), history.times.shape[1], self._n_states))
        failures = solve_history(problem, history.rows(rows), control_within(problem, tolerance), states, threads)
        report_failures(problem, failures)
        self._last.rows = rows
        return states


def follow_into(
    surrogate: DrivenSurrogate, history: History, states: np.ndarray, estimates: np.ndarray, threads: int | None
) -> None:
    """What `predict` and `error` give, by one pass."""
    surrogate._follow(history, states, estimates, "auto", threads)

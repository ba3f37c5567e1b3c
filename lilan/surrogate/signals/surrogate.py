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
from lilan.surrogate.ranges import find_out_of_range
from lilan.surrogate.signals.arguments import History, given_history, given_inputs, signal_columns
from lilan.surrogate.signals.flags import explained
from lilan.surrogate.signals.stream import NO_SOLVER, Engine, Stream
from lilan.surrogate.surrogate import Inputs, Surrogate


class SignalPredictor(Predictor):
    """The predictor of a surrogate with signals, which follows each history step by step from its first time."""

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
        engine, (inputs, times, signals) = kernel or self.torch, arrays
        if times.size == 0 or len(inputs) == 0:
            return NO_ROWS, ""
        # The first states follow a step of length zero. In each later step, the signals keep their values at its start.
        dt, held = np.zeros(times.shape), np.concatenate([signals[:, :1], signals[:, :-1]], axis=1)
        np.subtract(times[:, 1:], times[:, :-1], out=dt[:, 1:])
        rows, status = engine.start(inputs)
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

    def start(self, inputs: Inputs = None, *, backend: Backend = "auto", out_of_range: Policy = "warn") -> Stream:
        check_options(out_of_range, None, NO_SOLVER)
        inputs = given_inputs(inputs, self.input_names, self._metadata.choices)
        rows, status = self._engine(backend).start(inputs)
        if status:
            self._predictor.check_inputs(inputs, out_of_range, "states")
        return Stream(self._metadata, partial(self._engine, backend), rows, out_of_range)

    def _engine(self, backend: str) -> Engine:
        return self._predictor.native.choose(backend) or self._predictor.torch


def follow_into(
    surrogate: DrivenSurrogate, history: History, states: np.ndarray, estimates: np.ndarray, threads: int | None
) -> None:
    """Write what `predict` and `error` return into `states` and `estimates`, in one pass."""
    predictor = surrogate._predictor
    predictor.fill(predictor.native.choose("auto"), history, states, estimates, threads, ignores_range=True)

"""A stream of cells, which a surrogate advances step by step under signals."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Union

import numpy as np
from numpy.typing import ArrayLike

from data_gen.base.errors import InputError
from lilan.native.signals.kernel import SignalKernel
from lilan.native.signals.layout import Jacobians
from lilan.saved.file import Metadata
from lilan.surrogate.calls import NO_ROWS, Policy, check_error_estimate, check_options, real_array, result_array
from lilan.surrogate.ranges import warn_of_rows
from lilan.surrogate.signals.arguments import signal_columns, stacked
from lilan.surrogate.signals.flags import explained, stream_warning

if TYPE_CHECKING:
    from lilan.surrogate.signals.torch_cells import TorchCells

Engine = Union[SignalKernel, "TorchCells"]  # The compiled kernel and its PyTorch counterpart have the same methods.
NO_SOLVER = "a latent cannot be handed to the solver"


class Stream:
    """A batch of cells that are advanced under signals, each with its own latent state. `Surrogate.start` makes one.

    A copy of a stream, whether by `copy` or by `pickle`, has its own cells. Calls from several threads take turns.

    Attributes
    ----------
    latent : array (N, m)
        The complete state of the cells, including their inputs. Reading it gives a copy. Set it to restore cells, or to
        take over any number of them from another stream of the same surrogate.
    flagged : array of int
        The cells that were out of range in the last step.
    """

    def __init__(self, metadata: Metadata, engine: Callable[[], Engine], rows: np.ndarray, policy: Policy) -> None:
        self._metadata, self._engine, self._rows, self._policy = metadata, engine, rows, policy
        self._names, self._n_states = metadata.scaling.driven.names, metadata.n_predicted
        self.flagged = NO_ROWS
        self._lock = threading.RLock()  # The kernel changes the rows in place, and releases the GIL while it does.

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = vars(self) | {"_rows": self._rows.copy()}
        del state["_lock"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # joblib delivers a large array as a read-only memory map, to which the kernel must not write.
        own = {"_rows": np.array(state["_rows"], order="C"), "flagged": np.array(state["flagged"])}
        vars(self).update(state, **own, _lock=threading.RLock())

    def __repr__(self) -> str:
        return f"<lilan.Stream of {len(self._rows)} cells>"

    @property
    def latent(self) -> np.ndarray:
        with self._lock:
            return self._rows.copy()

    @latent.setter
    def latent(self, values: ArrayLike) -> None:
        rows = np.array(real_array(values, "latent"), float, order="C")
        if rows.ndim != 2 or rows.shape[1] != self._rows.shape[1] or not np.isfinite(rows).all():
            raise InputError(
                f"latent has shape {rows.shape}, or is not finite. Give (N, {self._rows.shape[1]}), as a stream of "
                "this surrogate gave it."
            )
        with self._lock:
            self._rows = rows

    def advance(
        self,
        dt: ArrayLike,
        signals: Any = None,
        *,
        next_signals: Any = None,
        out: np.ndarray | None = None,
        errors: np.ndarray | None = None,
        threads: int | None = None,
        out_of_range: Policy | None = None,
    ) -> np.ndarray:
        """Move every cell on by one step. A call that is refused leaves the cells as they were.

        Parameters
        ----------
        dt : float or array (N,)
            The time step, in the unit of the surrogate's `times`. With 0, a cell gives its present states.
        signals : dict
            For each signal, the number or the array (N,) that holds during this step.
        next_signals : dict, optional
            The signals from the end of this step on. The states then are those just after the signals have changed,
            which is what `predict` gives if the states respond to the signals in their own row.
        out : array (N, n_x), optional
            An array for the result, in float64 or float32.
        errors : array (N,) of float64, optional
            An array that receives each cell's error estimate, as `Surrogate.error` gives it.
        threads : int, optional
            The number of threads. By default, a large batch uses every core.
        out_of_range : "warn", "raise" or "ignore", optional
            What to do about cells outside the trained range. The default is what `start` was given.

        Returns
        -------
        array (N, n_x)
            The states at the end of the step.
        """
        policy = out_of_range or self._policy
        check_options(policy, threads, NO_SOLVER)
        with self._lock:
            count = len(self._rows)
            steps, values = self._checked(dt, signals)
            held = values[:, None]
            if next_signals is not None:
                held = np.stack(np.broadcast_arrays(values, self._checked(dt, next_signals)[1]), axis=1)
            states = result_array((count, self._n_states), out, None, ())
            if errors is not None:
                check_error_estimate(self._metadata.error_estimate)
                result_array((count,), errors, float, (states,))
            if count == 0:
                return states

            rows, found, estimates = self._rows, states, errors
            if policy == "raise":  # A refused step must leave everything as it was.
                rows, found, estimates = rows.copy(), np.empty_like(states), None if errors is None else np.empty(count)
            column = None if estimates is None else estimates[:, None]
            flags = self._engine().follow(rows, steps, held, found[:, None], column, threads)
            self.flagged = flags.nonzero()[0]
            if policy == "raise":
                if len(self.flagged):
                    raise InputError(f"{explained(self._metadata, flags, rows, held)}.")
                self._rows, states[...] = rows, found
                if errors is not None:
                    errors[...] = estimates
            if len(self.flagged) and policy == "warn":
                warn_of_rows(stream_warning(self._metadata, flags, rows, held), self.flagged, stacklevel=2)
            return states

    def jacobians(self, dt: ArrayLike, signals: Any = None, *, threads: int | None = None) -> Jacobians:
        """Return the exact derivatives of the step that `advance(dt, signals)` would take. The cells do not move.

        The derivatives are by the dynamic latent, which is the first n columns of `latent`, and by the signals in the
        order of `Surrogate.signal_names`. States and signals are in physical units. The range is not checked.

        Parameters
        ----------
        dt, signals, threads
            As for `advance`.

        Returns
        -------
        A, B : arrays (N, n, n) and (N, n, n_signals)
            The derivatives of the dynamic latent at the end of the step, by that at its start and by the signals.
        C, D : arrays (N, n_x, n) and (N, n_x, n_signals)
            The derivatives of the states at the end of the step, by the same.
        """
        check_options(self._policy, threads, NO_SOLVER)
        with self._lock:
            steps, values = self._checked(dt, signals)
            if len(self._rows) == 0:
                return Jacobians.empty(self._metadata, 0)
            return self._engine().jacobians(self._rows, steps.ravel(), values, threads)

    def _checked(self, dt: ArrayLike, signals: Any) -> tuple[np.ndarray, np.ndarray]:
        """Check the arguments of a step, and return them as (1 or N, 1) and (1 or N, n_signals)."""
        count = len(self._rows)
        steps, columns = real_array(dt, "dt"), signal_columns(signals, self._names)
        for name, array in (("dt", steps), *zip(self._names, columns, strict=True)):
            if array.shape not in ((), (1,), (count,)):
                raise InputError(f"{name} has shape {array.shape}. Give one number, or one for each of {count} cells.")
        values = stacked(columns, self._names, (count if any(array.size > 1 for array in columns) else 1,))
        steps = np.array(steps, float).reshape(-1, 1)
        if steps.size and not 0 <= steps.min() <= steps.max() < np.inf:
            raise InputError("dt is negative, NaN or infinite. A history only goes forwards, by finite steps.")
        return steps, values

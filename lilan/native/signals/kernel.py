"""Call the compiled kernel of a surrogate under signals from Python."""

import ctypes
from typing import Any

import numpy as np

from data_gen.base.processes import share_out, workers_for
from lilan.native.library import CHUNK_WORK, THREAD_WORK, CompiledSurrogate, chunk_rows
from lilan.native.signals.layout import row_of
from lilan.saved.file import Metadata, Weights


class SignalKernel(CompiledSurrogate):
    """The C back end under signals. Its callers must pass arrays that are checked, and contiguous in C order."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__(metadata, weights)
        pointer, count = ctypes.c_void_p, ctypes.c_size_t
        self._start, self._follow = self.library.lilan_start, self.library.lilan_follow
        self._start.argtypes = [pointer, count, pointer]
        self._follow.argtypes = [pointer, count, pointer, pointer, *[count] * 3, *[pointer] * 5]
        self.length = row_of(metadata).length

    def start(self, inputs: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the rows of new cells with these inputs, and the flags of them all combined."""
        rows = np.empty((len(inputs), self.length))
        return rows, self._start(_address(inputs), len(inputs), _address(rows))

    def follow(
        self,
        rows: np.ndarray,
        dt: np.ndarray,
        signals: np.ndarray,
        states: np.ndarray | None,
        estimates: np.ndarray | None,
        threads: int | None,
    ) -> np.ndarray:
        """Advance the rows by steps (1 or N, S) under signals (1 or N, S, n_signals), and return each cell's flags."""
        count, n_steps = len(rows), dt.shape[1]
        flags = np.zeros(count, np.uint8)
        strides = (n_steps if len(dt) > 1 else 0, signals[0].size if len(signals) > 1 else 0)
        is_single = states is not None and states.dtype == np.float32
        results = (None, states, estimates, flags) if is_single else (states, None, estimates, flags)
        work = count * n_steps * self.point_work
        if work < THREAD_WORK:
            given = (_address(rows), count, _address(dt), _address(signals))
            self._follow(*given, n_steps, *strides, *map(_address, results), self.bases_address)
            return flags

        def follow(chunk: slice) -> int:
            own_dt, own_signals = (array[chunk] if len(array) > 1 else array for array in (dt, signals))
            given = (_address(rows[chunk]), len(rows[chunk]), _address(own_dt), _address(own_signals))
            targets = (None if array is None else _address(array[chunk]) for array in results)
            return self._follow(*given, n_steps, *strides, *targets, self.bases_address)

        workers = workers_for(work, THREAD_WORK, threads)
        share_out(follow, count, chunk_rows(count, workers, CHUNK_WORK * count // work), workers)
        return flags


def _address(array: np.ndarray | None) -> Any:
    """Return an array's address quickly, since NumPy's `ctypes.data` would take as long as a short history."""
    if array is None or array.size == 0:
        return None
    if array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data

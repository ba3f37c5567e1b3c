"""Call the compiled kernel of a surrogate under signals from Python."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from data_gen.base.errors import InputError
from data_gen.base.processes import share_out, workers_for
from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import LANES
from lilan.native.library import CHUNK_WORK, THREAD_WORK, CompiledSurrogate, cached_library, chunk_rows
from lilan.native.signals.layout import Jacobians, row_of
from lilan.saved.file import Metadata, Weights, count_weights


class SignalKernel(CompiledSurrogate):
    """The C back end under signals. Its callers must pass arrays that are checked, and contiguous in C order."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__(metadata, weights)
        pointer, count = ctypes.c_void_p, ctypes.c_size_t
        self._start, self._follow = self.library.lilan_start, self.library.lilan_follow
        self._start.argtypes = [pointer, count, pointer]
        self._follow.argtypes = [pointer, count, pointer, pointer, *[count] * 4, *[pointer] * 5]
        self.length, self._model = row_of(metadata).length, (metadata, weights)

    @cached_property
    def jacobians(self) -> "JacobianKernel":
        """The function that differentiates a step, which is compiled when it is first needed."""
        return JacobianKernel(*self._model)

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
        """Advance the rows by steps (1 or N, S) under signals (1 or N, S, n_signals), and return each cell's flags.

        If the signals have S + 1 rows, the states at the end of each step see those of the next row.
        """
        count, n_steps = len(rows), dt.shape[1]
        flags = np.zeros(count, np.uint8)
        ahead = (signals.shape[1] - n_steps) * signals.shape[2]
        strides = (n_steps if len(dt) > 1 else 0, signals[0].size if len(signals) > 1 else 0, ahead)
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


class JacobianKernel:
    """The compiled Jacobians of a step. They have a library of their own, so that prediction compiles no slower."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.native.generate import generate_source  # A cached kernel does not need to import Jinja.

            return generate_source(metadata, weights, with_jacobians=True).text

        try:  # Naming this file once more gives the library another key than the step's.
            self._call = cached_library(metadata, weights, source, [Path(__file__)]).lilan_differentiate
        except NativeUnavailable as reason:
            raise InputError(f"{reason}. For Jacobians, start the stream with backend='torch'.") from None
        pointer, count = ctypes.c_void_p, ctypes.c_size_t
        self._call.argtypes = [pointer, count, pointer, count, pointer, count, *[pointer] * 5]
        self._bases = metadata.layout.tiled_bases(weights, LANES) if metadata.layout else np.empty(0, np.float32)
        self._bases_address = self._bases.ctypes.data
        size, self._metadata = metadata.architecture, metadata
        self._cell_work = (count_weights(weights) + self._bases.size) * (size.latent + size.n_signals)

    def __call__(self, rows: np.ndarray, dt: np.ndarray, signals: np.ndarray, threads: int | None) -> Jacobians:
        """Differentiate one step of `dt` (1 or N,) under `signals` (1 or N, n_signals), which are already checked."""
        count, found = len(rows), Jacobians.empty(self._metadata, len(rows))
        if (work := count * self._cell_work) < THREAD_WORK:
            self._fill(rows, dt, signals, found)
            return found

        def fill(chunk: slice) -> int:
            own_dt, own_signals = (array[chunk] if len(array) > 1 else array for array in (dt, signals))
            return self._fill(rows[chunk], own_dt, own_signals, [matrix[chunk] for matrix in found])

        workers = workers_for(work, THREAD_WORK, threads)
        share_out(fill, count, chunk_rows(count, workers, CHUNK_WORK * count // work), workers)
        return found

    def _fill(self, rows: np.ndarray, dt: np.ndarray, signals: np.ndarray, matrices: Sequence[np.ndarray]) -> int:
        step = (_address(dt), len(dt) > 1, _address(signals), signals.shape[1] * (len(signals) > 1))
        return self._call(_address(rows), len(rows), *step, *map(_address, matrices), self._bases_address)


def _address(array: np.ndarray | None) -> Any:
    """Return an array's address quickly, since NumPy's `ctypes.data` would take as long as a short history."""
    if array is None or array.size == 0:
        return None
    if array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data

"""Calling a surrogate's compiled kernel from Python."""

import ctypes

import numpy as np

from data_gen.base.processes import available_cores, share_out
from lilan.native.library import LANES, THREAD_WORK, cached_library
from lilan.saved.file import Metadata, Weights, network_weights

CHUNK_WORK = 300_000_000
CHUNK_VALUES = 250_000  # of inputs and times that may need converting at once
DIRECT_VALUES = 4096
_FLOAT64 = np.dtype(float)


class Kernel:
    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.native.trajectories.source import generate_source  # a cached kernel needs no templates

            return generate_source(metadata, weights).text

        library = cached_library(metadata, weights, source)
        self.shared_times, self.own_times = library.lilan_predict, library.lilan_predict_each
        for function in (self.shared_times, self.own_times):
            function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p]
        self.fill = library.lilan_fill
        self.fill.argtypes = [*self.shared_times.argtypes[:4], ctypes.c_size_t, *[ctypes.c_void_p] * 3]
        if metadata.scaling.front:
            self.front_time = library.lilan_front_time
            self.front_time.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p]
            self.front_work = sum(array.size for name, array in weights.items() if name.startswith("front_time."))
        field = metadata.scaling.field
        self.point_work = sum(array.size for array in network_weights(weights).values()) * (
            field.patches if field else 1
        )

    def front_times(self, inputs: np.ndarray, threads: int | None) -> tuple[np.ndarray, int]:
        """With the flags for what is out of range or not finite."""
        fronts = np.empty(len(inputs))

        def find(chunk: slice) -> int:
            rows = np.ascontiguousarray(inputs[chunk], float)
            return self.front_time(rows.ctypes.data, len(rows), fronts[chunk].ctypes.data)

        workers = min(threads or available_cores(), 1 + len(inputs) * self.front_work // THREAD_WORK)
        rows = min(CHUNK_VALUES // inputs.shape[1], -(-len(inputs) // workers))
        return fronts, share_out(find, len(inputs), max(rows, LANES), workers)

    def predict_into(
        self,
        states: np.ndarray | None,
        inputs: np.ndarray,
        times: np.ndarray,
        threads: int | None,
        bounds: np.ndarray | None = None,
    ) -> int:
        """Fill those of the arrays that are given. Returns 0, or flags for what is out of range or not finite."""
        count, n_times = len(inputs), times.shape[-1]
        work = count * n_times * self.point_work
        small = work < THREAD_WORK and inputs.size + times.size < DIRECT_VALUES
        if small and bounds is None and states is not None and inputs.dtype is times.dtype is states.dtype is _FLOAT64:
            function = self.shared_times if times.ndim == 1 else self.own_times
            # Copying a few numbers is quicker than asking NumPy for their address.
            target = ctypes.byref(ctypes.c_char.from_buffer(states.data))
            return function(inputs.tobytes(), count, times.tobytes(), n_times, target)

        workers = min(threads or available_cores(), 1 + work // THREAD_WORK)
        rows = min(CHUNK_WORK * count // work, CHUNK_VALUES // (inputs.shape[1] + n_times * (times.ndim - 1)))
        rows = LANES * max(1, min(rows, -(-count // workers) + LANES - 1) // LANES)

        single = states is not None and states.dtype == np.float32
        results = (None, states, bounds) if single else (states, None, bounds)

        def predict(chunk: slice) -> int:
            x = np.ascontiguousarray(inputs[chunk], float)
            t = np.ascontiguousarray(times if times.ndim == 1 else times[chunk], float)
            targets = (None if array is None else array[chunk].ctypes.data for array in results)
            return self.fill(x.ctypes.data, len(x), t.ctypes.data, n_times, n_times * (t.ndim - 1), *targets)

        return share_out(predict, count, rows, workers)

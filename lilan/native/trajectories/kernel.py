"""Calling a surrogate's compiled kernel from Python."""

import ctypes
from typing import Any

import numpy as np

from data_gen.base.processes import share_out, workers_for
from lilan.native.library import LANES, THREAD_WORK, cached_library, chunk_rows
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
        request: list[Any] = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_size_t]
        self.fill = library.lilan_fill
        self.fill.argtypes = [*request, ctypes.c_size_t, *[ctypes.c_void_p] * 4]
        self.bases = np.empty(0, np.float32)
        self.is_plain = metadata.layout is None or metadata.layout.is_plain
        if self.is_plain:
            self.shared_times, self.own_times = library.lilan_predict, library.lilan_predict_each
            self.shared_times.argtypes = self.own_times.argtypes = [*request, ctypes.c_void_p]
        elif metadata.layout:
            self.bases = metadata.layout.tiled_bases(weights, LANES)
        self.bases_address = self.bases.ctypes.data
        if metadata.architecture.learns_front_time:
            self.front_time = library.lilan_front_time
            self.front_time.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p]
            self.front_work = sum(array.size for name, array in weights.items() if name.startswith("front_time."))
        patches = metadata.scaling.field.patches if metadata.scaling.field else 1
        self.point_work = patches * sum(array.size for array in network_weights(weights).values()) + self.bases.size

    def front_times(self, inputs: np.ndarray, threads: int | None) -> tuple[np.ndarray, int]:
        """The time of each front, and the flags for what is out of range or not finite."""
        fronts = np.empty(len(inputs))

        def find(chunk: slice) -> int:
            rows = np.ascontiguousarray(inputs[chunk], float)
            return self.front_time(rows.ctypes.data, len(rows), fronts[chunk].ctypes.data)

        workers = workers_for(len(inputs) * self.front_work, THREAD_WORK, threads)
        rows = chunk_rows(len(inputs), workers, most=CHUNK_VALUES // inputs.shape[1])
        return fronts, share_out(find, len(inputs), rows, workers)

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
        small = self.is_plain and work < THREAD_WORK and inputs.size + times.size < DIRECT_VALUES
        if small and bounds is None and states is not None and inputs.dtype is times.dtype is states.dtype is _FLOAT64:
            function = self.shared_times if times.ndim == 1 else self.own_times
            # Copying a few numbers is quicker than asking NumPy for their address.
            target = ctypes.byref(ctypes.c_char.from_buffer(states.data))
            return function(inputs.tobytes(), count, times.tobytes(), n_times, target)

        time_stride = n_times if times.ndim == 2 else 0
        workers = workers_for(work, THREAD_WORK, threads)
        most = min(CHUNK_WORK * count // work, CHUNK_VALUES // (inputs.shape[1] + time_stride))
        doubles, singles = states, None
        if states is not None and states.dtype == np.float32:
            doubles, singles = None, states

        def predict(chunk: slice) -> int:
            rows = np.ascontiguousarray(inputs[chunk], float)
            own_times = np.ascontiguousarray(times[chunk] if time_stride else times, float)
            targets = (None if array is None else array[chunk].ctypes.data for array in (doubles, singles, bounds))
            asked = (rows.ctypes.data, len(rows), own_times.ctypes.data, n_times, time_stride)
            return self.fill(*asked, *targets, self.bases_address)

        return share_out(predict, count, chunk_rows(count, workers, most), workers)

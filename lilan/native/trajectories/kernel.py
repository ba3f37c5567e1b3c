"""Call the compiled kernel of a surrogate of trajectories from Python."""

import ctypes

import numpy as np

from data_gen.base.processes import share_out, workers_for
from lilan.native.library import CHUNK_WORK, THREAD_WORK, CompiledSurrogate, chunk_rows
from lilan.saved.file import Metadata, Weights

CHUNK_VALUES = 250_000  # A call takes at most this many inputs and times, which limits their converted copies to 2 MB.
DIRECT_VALUES = 4096  # Fewer inputs and times than this are copied, which is quicker than asking for their address.
_FLOAT64 = np.dtype(float)


class Kernel(CompiledSurrogate):
    """The C back end of a surrogate of trajectories, which divides large requests among threads."""

    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        super().__init__(metadata, weights)
        pointer, count = ctypes.c_void_p, ctypes.c_size_t
        self.fill = self.library.lilan_fill
        self.fill.argtypes = [pointer, count, pointer, count, count, *[pointer] * 4]
        self.is_plain = (metadata.layout is None or metadata.layout.is_plain) and not metadata.members
        if self.is_plain:
            self.shared_times, self.own_times = self.library.lilan_predict, self.library.lilan_predict_each
            self.shared_times.argtypes = self.own_times.argtypes = [pointer, count, pointer, count, pointer]
        if metadata.architecture.learns_front_time:
            self.front_time = self.library.lilan_front_time
            self.front_time.argtypes = [pointer, count, pointer]
            self.front_work = sum(array.size for name, array in weights.items() if name.startswith("front_time."))

    def front_times(self, inputs: np.ndarray, threads: int | None) -> tuple[np.ndarray, int]:
        """Return the time of each front, and the flags for what is out of range or not finite."""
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
        estimates: np.ndarray | None = None,
    ) -> int:
        """Fill the given states and error estimates, and return the flags for what is out of range or not finite."""
        count, n_times = len(inputs), times.shape[-1]
        work = count * (self.row_work + n_times * self.point_work)
        small = work < THREAD_WORK and inputs.size + times.size < DIRECT_VALUES and estimates is None
        if small and self.is_plain and states is not None and inputs.dtype is times.dtype is states.dtype is _FLOAT64:
            function = self.shared_times if times.ndim == 1 else self.own_times
            target = ctypes.byref(ctypes.c_char.from_buffer(states.data))
            return function(inputs.tobytes(), count, times.tobytes(), n_times, target)

        time_stride = n_times if times.ndim == 2 else 0
        workers = workers_for(work, THREAD_WORK, threads)
        most = min(CHUNK_WORK * count // work, CHUNK_VALUES // (inputs.shape[1] + time_stride))
        is_single = states is not None and states.dtype == np.float32
        results = (None, states, estimates) if is_single else (states, None, estimates)

        def predict(chunk: slice) -> int:
            rows = np.ascontiguousarray(inputs[chunk], float)
            own_times = np.ascontiguousarray(times[chunk] if time_stride else times, float)
            targets = (None if array is None else array[chunk].ctypes.data for array in results)
            asked = (rows.ctypes.data, len(rows), own_times.ctypes.data, n_times, time_stride)
            return self.fill(*asked, *targets, self.bases_address)

        return share_out(predict, count, chunk_rows(count, workers, most), workers)

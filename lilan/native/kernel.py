"""Calling a surrogate's compiled kernel from Python."""

import ctypes
import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np

import data_gen
from data_gen.compiler import load_library
from data_gen.processes import available_cores
from lilan.saved.file import Metadata, StepMetadata, Weights, digest, network_weights

THREAD_WORK = 30_000_000  # multiply-adds, about a millisecond: with less, a thread costs more than it saves
CHUNK_WORK = 300_000_000
CHUNK_VALUES = 250_000  # of inputs and times that may need converting at once
DIRECT_VALUES = 4096
LANES = 16
NOT_FINITE = 4  # a flag of the kernel's status
_FLOAT64 = np.dtype(float)


def cached_library(metadata: Metadata | StepMetadata, weights: Weights, source: Callable[[], str]) -> ctypes.CDLL:
    """A kernel is compiled again when the network changes, or any file of ours that its source is made from."""
    here, chemistry = Path(__file__).parent, Path(data_gen.__file__).with_name("chemistry")
    files = [
        here.with_name("vector.c"),
        *here.glob("*.*"),
        *here.with_name("scaling").glob("*.py"),
        *chemistry.glob("*.py"),
    ]
    generator = hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()
    network = metadata.model_dump_json(include={"architecture", "scaling", "bound", "knots"})
    return load_library(generator + network + digest(weights), source)


def share_out(work: Callable[[slice], int], count: int, rows: int, workers: int) -> int:
    """Call `work` on each chunk of so many rows, in threads, and combine the flags that it returns."""
    starts = iter(range(0, count, rows))  # shared, so each thread takes the next chunk when it is free

    def drain(_: int = 0) -> int:
        return reduce(or_, (work(slice(start, start + rows)) for start in starts), 0)

    if workers == 1:
        return drain()
    with ThreadPoolExecutor(workers - 1) as pool:  # ctypes releases the GIL
        others = pool.map(drain, range(workers - 1))
        return reduce(or_, others, drain())


class Kernel:
    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.native.source import generate_source  # a cached kernel needs no templates

            return generate_source(metadata, weights).text

        library = cached_library(metadata, weights, source)
        self.shared_times, self.own_times = library.lilan_predict, library.lilan_predict_each
        for function in (self.shared_times, self.own_times):
            function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p]
        self.fill = library.lilan_fill
        self.fill.argtypes = [*self.shared_times.argtypes[:4], ctypes.c_size_t, *[ctypes.c_void_p] * 3]
        field = metadata.scaling.field
        self.point_work = sum(array.size for array in network_weights(weights).values()) * (
            field.patches if field else 1
        )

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

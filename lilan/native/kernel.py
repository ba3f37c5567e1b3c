"""Calling a surrogate's compiled kernel from Python."""

import ctypes
import hashlib
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np

from data_gen.compiler import load_library
from data_gen.processes import available_cores
from lilan.saved.file import Metadata, Weights, digest

THREAD_WORK = 30_000_000  # multiply-adds, about a millisecond: with less, a thread costs more than it saves
CHUNK_WORK = 300_000_000
CHUNK_VALUES = 250_000  # of inputs and times that may need converting at once
DIRECT_VALUES = 4096
LANES = 16
NOT_FINITE = 4  # a flag of the kernel's status
_FLOAT64 = np.dtype(float)


class Kernel:
    def __init__(self, metadata: Metadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.native.source import generate_source  # a cached kernel needs no templates

            return generate_source(metadata, weights).text

        here = Path(__file__).parent
        generator = [file.read_bytes() for file in sorted([*here.glob("*.*"), *here.with_name("scaling").glob("*.py")])]
        network = metadata.model_dump_json(include={"architecture", "scaling"})
        library = load_library(hashlib.sha256(b"".join(generator)).hexdigest() + network + digest(weights), source)
        self.shared_times, self.own_times = library.lilan_predict, library.lilan_predict_each
        for function in (self.shared_times, self.own_times):
            function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p]
        field = metadata.scaling.field
        self.point_work = sum(array.size for array in weights.values()) * (field.patches if field else 1)

    def predict_into(self, states: np.ndarray, inputs: np.ndarray, times: np.ndarray, threads: int | None) -> int:
        """Fill `states`. Returns 0, or flags for what is out of range or not finite."""
        count, n_times, _ = states.shape
        function = self.shared_times if times.ndim == 1 else self.own_times
        work = count * n_times * self.point_work
        small = work < THREAD_WORK and inputs.size + times.size < DIRECT_VALUES
        if small and inputs.dtype is _FLOAT64 and times.dtype is _FLOAT64:
            # Copying a few numbers is quicker than asking NumPy for their address.
            target = ctypes.byref(ctypes.c_char.from_buffer(states.data))
            return function(inputs.tobytes(), count, times.tobytes(), n_times, target)

        workers = min(threads or available_cores(), 1 + work // THREAD_WORK)
        rows = min(CHUNK_WORK * count // work, CHUNK_VALUES // (inputs.shape[1] + n_times * (times.ndim - 1)))
        rows = LANES * max(1, min(rows, -(-count // workers) + LANES - 1) // LANES)
        starts = iter(range(0, count, rows))  # shared, so each thread takes the next chunk when it is free

        def drain(_: int = 0) -> int:
            status = 0
            for start in starts:
                chunk = slice(start, start + rows)
                x = np.ascontiguousarray(inputs[chunk], float)
                t = np.ascontiguousarray(times if times.ndim == 1 else times[chunk], float)
                status |= function(x.ctypes.data, len(x), t.ctypes.data, n_times, states[chunk].ctypes.data)
            return status

        if workers == 1:
            return drain()
        with ThreadPoolExecutor(workers - 1) as pool:  # ctypes releases the GIL
            others = pool.map(drain, range(workers - 1))
            return reduce(or_, others, drain())

"""Calling a stepper's compiled kernel from Python."""

import ctypes

import numpy as np

from data_gen.processes import available_cores
from lilan.native.kernel import LANES, THREAD_WORK, cached_library, share_out
from lilan.saved.file import StepMetadata, Weights

CHUNK_VALUES = 65_536  # of states at once: they stay in the cache between being copied and being stepped
WORK_PER_REACTION = 200  # in multiply-adds


class StepKernel:
    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.native.step_source import generate_step_source  # a cached kernel needs no templates

            return generate_step_source(metadata, weights).text

        law = metadata.scaling.law
        self.function = cached_library(metadata, weights, source).lilan_step_flagged
        pointer, count = ctypes.c_void_p, ctypes.c_size_t
        self.function.argtypes = [pointer, *[pointer] * (law.n_inputs > 0), count, pointer, count, pointer]
        reactions = len(law.gas.reactions) if law.gas else 0
        self.cell_work = sum(array.size for array in weights.values()) + WORK_PER_REACTION * reactions

    def step_into(
        self, out: np.ndarray, states: np.ndarray, inputs: np.ndarray, dt: np.ndarray, threads: int | None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Fill `out`, which may be `states`. Returns the rows that are flagged, with their flags, chunk by chunk."""
        count, width = states.shape
        work = count * self.cell_work
        workers = 1 if work < THREAD_WORK else min(threads or available_cores(), 1 + work // THREAD_WORK)
        rows = LANES * max(1, min(CHUNK_VALUES // width, -(-count // workers) + LANES - 1) // LANES)
        flagged = []

        def step(chunk: slice) -> int:
            target = out[chunk]
            cells = target if target.flags.c_contiguous and target.flags.aligned else np.empty(target.shape)
            if cells is not target or out is not states:
                cells[...] = states[chunk]
            spans = np.ascontiguousarray(dt[chunk] if dt.ndim else dt, float)
            given = [np.ascontiguousarray(inputs[chunk], float)] if inputs.shape[1] else []
            flags = np.empty(len(cells), np.uint8)
            arrays = (array.ctypes.data for array in (cells, *given))
            status = self.function(*arrays, len(cells), spans.ctypes.data, len(spans), flags.ctypes.data)
            if cells is not target:
                target[...] = cells
            if status:
                flagged.append((chunk.start + np.flatnonzero(flags), flags[flags != 0]))
            return status

        share_out(step, count, rows, workers)
        return flagged

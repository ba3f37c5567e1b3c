"""Calling a stepper's compiled kernel from Python."""

import ctypes
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import data_gen
from data_gen.base.processes import share_out, workers_for
from lilan.native.library import THREAD_WORK, cached_library, chunk_rows
from lilan.saved.file import Weights, network_weights
from lilan.steppers.saved import StepMetadata

CHUNK_VALUES = 65_536  # of states at once: they stay in the cache between being copied and being stepped
WORK_PER_REACTION = 200  # in multiply-adds
OUT_OF_RANGE, BAD_DT, OVER_TOLERANCE = 1, 2, 8  # a cell's flags, beside NOT_FINITE
Flagged = list[tuple[np.ndarray, np.ndarray]]  # rows and their flags, chunk by chunk


@dataclass(frozen=True)
class StepCall:
    """`out` may be `states`, or None. A cell whose bound is over the tolerance comes out as it went in."""

    out: np.ndarray | None
    states: np.ndarray
    inputs: np.ndarray
    dt: np.ndarray
    threads: int | None = None
    tolerance: float = math.inf
    bounds: np.ndarray | None = None


def flagged_rows(flagged: Flagged) -> tuple[np.ndarray, np.ndarray]:
    """All rows in order, and their flags."""
    if not flagged:
        return np.empty(0, int), np.empty(0, np.uint8)
    parts = sorted(flagged, key=lambda part: part[0][0])  # by each chunk's first row
    return np.concatenate([rows for rows, _ in parts]), np.concatenate([flags for _, flags in parts])


def _source_files() -> list[Path]:
    """Those that a stepper's C is made from, beside the ones of every kernel."""
    here, root = Path(__file__).parent, Path(data_gen.__file__).parent
    return [*here.glob("*.py"), *here.glob("*.jinja"), here.with_name("scaling.py"), root / "steps" / "scheme.py"]


class StepKernel:
    def __init__(self, metadata: StepMetadata, weights: Weights) -> None:
        def source() -> str:
            from lilan.steppers.native.source import generate_step_source  # A cached kernel needs no templates.

            return generate_step_source(metadata, weights).text

        law = metadata.scaling.law
        self.function = cached_library(metadata, weights, source, _source_files()).lilan_step_checked
        pointer, count = ctypes.c_void_p, ctypes.c_size_t
        cells = [pointer] * (2 if law.n_inputs else 1)
        self.function.argtypes = [*cells, count, pointer, count, ctypes.c_double, pointer, pointer]
        reactions = len(law.gas.reactions) if law.gas else 0
        self.cell_work = sum(array.size for array in network_weights(weights).values()) + WORK_PER_REACTION * reactions

    def run(self, call: StepCall) -> Flagged:
        count, width = call.states.shape
        workers = workers_for(count * self.cell_work, THREAD_WORK, call.threads)
        rows = chunk_rows(count, workers, most=CHUNK_VALUES // width)
        flagged = []

        def step(chunk: slice) -> int:
            target = None if call.out is None else call.out[chunk]
            if target is None or not (target.flags.c_contiguous and target.flags.aligned):
                cells = np.array(call.states[chunk], float, order="C")
            else:
                cells = target
                if call.out is not call.states:
                    cells[...] = call.states[chunk]
            spans = np.ascontiguousarray(call.dt[chunk] if call.dt.ndim else call.dt, float)
            inputs = [np.ascontiguousarray(call.inputs[chunk], float)] if call.inputs.shape[1] else []
            flags = np.empty(len(cells), np.uint8)
            arrays = [array.ctypes.data for array in (cells, *inputs)]
            bounds = None if call.bounds is None else call.bounds[chunk].ctypes.data
            status = self.function(
                *arrays, len(cells), spans.ctypes.data, len(spans), call.tolerance, bounds, flags.ctypes.data
            )
            if target is not None and cells is not target:
                target[...] = cells
            if status:
                flagged.append((chunk.start + np.flatnonzero(flags), flags[flags != 0]))
            return status

        share_out(step, count, rows, workers)
        return flagged

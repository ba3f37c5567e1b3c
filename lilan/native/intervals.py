"""The tables that intervals.c reads, and the call of that code from Python.

The code does not depend on the surrogate, so it is compiled once for all of them, and only the tables differ.
"""

import ctypes
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.base.processes import share_out, workers_for
from data_gen.codegen.compiler import VECTOR_LIBRARY, load_library
from lilan.native.emitter import LANES
from lilan.native.library import CHUNK_WORK, THREAD_WORK, chunk_rows
from lilan.native.trajectories.kernel import CHUNK_VALUES, DIRECT_VALUES
from lilan.scaling.intervals import TAILS, IntervalModel
from lilan.scaling.spec import hot_options

INTERVAL_LIBRARY = Path(__file__).with_suffix(".c")
LINEAR, LOG, ONE_HOT = range(3)  # These are the kinds of feature, numbered as in intervals.c.
BITS, FLOAT_BIAS = 2.0**23, 127  # As an integer, the float 2^x has the bits BITS * (FLOAT_BIAS + x).
VALUE_WORK = 40  # Widening one value takes about as many operations as this many multiply-adds.
HEADERS = "#include <math.h>\n#include <stddef.h>\n#include <stdint.h>\n#include <string.h>\n"
ENTRY_POINT = """
void lilan_widen(const band_tables *bands, const double *inputs, size_t n, size_t input_stride, const double *times,
                 size_t n_times, size_t time_stride, double start, double level, double *low, double *high) {
    widen_states(bands, inputs, n, input_stride, times, n_times, time_stride, start, level, low, high);
}
"""


class BandTables(NamedTuple):
    """The members of `band_tables` in intervals.c, in their order there."""

    sizes: dict[str, int]
    arrays: dict[str, np.ndarray]


def band_tables(model: IntervalModel) -> BandTables:
    """Lay out a model's bands by slot. A band has a slot for each of its states, but at most a vector's worth.

    - `slots` gives the slot from which a vector is loaded if it starts at each state.
    - Feature f is input `sources[f]`, changed as `kinds[f]` says by `shifts[f]` and `gains[f]`.
    - The state term is `constants` plus the sum over k >= 1 of `slopes[k]` * min(max(warped, knots[0]), knots[k]).
    - No lower limit lies below `lowest`, unless the prediction does.
    """
    bands, sizes = model.bands, np.array([band.size for band in model.bands])
    counts = sizes.clip(max=LANES)
    remaining = np.repeat(sizes.cumsum(), sizes) - np.arange(sizes.sum())
    n_slots = LANES * divide_up(int(counts.sum()) + LANES - 1, LANES)
    owners = np.resize(np.repeat(np.arange(len(bands)), counts), n_slots)

    def by_slot(values: object, dtype: type) -> np.ndarray:
        return np.ascontiguousarray(np.array(values, dtype)[owners].T)

    # C needs at least one gap between times, so a single time gets a second one with the same factors.
    times = model.times if len(model.times) > 1 else [model.times[0], 2 * abs(model.times[0]) + 1]
    knots = BITS * np.array([band.state_knots for band in bands])
    terms = BITS * (FLOAT_BIAS + np.array([band.state_terms for band in bands]))
    slopes = np.pad(np.diff(terms) / np.diff(knots), ((0, 0), (1, 1)))
    features = [
        (index, LOG, np.exp(-scale.centre), scale.gain) if scale.log else (index, LINEAR, scale.centre, scale.gain)
        for index, scale in enumerate(model.inputs)
    ]
    features += [(index, ONE_HOT, option, 1.0) for index, option in hot_options(model.inputs)]
    sources, kinds, shifts, gains = np.reshape(features, (-1, 4)).T
    arrays = {
        "slots": (np.repeat(counts.cumsum(), sizes) - remaining.clip(max=LANES)).astype(np.int32),
        "sources": sources.astype(np.int32),
        "kinds": kinds.astype(np.int32),
        "shifts": shifts.astype(float),
        "gains": gains.astype(float),
        "times": np.array(times, float),
        "tails": TAILS,
        "quantiles": by_slot([band.quantiles for band in bands], float),
        "offsets": by_slot([-band.centre / band.unit for band in bands], float),
        "per_unit": by_slot([1 / band.unit for band in bands], float),
        "lowest": by_slot([0 if band.nonnegative else np.finfo(float).min for band in bands], float),
        "time_factors": by_slot([np.resize(band.time_factors, len(times)) for band in bands], np.float32),
        "bulges": by_slot([band.bulges or [0.0] * (len(times) - 1) for band in bands], np.float32),
        "constants": by_slot(terms[:, 0] - slopes[:, 1] * knots[:, 0], np.float32),
        "linear": by_slot(BITS * np.array([band.linear for band in bands]), np.float32),
        "quadratic": by_slot(BITS * np.array([band.quadratic for band in bands]), np.float32),
        "knots": by_slot(knots, np.float32),
        "slopes": by_slot(-np.diff(slopes), np.float32),
    }
    counted = {"n_features": len(features), "n_states": model.n_states, "n_slots": n_slots, "n_times": len(times)}
    return BandTables(counted | {"n_levels": len(TAILS)}, arrays)


@functools.cache
def _library() -> ctypes.CDLL:
    source = HEADERS + VECTOR_LIBRARY.read_text() + INTERVAL_LIBRARY.read_text() + ENTRY_POINT
    library = load_library(source, lambda: source)
    pointer, count, number = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_double
    library.lilan_widen.argtypes = [
        pointer,
        pointer,
        count,
        count,
        pointer,
        count,
        count,
        number,
        number,
        *[pointer] * 2,
    ]
    library.lilan_widen.restype = None
    return library


class IntervalKernel:
    """The C back end of a surrogate's intervals, which divides large requests among threads."""

    def __init__(self, model: IntervalModel) -> None:
        self.function, self.tables, self.start = _library().lilan_widen, band_tables(model), model.start
        sizes, arrays = self.tables
        fields = [*((name, ctypes.c_int) for name in sizes), *((name, ctypes.c_void_p) for name in arrays)]
        structure = type("BandTables", (ctypes.Structure,), {"_fields_": fields})
        self.structure = structure(*sizes.values(), *(array.ctypes.data for array in arrays.values()))
        self.address = ctypes.addressof(self.structure)

    def widen(
        self,
        inputs: np.ndarray,
        times: np.ndarray,
        level: float,
        low: np.ndarray,
        high: np.ndarray,
        threads: int | None,
    ) -> None:
        """Replace the predicted states in `low` by their lower limits, and write the upper limits to `high`."""
        (count, n_inputs), n_times, work = inputs.shape, times.shape[-1], VALUE_WORK * low.size
        time_stride = n_times if times.ndim == 2 else 0
        shared = (n_times, time_stride, self.start, level)
        if work < THREAD_WORK and inputs.size + times.size < DIRECT_VALUES:
            rows, own_times = np.asarray(inputs, float).tobytes(), np.asarray(times, float).tobytes()
            lower, upper = ctypes.c_char.from_buffer(low.data), ctypes.c_char.from_buffer(high.data)
            targets = ctypes.byref(lower), ctypes.byref(upper)
            self.function(self.address, rows, count, n_inputs, own_times, *shared, *targets)
            return

        def widen_rows(chunk: slice) -> int:
            rows = np.ascontiguousarray(inputs[chunk], float)
            own_times = np.ascontiguousarray(times[chunk] if time_stride else times, float)
            asked = (rows.ctypes.data, len(rows), n_inputs, own_times.ctypes.data)
            self.function(self.address, *asked, *shared, low[chunk].ctypes.data, high[chunk].ctypes.data)
            return 0

        workers = workers_for(work, THREAD_WORK, threads)
        most = min(CHUNK_WORK * count // work, CHUNK_VALUES // (n_inputs + time_stride + 1))
        share_out(widen_rows, count, chunk_rows(count, workers, most), workers)

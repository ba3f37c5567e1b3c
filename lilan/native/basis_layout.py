"""The values of scores.c.jinja and basis.c.jinja: a basis model's tables, and the sizes of its buffers on the stack."""

from typing import Any

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.codegen.compiler import VECTOR_MATH, NativeUnavailable
from lilan.native.basis_model import OVERHANG, BasisModel
from lilan.native.emitter import LANES, MAX_TILE, Emitter
from lilan.native.source import MAX_WEIGHTS
from lilan.nets.architecture import MAX_POLYNOMIAL_REACH
from lilan.saved.file import Metadata

# The basis at the shared times, a group's scores and one trajectory's spline coefficients each get about this many
# bytes of stack, so that they stay in a core's second-level cache.
BUFFER_BYTES = 128 * 1024
# The basis at a single time, or the whole splines of some trajectories, may take up to this many bytes. A model that
# needs more computes one trajectory's coefficients at a time, which is slower.
MAX_BUFFER_BYTES = 1024 * 1024
# Where the basis at all shared times does not fit its buffer, each part of it serves up to this many blocks of
# trajectories. Computing it costs about as much as using it for one block.
MAX_GROUP = 16
# The states of up to MAX_STEP times, and about STEP_VALUES values, wait in the first-level cache to be stored together.
MAX_STEP, STEP_VALUES = 24, 96
TERMS_AT_ONCE = 64  # The terms are computed and summed this many at a time, so that they too stay in that cache.


def basis_values(
    model: BasisModel, metadata: Metadata, emitter: Emitter, embeds_arrays: bool
) -> tuple[dict[str, Any], int]:
    """Emit the model's tables, and return the templates' values with a generous count of the vectors on the stack.

    An export embeds the large arrays as a table. Python hands them to the library after loading it, so that the time to
    compile does not grow with them.
    """
    size, spline, n_states = metadata.architecture, model.spline, len(metadata.state_names)
    itemsize, order = np.dtype(model.dtype).itemsize, spline.degree + 1
    real = "double" if itemsize == 8 else "float"
    if embeds_arrays:
        if (count := model.starts["end"]) > MAX_WEIGHTS:
            raise NativeUnavailable(f"its arrays have {count:,} values, and C is limited to {MAX_WEIGHTS:,}")
        emitter.table(model.packed(), real, "arrays")
    for name, table in model.tables.items():
        emitter.table(table, "int" if name == "factors" else real, f"score_{name}")
    emitter.table(spline.breaks, "double", "spline_breaks")
    emitter.table(1 / np.diff(spline.breaks), "double", "spline_gains")
    emitter.table(np.pad(spline.pieces().ravel(), (0, LANES)), "double", "spline_pieces")

    parts = itemsize // 4  # One value for each lane fills this many vectors.
    error_context = metadata.error_estimate.widths[0] if metadata.error_estimate else 1
    turns = size.n_outputs if "synthesis" in model.arrays else 0
    block = parts * (model.n_scores + MAX_TILE + size.n_features + turns) + error_context
    block += 2 * len(metadata.scaling.invariants) + 8
    group = int(np.clip(BUFFER_BYTES // (4 * LANES * block), 1, MAX_GROUP))
    time_bytes = itemsize * model.n_scores * model.n_values
    step = int(np.clip(min(STEP_VALUES // max(n_states, size.n_outputs), MAX_BUFFER_BYTES // time_bytes), 1, MAX_STEP))
    planned = step * int(np.clip(BUFFER_BYTES // (step * time_bytes), 1, 128)) if time_bytes <= MAX_BUFFER_BYTES else 0
    # An odd number of vectors between the plan's rows spreads them over the cache's sets.
    plan_row = LANES * (divide_up(planned * model.n_values + LANES, LANES) | 1)
    window = max(order * model.n_values, min(spline.count * model.n_values, BUFFER_BYTES // itemsize))

    whole_row = LANES * divide_up(spline.count * model.n_values, LANES)
    whole = min(LANES, MAX_BUFFER_BYTES // (itemsize * whole_row))

    reals = max(model.n_scores * plan_row if planned else 0, whole * whole_row + window) + 2 * OVERHANG
    terms = TERMS_AT_ONCE + size.n_features * (size.polynomial.degree + 1 if size.polynomial else 1)
    columns = parts * (terms + turns + step * (model.n_values + n_states) + 2 * MAX_TILE) + (2 * step + 1) * n_states
    values = {
        "model": model,
        "real": real,
        "embeds_arrays": embeds_arrays,
        "vector_math": VECTOR_MATH.read_text(),
        "max_reach": MAX_POLYNOMIAL_REACH,
        "tile": MAX_TILE,
        "terms_at_once": TERMS_AT_ONCE,
        "group": group,
        "step": step,
        "planned": planned,
        "plan_row": plan_row,
        "window": window,
        "whole": whole,
        "whole_row": whole_row,
    }
    return values, (group + 2) * block + divide_up(parts * reals, LANES) + columns + planned + 400

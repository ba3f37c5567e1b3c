"""The part of an exported surrogate.c that gives intervals. It calls the model only through its public functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lilan.native.emitter import LANES, Emitter
from lilan.native.intervals import INTERVAL_LIBRARY, LINEAR, band_tables
from lilan.native.source import Source, render
from lilan.saved.file import Metadata

BAD_LEVEL = 32  # This flag of a call's status follows those of both trajectories and signals.
C_TYPES = {"int32": "int", "float32": "float", "float64": "double"}
FIXED_STACK_BYTES = 20_000  # This covers `band_work` and the small buffers of intervals.c.
SLOT_STACK_BYTES = 24  # A call also keeps a quantile, and an input term for each of four rows, for every slot.


def with_intervals(source: Source, metadata: Metadata, values: Mapping[str, Any]) -> Source:
    """Append the functions for intervals to an export's source, if the surrogate has them."""
    if (model := metadata.intervals) is None:
        return source
    (sizes, arrays), emitter = band_tables(model), Emitter({})
    count = sizes["n_features"]
    if metadata.signal_names:  # A cell's row holds its features already, and its age in longest training runs.
        arrays |= {"sources": np.arange(count, dtype=np.int32), "kinds": np.full(count, LINEAR, np.int32)}
        arrays |= {"shifts": np.zeros(count), "gains": np.ones(count)}
        arrays["times"] = arrays["times"] / metadata.scaling.driven.duration
    names = [emitter.table(array, C_TYPES[array.dtype.name], f"interval_{name}") for name, array in arrays.items()]
    text = render(
        "export/intervals.c.jinja",
        **values,
        interval_library=INTERVAL_LIBRARY.read_text(),
        tables="\n".join(emitter.tables),
        members=[*sizes.values(), *names],
        start=model.start,
    )
    own_stack = FIXED_STACK_BYTES + SLOT_STACK_BYTES * sizes["n_slots"] + 4 * LANES * count
    return Source(source.text + text, source.stack_bytes + own_stack)

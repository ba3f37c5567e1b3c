"""What whole.c.jinja needs for a surrogate's layout."""

from typing import Any

import numpy as np

from data_gen.base.arrays import divide_up
from data_gen.codegen.compiler import NativeUnavailable
from lilan.native.emitter import Emitter, literal, small_network
from lilan.native.source import MAX_WEIGHTS, WIDEST_VECTOR
from lilan.scaling.layout import END_SLACK, LEAST_LOG_SHARE, Layout

SCRATCH_VALUES = 16_384  # of the network's states, that wait on the stack to be expanded


def whole_values(layout: Layout, emitter: Emitter, embeds_bases: bool) -> dict[str, Any]:
    """Python passes the bases to each call instead, since a compiler is slow on large tables."""
    fields: list[dict[str, Any]] = []
    plain: list[dict[str, int]] = []
    offset = 0
    for part in layout.parts():
        size = part.states.stop - part.states.start
        if own := part.pca:
            numbers = [size, part.states.start, own.count, part.inner.start, literal(1 / own.unit), literal(own.size)]
            form = ", ".join(map(str, [*numbers, int(own.log), int(own.nonnegative)]))
            fields.append({"form": form, "offset": offset})
            offset += own.count * WIDEST_VECTOR * divide_up(size, WIDEST_VECTOR)
        elif plain and plain[-1]["first"] + plain[-1]["size"] == part.states.start:
            plain[-1]["size"] += size
        else:
            plain.append({"size": size, "first": part.states.start, "first_core": part.inner.start})
    if embeds_bases:
        if offset > MAX_WEIGHTS:
            raise NativeUnavailable(
                f"its fields' components have {offset:,} values, and C is limited to {MAX_WEIGHTS:,}"
            )
        emitter.table(layout.tiled_bases(emitter.weights, WIDEST_VECTOR), name="field_bases")
    return {
        "layout": layout,
        "fields": fields,
        "plain": plain,
        "end_time_network": layout.end_time_network and small_network(layout.end_time_network, emitter),
        "points": scratch_points(layout),
        "tile": WIDEST_VECTOR,
        "most_components": max((own.count for own in layout.pca.values()), default=1),
        "end_slack": END_SLACK,
        "least_log_share": LEAST_LOG_SHARE,
    }


def scratch_points(layout: Layout) -> int:
    return WIDEST_VECTOR * int(np.clip(SCRATCH_VALUES // (WIDEST_VECTOR * layout.n_inner), 1, 16))
